"""The tests that QuTiP ships for its `mesolve`, with ours in its place."""

import functools
import importlib.util
import inspect
from pathlib import Path

import pytest
import qutip

import qutip_dqd as dqd

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

_path = Path(qutip.__file__).parent / "tests" / "solver" / "test_mesolve.py"
_spec = importlib.util.spec_from_file_location("qutips_tests", _path)
_theirs = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(_theirs)


@pytest.fixture(autouse=True)
def _ours_in_its_place(monkeypatch):
    monkeypatch.setattr(_theirs, "mesolve", dqd.analytic.mesolve)
    # Their operator functions make these anew in every call, which would be most of the time.
    for name in ("create", "destroy"):
        monkeypatch.setattr(qutip, name, functools.cache(getattr(qutip, name)))


def _tries_other_solvers(test):
    source = inspect.getsource(test)
    return "MESolver(" in source or "krylovsolve(" in source


for _name, _test in vars(_theirs).items():
    if _name.startswith("Test"):
        for _method in [name for name in vars(_test) if name.startswith("test")]:
            if _tries_other_solvers(getattr(_test, _method)):
                delattr(_test, _method)
        globals()[_name] = _test
    elif _name.startswith("test") and not _tries_other_solvers(_test):
        globals()[_name] = _test
del _test
