"""Keep importable those released module paths that hold a public or a pickled name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each released path, and the modules in which its names are now found.
MOVED: dict[str, tuple[str, ...]] = {
    "analytic.arrival": ("_pair.arrival",),
    "analytic.lifetime": ("_entanglement.lifetime",),
    "basis": ("_experiment.basis",),
    "bell": ("_entanglement.bell",),
    "comparison": ("_solving.comparison",),
    "device": ("_experiment.device",),
    "engines": (),
    "engines.fast": ("_solving.fast",),
    "entanglement": ("_entanglement.measures",),
    "envelopes": ("_experiment.envelopes", "_experiment.shapes"),
    "model": ("_qutip.model",),
    "operators": ("_qutip.operators",),
    "plot.curves": ("plot._curves", "plot._pulses"),
    "plot.maps": ("plot._maps",),
    "project": ("_support.project",),
    "protocol": ("_experiment.steps",),
    "resources": ("_support.resources", "_support.progress"),
    "result": ("_solving.result",),
    "sequences": ("_experiment.sequences",),
    "shots": ("_readout.shots",),
    "solver": ("_solving.solver",),
    "sweeps": ("_sweeps.sweeps",),
    "times": ("_timeline.times",),
}


class _Finder:
    """An import hook that makes a module for a released path when it is asked for."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != __package__ or inner not in MOVED:
            return None
        # A path with no new modules, such as "engines", is only the package of others.
        loader: Any = self
        return ModuleSpec(name, loader, is_package=not MOVED[inner])

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        """Fill the module with the names of those to which its contents have moved."""
        for new_path in MOVED[module.__name__.partition(".")[2]]:
            names = vars(importlib.import_module(f"{__package__}.{new_path}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def submodule(package: str, name: str, lazy: tuple[str, ...] = ()) -> ModuleType:
    """Import `package.name` for a module's ``__getattr__``, if it is `lazy` or has moved."""
    path = f"{package}.{name}"
    if name in lazy or path.partition(".")[2] in MOVED:
        return importlib.import_module(path)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


sys.meta_path.append(_Finder())
