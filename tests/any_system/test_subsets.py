"""`analytic.subsets` finds the paper's subsets, and shows them."""

import io
import pickle
import sys
from contextlib import redirect_stdout

import numpy as np
import pytest
import qutip
from matplotlib import pyplot

import qutip_dqd as dqd

subsets = dqd.analytic.subsets
W_T, W_E, W_C = 2.0, 5.0, 0.25
DEVICE = dqd.Device(
    rabi=1, tunnel_rate=W_T, exit_rate=W_E, T1_channel=1 / (2 * W_C), polarization=0
)


def transport():
    stage = dqd.build(DEVICE, [dqd.Release()]).segments[-1]
    return subsets(stage.H, dqd.projector("DD") / 4, stage.c_ops)


def test_the_subsets_of_section_iii_c():
    # In the order in which the paper solves them, with the exponents of its solutions.
    paper = [
        {(n,): [2 * W_T] for n in range(1, 5)},
        dict.fromkeys([(5, 7), (6, 8), (9, 10), (11, 12)], (W_E + W_T, W_E + W_T + 2 * W_C)),
        {(13, 14, 15, 16): 2 * (W_E + W_C * np.array([0, 1, 1, 2]))}
        | {(n,): [W_T] for n in range(17, 25)},
        dict.fromkeys([(25, 26), (27, 28), (29, 31), (30, 32)], (W_E, W_E + 2 * W_C)),
        {(n,): [0] for n in range(33, 37)},
    ]
    expected = [(stage, *item) for stage, sets in enumerate(paper) for item in sets.items()]
    found = transport()
    for number, (subset, (stage, states, rates)) in enumerate(zip(found, expected, strict=True)):
        assert subset.elements == tuple((n - 1, n - 1) for n in states)
        assert subset.stage == stage
        assert subset.rates == pytest.approx(rates)
        assert not subset.frequencies.any()
        assert all(earlier < number for earlier in subset.fed_by)
    assert found[4].fed_by == (0, 2)


def test_coherences_turn_and_outputs_prune():
    a, state = qutip.destroy(3), qutip.coherent(3, 1)
    found = subsets(5 * a.dag() @ a, state, [0.5 * a], e_ops=a, labels=["g", "e", "f"])
    assert [(s.names, *s.rates, *s.frequencies) for s in found] == [
        (("|f><e|",), pytest.approx(0.375), pytest.approx(5)),
        (("|e><g|",), pytest.approx(0.125), pytest.approx(5)),
    ]
    assert len(subsets(5 * a.dag() @ a, state, [0.5 * a])) == 9
    assert len(subsets(a.dag() @ a, qutip.basis(3, 1), e_ops=a)) == 0


def test_operators_that_depend_on_time_need_a_time():
    m = dqd.build(DEVICE, dqd.turnstile(1, 0))
    with pytest.raises(ValueError, match="give the time t"):
        subsets(m.H, m.rho0, m.c_ops)
    driven = subsets(m.H, m.rho0, m.c_ops, t=0.5)
    assert [(len(s), s.frequencies.max()) for s in driven] == [(4, pytest.approx(1))] * 4
    with pytest.raises(ValueError, match="labels must be a list of 36"):
        subsets(m.H, m.rho0, t=0, labels=["one"])


def test_the_table():
    found = pickle.loads(pickle.dumps(transport()))
    lines = repr(found).splitlines()
    assert lines[0] == "36 of 1,296 elements, in 25 closed subsets of at most 4"
    assert " ".join(lines[6].split()) == "4 P(C↑D↑), P(C↓D↑) 0, 2 7, 7.5 0"
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding="ascii")):
        assert "P(CuDu), P(CdDu)" in str(found)
    page = subsets(qutip.sigmaz(), qutip.basis(2, 0), labels=["<b>", "x"])._repr_html_()
    assert "P(&lt;b&gt;)" in page


def test_the_plot():
    found = transport()
    _, ax = dqd.plot.subsets(found)
    boxes = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert (len(boxes), boxes["P(C↑D↑)\nP(C↓D↑)"], boxes["P(X↑X↓)"]) == (25, 1, 4)
    assert len(ax.collections[0].get_segments()) == sum(len(s.fed_by) for s in found)

    a = qutip.destroy(20)
    many = subsets(a.dag() @ a, qutip.coherent(20, 2), [a])
    assert len(dqd.plot.subsets(many)[1].collections[1].get_offsets()) == 400
    odd = subsets(qutip.sigmaz(), qutip.basis(2, 0), labels=[r"$\nonsense$", "x"])
    for result in (odd, subsets(a, 0 * a)):
        dqd.plot.subsets(result)[0].canvas.draw()
    pyplot.close("all")


def test_one_subset_prints_on_any_console(monkeypatch):
    m = dqd.build(dqd.Device(rabi=1, tunnel_rate=1, exit_rate=2), [dqd.Release()], "ud")
    first = dqd.analytic.subsets(m.H, m.rho0, m.c_ops)[0]
    assert repr(first) == "<Subset of 1: P(D↑D↓)>"
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert repr(first).isascii()
