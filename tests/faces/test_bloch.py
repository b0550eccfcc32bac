"""The Bloch sphere."""

import pickle

import numpy as np
import pytest
import qutip
from common import assert_close
from matplotlib import pyplot

import qutip_dqd as dqd

DEVICE, TIMES = dqd.Device(rabi=dqd.Pair(1, 0.5)), np.linspace(0, 2, 9)
STEPS = dqd.Simultaneous(*dqd.rabi("left", 2), *dqd.rabi("right", 2, phase=np.pi / 2))
# From ↑ about x, and from ↓ about y at half the speed.
LEFT = [0 * TIMES, -np.sin(TIMES), np.cos(TIMES)]
RIGHT = [-np.sin(TIMES / 2), 0 * TIMES, -np.cos(TIMES / 2)]


def paths(ax):
    lines, labels = ax.get_legend_handles_labels()
    return {label: line.get_data_3d() for line, label in zip(lines, labels, strict=True)}


def by_qutip():
    m = dqd.build(DEVICE, STEPS, "ud")
    return qutip.sesolve(m.H, m.psi0, TIMES, options=m.options)


@pytest.mark.parametrize("run", [lambda: dqd.solve(DEVICE, STEPS, TIMES[::-1], "ud"), by_qutip])
def test_each_spins_path_in_the_order_of_time(run):
    _, ax = dqd.plot.bloch(run(), "both")
    assert_close(paths(ax)["left spin"], LEFT, 1e-7)
    assert_close(paths(ax)["right spin"], RIGHT, 1e-7)


def test_a_second_path_joins_the_same_sphere():
    result = dqd.solve(DEVICE, STEPS, TIMES, "ud")
    fig, ax = dqd.plot.bloch(result)
    assert dqd.plot.bloch(result, "right", label="$5 ^ $", ax=ax) == (fig, ax)
    assert len(ax.collections) == 1
    assert len({line.get_color() for line in ax.get_legend_handles_labels()[0]}) == 2
    assert_close(list(paths(ax).values()), [LEFT, RIGHT], 1e-12)
    pickle.loads(pickle.dumps(fig)).canvas.draw()


def test_bad_input_leaves_no_figure():
    result = dqd.solve(DEVICE.replace(T2=[1, 2]), STEPS, TIMES)
    with pytest.raises(ValueError, match=r"plot.bloch.*result\[i\]"):
        dqd.plot.bloch(result)
    with pytest.raises(ValueError, match=r"spin.*'left'.*'lft'"):
        dqd.plot.bloch(result[0], "lft")
    with pytest.raises(TypeError, match="result must be"):
        dqd.plot.bloch(np.eye(4))
    assert not pyplot.get_fignums()
    with pytest.raises(TypeError, match=r"ax.*projection='3d'"):
        dqd.plot.bloch(result[0], ax=pyplot.subplots()[1])
