"""Keep every module path of a released version importable, for old programs and old pickles."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each released path, and the modules in which its names are now found.
MOVED: dict[str, tuple[str, ...]] = {
    "analytic.arrival": ("_pair.arrival",),
    "analytic.decays": ("_pair.decays",),
    "analytic.dots": ("_pair.dots",),
    "analytic.exponential": ("_linear.exponential",),
    "analytic.generator": ("_pair.generator",),
    "analytic.lifetime": ("_pair.lifetime",),
    "analytic.transport": ("_pair.transport",),
    "arrays": ("_support.arrays",),
    "basis": ("_experiment.basis",),
    "bell": ("_uses.bell",),
    "checks": ("_support.checks",),
    "comparison": ("_uses.comparison",),
    "device": ("_experiment.device",),
    "engines": (),
    "engines.base": ("_solving.method",),
    "engines.fast": ("_solving.fast",),
    "engines.stepping": ("_solving.stepping",),
    "entanglement": ("_uses.entanglement",),
    "envelopes": ("_experiment.envelopes", "_experiment.shapes"),
    "experiment": ("_experiment.experiment",),
    "floquet": ("_pair.floquet",),
    "integration": ("_qutip.integration",),
    "model": ("_qutip.model",),
    "noise": ("_solving.static_noise",),
    "observables": ("_solving.observables",),
    "operators": ("_qutip.operators",),
    "options": ("_solving.options",),
    "pauli": ("_experiment.pauli",),
    "plot.axes": ("plot._axes",),
    "plot.curves": ("plot._curves", "plot._pulses"),
    "plot.maps": ("plot._maps",),
    "project": ("_uses.project",),
    "protocol": ("_experiment.steps",),
    "resources": ("_support.resources", "_support.progress"),
    "result": ("_solving.result",),
    "separable": ("_uses.separable",),
    "sequences": ("_experiment.sequences",),
    "shots": ("_uses.shots",),
    "sides": ("_experiment.sides",),
    "solver": ("_solving.solver",),
    "states": ("_experiment.states",),
    "sweeps": ("_uses.sweeps",),
    "timeline": ("_experiment.timeline",),
    "times": ("_experiment.times",),
    "values": ("_support.values",),
}


class _Finder:
    """An import hook that makes a module for a released path when it is asked for."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != __package__ or inner not in MOVED:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=not MOVED[inner])

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.partition(".")[2]]:
            names = vars(importlib.import_module(f"{__package__}.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def submodule(package: str, name: str, lazy: tuple[str, ...] = ()) -> ModuleType:
    """Import `package.name` for a module's ``__getattr__``, if it is `lazy` or has moved."""
    path = f"{package}.{name}"
    if name in lazy or path.partition(".")[2] in MOVED:
        return importlib.import_module(path)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


sys.meta_path.append(_Finder())
