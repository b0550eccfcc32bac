"""What the tests and the docstring examples share."""

import numpy as np
import pytest
from matplotlib import pyplot

import qutip_dqd
from qutip_dqd._pair import compiled

pyplot.switch_backend("agg")


@pytest.fixture(params=["NumPy", "kernel"])
def each_engine(request, monkeypatch):
    """Run a test as a small request is run, and again as a large one."""
    monkeypatch.setattr(compiled, "LARGE", np.inf if request.param == "NumPy" else -1)


@pytest.fixture(autouse=True)
def _names_and_figures(doctest_namespace):
    doctest_namespace.update(np=np, dqd=qutip_dqd)
    yield
    pyplot.close("all")
