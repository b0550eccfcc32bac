"""plot.pulses shows what each step does, and stays legible."""

import itertools

import numpy as np
import pytest
from common import assert_close
from matplotlib.collections import LineCollection, PolyCollection
from numpy import pi

import qutip_dqd as dqd

DEVICE = dqd.Device(rabi=dqd.Pair(1, 2), tunnel_rate=1, exit_rate=1)


def outlines(ax, kind=PolyCollection):
    return [p.vertices for c in ax.collections if type(c) is kind for p in c.get_paths()]


def boxes(ax):
    """Return each filled shape's first and last time, and its lowest and highest point."""
    return sorted([*np.sort(xy[:, 0])[[0, -1]], *np.sort(xy[:, 1])[[0, -1]]] for xy in outlines(ax))


def names(ax):
    return [text.get_text() for text in ax.texts]


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_lane_shows_its_own_drive():
    steps = [dqd.Pulse("left", angle=2), dqd.Wait(1, exchange=3), dqd.Pulse("right", duration=1)]
    _, ax = dqd.plot.pulses(DEVICE.replace(crosstalk=dqd.Pair(0.5, 0)), [*steps, dqd.Release()])
    lanes = [label.get_text() for label in ax.get_yticklabels()]
    assert lanes == ["left drive", "right drive", "exchange", "release"]
    expected = [[0, 2, -1, -0.85], [0, 2, 0, 0.3], [2, 3, -2, -1.4], [3, 4, -1, -0.4]]
    assert_close(boxes(ax), [*expected, [4, 5, -3, -2.4]], 1e-12)


@pytest.mark.parametrize(
    ("step", "name"),
    [
        (dqd.Pulse("left", angle=3 * pi / 8), "3π/8 about x"),
        (dqd.Pulse("left", angle=-pi, phase=pi / 2), "−π about y"),
        (dqd.Pulse("left", angle=1, phase=3 * pi / 2), "0.318π about −y"),
        (dqd.Pulse("right", duration=pi, amplitude=0.5, envelope=[0, 1]), "π/2 about x"),
        (dqd.Pulse("left", angle=pi, phase=pi / 4, detuning=1), "π at phase π/4, detuned"),
        (dqd.Simultaneous(dqd.Pulse("left", angle=pi, phase=pi), dqd.Wait(1)), "π about −x"),
        (dqd.Rotation("left", pi / 2, axis="y"), "ideal π/2 about y"),
        (dqd.Rotation("right", -pi / 4, axis="z"), "ideal −π/4 about z"),
        (dqd.Wait(2, exchange=pi, envelope=lambda x: x), "∫J dt = π"),
    ],
)
def test_steps_are_named_by_angle_and_phase(step, name):
    assert names(dqd.plot.pulses(DEVICE, step)[1]) == [name]


def test_i_is_filled_and_q_is_a_line():
    pulse = dqd.Pulse("left", duration=2, phase=1, envelope=[1 + 0.25j, 0.5 - 0.5j])
    _, ax = dqd.plot.pulses(DEVICE, pulse)
    (i,), (q,) = outlines(ax), outlines(ax, LineCollection)
    assert_close(q[1:5, 0], [0, 1, 1, 2], 1e-15)
    assert_close((i[1:5:2, 1] + 1j * q[1:5:2, 1]) / i[1, 1], pulse.envelope, 1e-15)
    assert key(ax) == ["filled: I", "line: Q"]


def test_only_a_wait_shapes_its_exchange():
    shaped = {"exchange": 1, "envelope": [1, 0.5]}
    _, ax = dqd.plot.pulses(
        DEVICE, [dqd.Wait(1, **shaped), dqd.Pulse("left", duration=1, **shaped)]
    )
    levels = [set(xy[:, 1].round(9)) for xy in outlines(ax) if xy[0, 1] == -2]
    assert levels == [{-2, -1.7, -1.4}, {-2, -1.4}]


def test_simultaneous_parts_start_together_and_rotations_take_no_time():
    both = dqd.Simultaneous(dqd.Pulse("left", angle=3), dqd.Pulse("right", angle=2))
    steps = [dqd.Wait(1), both, dqd.Rotation("right", 1), dqd.Pulse("left", angle=1)]
    _, ax = dqd.plot.pulses(DEVICE, steps)
    assert_close(boxes(ax), [[1, 2, -1, -0.4], [1, 4, 0, 0.3], [4, 5, 0, 0.3]], 1e-12)
    assert_close(outlines(ax, LineCollection), [[[4, -1], [4, -0.4]]], 1e-12)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 6])
def test_names_never_overlap(count):
    fig, ax = dqd.plot.pulses(DEVICE, dqd.cpmg("left", 20, count))
    fig.canvas.draw()
    extents = [text.get_window_extent() for text in ax.texts]
    assert len(extents) == (0 if ax.get_legend() else count + 2)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(extents, 2))


def test_a_long_train_is_counted_in_a_legend():
    _, ax = dqd.plot.pulses(DEVICE, dqd.cpmg("both", 1e4, 500))
    assert (names(ax), key(ax)) == ([], ["π/2 about x", "π about y (500×)", "−π/2 about x"])
    assert len(outlines(ax)) == 2 * 502


def test_a_legend_stays_short_and_repeats_no_colour():
    _, ax = dqd.plot.pulses(DEVICE, [dqd.Pulse("left", angle=1, phase=k / 10) for k in range(50)])
    assert key(ax)[6:] == ["44 other kinds"]
    assert len({patch.get_facecolor() for patch in ax.get_legend().get_patches()}) == 7


@pytest.mark.parametrize("release", [[], [dqd.Release()]])
def test_a_steps_exchange_stands_on_the_residual_one(release):
    steps = [dqd.Wait(4), [dqd.Wait(1, exchange=3 * pi / 4)], *release]
    _, ax = dqd.plot.pulses(DEVICE.replace(residual_exchange=pi / 4), steps)
    assert_close(boxes(ax)[:2], [[0, 5, -2, -1.85], [4, 5, -1.85, -1.4]], 1e-12)
    assert (names(ax)[0], key(ax)) == ("∫J dt = π", ["residual exchange"])


def test_offsets_have_a_row_for_each_spin_and_keep_their_signs():
    stark = dqd.Wait(2, offset=dqd.Pair(1, -0.5) * pi, exchange=0, envelope=[0, 1])
    _, ax = dqd.plot.pulses(DEVICE, [dqd.Wait(1), dqd.Simultaneous(stark, dqd.Wait(3))])
    rows = [label.get_text() for label in ax.get_yticklabels()]
    assert rows[2:] == ["left offset δ", "right offset δ"]
    assert_close(boxes(ax), [[1, 3, -3.2, -3], [1, 3, -2, -1.6]], 1e-12)
    assert names(ax) == ["∫δ dt = 2π", "∫δ dt = −π"]
