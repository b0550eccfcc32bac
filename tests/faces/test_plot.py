"""Figures show the right data, legibly."""

import io
import pickle

import numpy as np
import pytest
import qutip
from common import assert_close
from matplotlib import pyplot
from matplotlib.colors import to_hex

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
    stretch = result.esr_time / (TLIST[-1] - result.esr_time)
    assert f"stretched {stretch:.0f}×" in ax.get_xlabel()


def test_ticks_follow_a_zoom():
    fig, ax = dqd.plot.populations(dqd.solve(DEVICE, STEPS, TLIST))
    ax.set_xlim(dqd.esr_time(DEVICE, STEPS) + np.array([0.25e-9, 0.75e-9]))
    fig.canvas.draw()
    shown = [label.get_text() for label in ax.get_xticklabels()]
    assert shown[0] in ("+0.3", "+0.4")
    assert len(shown) >= 2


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


def test_maps_put_the_first_axis_across():
    x, y = np.geomspace(1, 100, 3), [5, 4]
    fig, ax = dqd.plot.parameter_map(np.outer(x, y), x, y, limits=(1, 9), colorbar=False)
    assert (ax.get_xscale(), ax.get_yscale(), fig.axes) == ("log", "linear", [ax])
    assert ax.collections[0].get_clim() == (1, 9)
    assert_close(ax.collections[0].get_array(), np.outer([4, 5], x), 0)
    assert_close(ax.get_xlim(), [10**-0.5, 10**2.5], 1e-10)


def test_maps_take_unsigned_coordinates():
    xarray = pytest.importorskip("xarray")
    data = xarray.DataArray(np.eye(2), {"n": np.array([0, 200], np.uint8), "m": [0, 1]})
    assert dqd.plot.parameter_map(data)[1].get_xlim() == (-100, 300)


def test_maps_leave_masked_cells_empty():
    _, ax = dqd.plot.parameter_map(np.ma.masked_less([[-5, 1], [2, 3]], 0))
    assert ax.collections[0].get_clim() == (1, 3)


TEXT = r"$\cost^{ in $"
FIGURES = {
    "two scales": lambda: dqd.plot.populations(dqd.solve(DEVICE, STEPS, TLIST), device_unit=TEXT),
    "one scale": lambda: dqd.plot.populations(dqd.solve(DEVICE, [], TLIST), device_unit=TEXT),
    "pulses": lambda: dqd.plot.pulses(DEVICE, STEPS, device_unit=TEXT),
    "overview": lambda: dqd.plot.overview(DEVICE, STEPS, device_unit=TEXT),
    "comparison": lambda: dqd.plot.comparison(
        dqd.compare(DEVICE, STEPS, TLIST, mesolve=False), device_unit=TEXT
    ),
    "map": lambda: dqd.plot.parameter_map(
        np.eye(2), [1, np.inf], xlabel=TEXT, ylabel=TEXT, label=TEXT
    ),
    "matrix": lambda: dqd.plot.density_matrix("singlet"),
}


def written(fig):
    """Return the figure as SVG, in which plain text stays whole and math is split into glyphs."""
    with pyplot.rc_context({"svg.fonttype": "none"}), io.StringIO() as file:
        fig.savefig(file, format="svg")
        return file.getvalue()


@pytest.mark.parametrize("name", FIGURES)
def test_given_text_stays_text_and_later_math_is_typeset(name):
    fig, _ = FIGURES[name]()
    assert name == "matrix" or TEXT in written(fig)
    for ax in fig.axes:
        ax.set(xlabel=r"$t\,\Delta$", ylabel=r"$t\,\Delta$")
    assert r"\Delta$</text>" not in written(fig)


@pytest.mark.parametrize("name", FIGURES)
def test_figures_pickle(name):
    fig, _ = FIGURES[name]()
    copy = pickle.loads(pickle.dumps(fig))
    for one in (fig, copy):
        one.canvas.draw()
    assert_close(
        np.asarray(copy.canvas.buffer_rgba(), int), np.asarray(fig.canvas.buffer_rgba(), int), 0
    )


def test_no_colour_repeats_in_a_legend():
    result = dqd.solve(DEVICE, STEPS, TLIST)
    _, ax = dqd.plot.populations(result)
    dqd.plot.populations(result, range(1, 37), ax=ax)
    assert len({to_hex(line.get_color()) for line in ax.get_legend().get_lines()}) == 45


UNEQUAL = dqd.Device(rabi=1, tunnel_rate=dqd.Pair(1, 3), exit_rate=2, decoherence="local")


def drawn(result, which=None, **options):
    _, ax = dqd.plot.populations(result, which, **options)
    return {line.get_label(): line.get_ydata() for line in ax.lines}, ax.get_xlabel()


@pytest.mark.parametrize("which", [None, "spins", "states", ["XuXd", 3, "CD", "du", "singlet"]])
def test_a_result_of_mesolve_plots_as_ours_does(which):
    steps, tlist = dqd.turnstile(1, 0.4), np.linspace(0, 4, 9)
    m = dqd.build(UNEQUAL, steps, "ud")
    plain = qutip.mesolve(m.H, m.rho0, tlist, m.c_ops, options=m.options)
    theirs, label = drawn(plain, which, release=1.4)
    ours, our_label = drawn(dqd.solve(UNEQUAL, steps, tlist, "ud"), which)
    assert (list(theirs), label) == (list(ours), our_label)
    assert_close(list(theirs.values()), list(ours.values()), 1e-6)


@pytest.mark.parametrize("keep", [False, True])
def test_trajectories_plot_as_their_mean(keep):
    m = dqd.build(UNEQUAL, [dqd.Release()], "ud")
    options = m.mc_options | {
        "progress_bar": False,
        "keep_runs_results": keep,
        "store_states": True,
    }
    e_ops = [dqd.projector("DX")]
    jumps = qutip.mcsolve(
        m.H, m.psi0, [0, 1], m.c_ops, e_ops=e_ops, ntraj=12, seeds=1, options=options
    )
    assert 0 < jumps.average_expect[0][1] < 1
    assert_close(drawn(jumps)[0]["DX"], jumps.average_expect[0], 1e-12)


def test_kets_of_two_spins_plot_by_spin():
    tlist = np.linspace(0, 2, 5)
    result = qutip.sesolve(qutip.sigmax() & qutip.qeye(2), qutip.basis([2, 2]), tlist)
    assert_close(drawn(result)[0]["↓↑"], np.sin(tlist) ** 2, 1e-5)


def test_the_overview_draws_coinciding_curves_once():
    _, axes = dqd.plot.overview(UNEQUAL, dqd.turnstile(1, 0.4))
    curves = {line.get_label(): line.get_ydata() for line in axes["spins"].lines}
    equal, opposite = np.sin(0.3) ** 2 / 2, np.cos(0.3) ** 2 / 2
    assert list(curves) == ["↑↑ and ↓↓, each", "↑↓ and ↓↑, each"]
    assert_close([values[-1] for values in curves.values()], [equal, opposite], 1e-12)
    heights = [bar.get_height() for bar in axes["outcomes"].patches]
    assert_close(heights, [equal, opposite, opposite, equal], 1e-12)


def test_the_overview_keeps_left_and_right_and_needs_no_release():
    _, axes = dqd.plot.overview(UNEQUAL, dqd.rabi("left", np.pi), "uu")
    assert "places" not in axes
    assert_close([bar.get_height() for bar in axes["outcomes"].patches], [0, 0, 1, 0], 1e-12)
    ends = {line.get_label(): round(line.get_ydata()[-1]) for line in axes["spins"].lines}
    assert ends == {"↑↑": 0, "↑↓ and ↓↓, each": 0, "↓↑": 1}


def test_the_overview_has_the_residual_exchange_and_takes_nested_steps():
    device = UNEQUAL.replace(residual_exchange=0.5, polarization=-0.3)
    _, axes = dqd.plot.overview(device, [[dqd.Wait(1)], [dqd.Wait(1), dqd.Release()]], "ud")
    heights = [bar.get_height() for bar in axes["outcomes"].patches]
    assert_close(heights, [0, np.cos(0.5) ** 2, np.sin(0.5) ** 2, 0], 1e-12)
    assert axes["pulses"].get_yticklabels()[2].get_text() == "exchange"


@pytest.mark.parametrize(
    ("fields", "step"),
    [
        ({"residual_exchange": 60}, dqd.Wait(5)),
        ({"offset": -60}, dqd.Pulse("left", duration=5)),
        ({}, dqd.Pulse("left", duration=5, offset=dqd.Pair(60, 0))),
        ({}, dqd.Pulse("left", duration=5, detuning=60)),
    ],
)
def test_a_filter_plot_reaches_the_peak_that_each_term_makes(fields, step):
    _, ax = dqd.plot.filter_function(dqd.Device(rabi=5, **fields), iter([[step]]))
    frequencies, values = ax.lines[0].get_xydata().T
    # Above the peak at 0, F falls as 1/f², so f² F is largest where the spin precesses.
    assert 2 * np.pi * frequencies[(frequencies**2 * values).argmax()] == pytest.approx(60, abs=1)


def one_spin(**options):
    return qutip.sesolve(qutip.sigmax(), qutip.basis(2), [0, 1], **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dqd.plot.populations(dqd.solve(DEVICE.replace(T1=[1, 2]), STEPS, [0])), "result"),
        (lambda: dqd.plot.populations(dqd.solve(DEVICE, STEPS, [0]), "place"), "'places'"),
        (lambda: dqd.plot.parameter_map(np.ones((2, 3, 4))), "one outcome"),
        (lambda: dqd.plot.parameter_map(np.ones((2, 3)), [1, 2, 3]), "x must have 2"),
        (lambda: dqd.plot.density_matrix([np.eye(4) / 4] * 2), "one 4 × 4"),
        (lambda: dqd.plot.parameter_map(np.eye(2), limits=(1, 0)), "limits"),
        (lambda: dqd.plot.overview(DEVICE.replace(T1=[1, 2]), STEPS), "one experiment"),
        (lambda: dqd.plot.populations(one_spin()), "dims"),
        (lambda: dqd.plot.populations(one_spin(e_ops=[qutip.sigmaz()])), "store_states=True"),
    ],
)
def test_refusals_open_no_figure(call, words):
    with pytest.raises(ValueError, match=words):
        call()
    assert not pyplot.get_fignums()


def test_a_legend_of_pulses_does_not_push_the_overview_off_the_page():
    steps = [*dqd.cpmg("left", 1e-6, 6, envelope=dqd.drag(0.1)), dqd.Release()]
    fig, axes = dqd.plot.overview(dqd.presets.gaas_turnstile(), steps, "uu")
    fig.draw_without_rendering()
    assert axes["pulses"].get_legend()
    assert axes["outcomes"].title.get_window_extent().x1 < fig.bbox.x1
