"""Figures show the right data, legibly."""

import numpy as np
import pytest
from common import assert_close
from matplotlib import pyplot

import qutip_dqd as dqd

DEVICE, STEPS = dqd.presets.gaas_turnstile(), dqd.turnstile(np.pi / 2, np.pi / 8)
TLIST = dqd.time_grid(DEVICE, STEPS, 20)


def test_both_stages_get_half_of_the_axis():
    result = dqd.solve(DEVICE, STEPS, TLIST[::-1])
    fig, ax = dqd.plot.populations(result)
    fig.canvas.draw()
    assert [line.get_label() for line in ax.lines[:9]] == list(dqd.PLACES)
    assert_close(ax.lines[8].get_xydata().T, [TLIST, result.population("XX")[::-1]], 0)
    to_axes = ax.transData + ax.transAxes.inverted()
    assert to_axes.transform((result.esr_time, 0))[0] == pytest.approx(0.5)
    ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert_close([ticks["40"], ticks["+2"] - result.esr_time], [40e-9, 2e-9], 1e-20)


@pytest.mark.parametrize(
    ("which", "labels"),
    [
        (None, dqd.SPINS),
        ("spins", dqd.SPINS),
        ("states", ["D↑D↓"]),
        ("DuDd", ["D↑D↓"]),
        ([3, "XX"], ["D↓D↑", "XX"]),
    ],
)
def test_curves_are_named_after_their_states(which, labels):
    result = dqd.solve(dqd.Device(rabi=1), [], [0, 1], "ud")
    given = pyplot.figure().subfigures(2)[0].subplots()
    fig, ax = dqd.plot.populations(result, which, ax=given)
    assert (fig, ax) == (pyplot.gcf(), given)
    drawn = {line.get_label(): line.get_ydata()[0] for line in ax.lines}
    assert drawn == {label: float(label in ("↑↓", "D↑D↓")) for label in labels}
    assert ax.get_xlabel() == "time"


@pytest.mark.parametrize(
    ("last", "unit", "label", "tick"),
    [
        (4e-8, None, "time (ns)", "40"),
        (4e3, "ns", "time (µs)", "4"),
        (4e-3, None, "time (10⁻³)", "4"),
    ],
)
def test_time_units(last, unit, label, tick):
    _, ax = dqd.plot.populations(dqd.solve(DEVICE, [], [0, last]), device_unit=unit)
    assert (ax.get_xlabel(), ax.xaxis.get_major_formatter()(last)) == (label, tick)


def test_maps_take_uneven_decades_and_inf():
    _, ax = dqd.plot.parameter_map(np.ones((5, 2)), [1, 2, 5, 10, 20], [1, np.inf])
    assert ax.get_xscale() == "log"
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1", "inf"]


def test_pulses_show_each_spins_drive():
    device = dqd.Device(rabi=1, crosstalk=dqd.Pair(0.25, 0), tunnel_rate=1, exit_rate=1)
    smooth = dqd.Pulse("right", duration=1, envelope=dqd.gaussian(samples=None))
    steps = [dqd.Pulse("left", angle=2), dqd.Wait(1, exchange=3), smooth, dqd.Release()]
    _, ax = dqd.plot.pulses(device, steps)
    lanes = [label.get_text() for label in ax.get_yticklabels()]
    assert lanes == ["left drive", "right drive", "exchange", "gates open"]
    boxes = [patch.get_paths()[0].get_extents().extents for patch in ax.collections[:4]]
    assert_close(
        boxes, [[0, 0, 2, 0.8], [0, -1, 2, -0.8], [3, -1, 4, -0.2], [2, -2, 3, -1.2]], 1e-12
    )


def test_density_matrix_keeps_left_and_right_and_the_sign():
    _, ax = dqd.plot.density_matrix(np.array([0.6, 0.8j, 0, 0]))
    shown = ax.images[0].get_array()
    assert ax.get_yticklabels()[1].get_text() == "↑↓"
    assert_close([shown[1, 1], shown[2, 2], shown[0, 6]], [0.64, 0, -0.48], 1e-15)


def test_comparison():
    comparison = dqd.compare(dqd.Device(rabi=1, larmor=20), dqd.rabi("left", 1), [0, 0.4, 1])
    _, ax = dqd.plot.comparison(comparison)
    assert len(ax.lines) == 3
    assert ax.lines[0].get_ydata().max() == comparison.rwa_error


def test_maps_put_the_first_axis_across_and_keep_text_as_text():
    text = r"$\cost^{ in $"
    x, y = np.geomspace(1, 100, 3), [5, 4]
    fig, ax = dqd.plot.parameter_map(np.outer(x, y), x, y, xlabel=text, ylabel=text, label=text)
    fig.canvas.draw()
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlabel()) == ("log", "linear", text)
    assert_close(ax.collections[0].get_array(), np.outer([4, 5], x), 0)
    assert_close(ax.get_xlim(), [10**-0.5, 10**2.5], 1e-10)
    fig, ax = dqd.plot.pulses(DEVICE, STEPS, device_unit=text)
    fig.canvas.draw()
    assert text in ax.get_xlabel()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dqd.plot.populations(dqd.solve(DEVICE.replace(T1=[1, 2]), STEPS, [0])), "result"),
        (lambda: dqd.plot.populations(dqd.solve(DEVICE, STEPS, [0]), "place"), "'places'"),
        (lambda: dqd.plot.parameter_map(np.ones((2, 3, 4))), "one outcome"),
        (lambda: dqd.plot.parameter_map(np.ones((2, 3)), [1, 2, 3]), "x must have 2"),
        (lambda: dqd.plot.density_matrix([np.eye(4) / 4] * 2), "one 4 × 4"),
    ],
)
def test_refusals_open_no_figure(call, words):
    with pytest.raises(ValueError, match=words):
        call()
    assert not pyplot.get_fignums()
