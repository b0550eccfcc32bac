"""What the tests and the docstring examples share."""

from collections import Counter

import numpy as np
import pytest
from matplotlib import pyplot

import qutip_dqd
from qutip_dqd._kernel import choice
from qutip_dqd._linear import stepper, taylor
from qutip_dqd._pair import compiled
from qutip_dqd._support import progress

pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    """Keep small requests on NumPy whatever ran before, and the clock out of all results."""
    monkeypatch.setattr(progress, "TRIAL", np.inf)
    monkeypatch.setattr(choice, "WORTH_A_CALL_SECONDS", np.inf)
    # The tests share one load of the kernel, so it pays for smaller requests than in a script.
    monkeypatch.setattr(choice, "LOAD_FROM_SECONDS", choice.LOAD_REPEATABLE_FROM_SECONDS)


@pytest.fixture(params=["NumPy", "kernel"])
def each_engine(request, monkeypatch):
    """Run a test as a small request is run, and again as a large one. Check that it was."""
    on_kernel, calls = request.param == "kernel", Counter()

    def count(owner, name, engine):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: calls.update([engine]) or function(*args))

    for threshold in ("LOAD_FROM_SECONDS", "LOAD_REPEATABLE_FROM_SECONDS"):
        monkeypatch.setattr(choice, threshold, -1 if on_kernel else np.inf)
    count(compiled, "propagate", "kernel")
    count(stepper.Stepper, "_march_on_kernel", "kernel")
    count(taylor, "march", "NumPy")
    yield
    assert bool(calls["kernel"]) == on_kernel
    assert not (on_kernel and calls["NumPy"])


@pytest.fixture(autouse=True)
def _names_and_figures(doctest_namespace):
    doctest_namespace.update(np=np, dqd=qutip_dqd)
    yield
    pyplot.close("all")
