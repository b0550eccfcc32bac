"""What the tests and the docstring examples share."""

import numpy as np
import pytest
from matplotlib import pyplot

import qutip_dqd

pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def _names_and_figures(doctest_namespace):
    doctest_namespace.update(np=np, dqd=qutip_dqd)
    yield
    pyplot.close("all")
