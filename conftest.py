"""What the tests and the docstring examples share."""

import os

import numpy as np
import pytest

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    import qutip_dqd

    doctest_namespace.update(np=np, dqd=qutip_dqd)
