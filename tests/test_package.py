"""The package's layers, exports and place in QuTiP's family."""

import ast
import dataclasses
import functools
import importlib.util
import inspect
import pickle
import re
import subprocess
import sys
import typing
from collections import Counter
from pathlib import Path

import pytest
import qutip

import qutip_dqd as dqd
from qutip_dqd import _released

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "qutip_dqd"


#: The folders, from the lowest up. Each may import those in earlier rows, and the public faces all.
LAYERS = [
    {"_support"},
    {"_spectra", "_kernel"},
    {"_experiment", "_linear"},
    {"_timeline", "_any_system"},
    {"_pair", "_qutip", "_charge"},
    {"_noise"},
    {"_solving"},
    {"_gates", "_readout", "_entanglement", "_sweeps", "_command_line"},
    {"_circuits", "_optimal_control", "_coherence"},
]
BELOW = {name: set().union(*LAYERS[:row]) for row, names in enumerate(LAYERS) for name in names}
# The QuTiP path checks the fast ones, so it shares no numerics with them.
BELOW["_qutip"] -= {"_linear", "_kernel", "_any_system"}
BELOW["_linear"] -= {"_spectra"}


def imported(path):
    """Yield the package's top-level names that a file imports, anywhere in it."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in getattr(node, "names", ()) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name}" for name in names]
        yield from (f"{name}.".split(".")[1] for name in names if name.startswith("qutip_dqd"))


def test_each_layer_imports_only_those_below_it():
    assert {path.name for path in SOURCE.glob("_[a-z]*") if path.is_dir()} == set(BELOW)
    for layer, below in BELOW.items():
        for path in (SOURCE / layer).rglob("*.py"):
            assert set(imported(path)) <= below | {layer}, path


@pytest.mark.parametrize("path", _released.MOVED)
def test_released_paths_import(path):
    module = importlib.import_module(f"qutip_dqd.{path}")
    assert functools.reduce(getattr, path.split("."), dqd) is module
    for name in set(dqd.__all__) & set(vars(module)):
        assert getattr(module, name) is getattr(dqd, name) or inspect.ismodule(vars(module)[name])


def test_released_paths_hold_their_public_names():
    from qutip_dqd.analytic.arrival import mean_detection_time
    from qutip_dqd.plot.curves import pulses
    from qutip_dqd.protocol import Pulse

    assert (Pulse, pulses) == (dqd.Pulse, dqd.plot.pulses)
    assert mean_detection_time is dqd.mean_detection_time
    assert dqd.solver.solve is dqd.solve
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("qutip_dqd.never_released")


def test_the_family_module_needs_no_import_of_its_own(monkeypatch):
    monkeypatch.delattr(dqd, "family", raising=False)
    assert dqd.family.version() == ("qutip-dqd", dqd.__version__)


def test_exports_exist_and_shadow_no_module():
    modules = {path.stem for path in SOURCE.iterdir()}
    for name in dqd.__all__:
        value = getattr(dqd, name)
        assert not callable(value) or (value.__doc__ and name not in modules)


def test_python_s_own_tools_work_on_the_exports():
    for face in (dqd, dqd.analytic, dqd.plot, dqd.spectra):
        assert {name for name in dir(face) if name[:2] != "__"} == set(face.__all__) - {
            "__version__"
        }
        for name, value in inspect.getmembers(face, callable):
            if name in face.__all__:
                assert re.search(rf"(?m)^(class|def) {name}\b", inspect.getsource(value))
                for protocol in (2, 5):
                    saved = pickle.dumps(value, protocol)
                    assert b"qutip_dqd._" not in saved
                    assert pickle.loads(saved) is value
    assert typing.get_type_hints(dqd.Pulse)["target"] is str
    both, wait = dqd.Simultaneous(dqd.Pulse("left", angle=1)), dqd.Wait(2)
    assert dataclasses.replace(both) == both
    assert dataclasses.replace(both, steps=[wait]) == dqd.Simultaneous(wait)


def test_no_two_classes_share_a_name():
    sources = (path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"(?m)^class _?(\w+)", text))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_export_is_in_the_reference():
    text = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    listed = set(re.findall(r"(?m)(?:^   |:: )(?:qutip_dqd\.)?([\w.]+)$", text))
    exports = set(dqd.__all__) - {"__version__"}
    for face in exports - {"stored"}:
        exports |= {f"{face}.{name}" for name in getattr(getattr(dqd, face), "__all__", ())}
    assert exports - listed == set()


@pytest.mark.slow
def test_extras_are_not_needed_and_say_how_to_install():
    script = """
import sys
sys.modules.update(sympy=None, xarray=None, dask=None)
import qutip_dqd as dqd
assert "qutip_dqd.plot" not in sys.modules
for use in (lambda: dqd.analytic.symbolic, lambda: dqd.sweep(abs, {"x": [1]})):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert 'pip install ".[symbolic]"' in out.stdout
    assert 'pip install ".[sweep]"' in out.stdout


def test_about_and_cite(capsys):
    qutip.about()
    assert f"qutip-dqd: {dqd.__version__}" in capsys.readouterr().out
    dqd.about()
    assert qutip.__version__ in capsys.readouterr().out
    dqd.cite()
    assert re.search(r"(?s)Blaauboer.*QuTiP", capsys.readouterr().out)
    assert f"version: {dqd.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
