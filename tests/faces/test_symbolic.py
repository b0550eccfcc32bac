"""Derived formulas against the numeric path."""

import numpy as np
import pytest
from common import assert_close, random_state

import qutip_dqd as dqd

sympy = pytest.importorskip("sympy")
symbolic = dqd.analytic.symbolic

RHO = random_state(np.random.default_rng(2), rank=4)
POPULATIONS = {f"rho_{n + 1}": RHO[n, n].real for n in range(4)}


def evaluate(expression, numbers):
    return complex(expression.subs({s: numbers[s.name] for s in expression.free_symbols}).evalf(30))


# One level of each place, with all four states of the spins among them.
@pytest.mark.parametrize("which", [2, 7, 12, 13, 18, 23, 28, 29, 35])
def test_every_place_with_unequal_sides_and_flip_rates(which):
    T1, T1_channel, p = np.array([9, 5]), np.array([2, 3]), np.array([0.6, 0.2])
    pairs = {
        "W_T": (0.8, 1.9), "W_E": (2.3, 1.1), "t_travel": (0.3, 0.7)[:: 1 - 2 * (which % 2)],
        "W_Cud": (1 + p) / (2 * T1_channel), "W_Cdu": (1 - p) / (2 * T1_channel),
        "W_Dud": (1 + p) / (2 * T1), "W_Ddu": (1 - p) / (2 * T1),
    }  # fmt: skip
    numbers = {f"{k}__{s}": x for k, pair in pairs.items() for s, x in zip("LR", pair, strict=True)}
    fields = {"T1": T1, "T1_channel": T1_channel, "polarization": p, "tunnel_rate": pairs["W_T"]}
    fields |= {"exit_rate": pairs["W_E"], "travel_time": pairs["t_travel"]}
    device = dqd.Device(rabi=1, **{name: dqd.Pair(*pair) for name, pair in fields.items()})
    formula = symbolic.population(which, unequal=True, W_Dud=symbolic.W_Dud, W_Ddu=symbolic.W_Ddu)
    symbols, tlist = list(formula.free_symbols), [0.1, 0.5, 1.6]
    function = sympy.lambdify(symbols, formula, "math")
    values = [
        function(*[(numbers | POPULATIONS | {"t": t})[s.name] for s in symbols]) for t in tlist
    ]
    assert_close(values, dqd.solve(device, [dqd.Release()], tlist, RHO).population(which), 1e-11)


@pytest.mark.parametrize(
    ("constraints", "exit_rate", "flip"),
    [
        ({"W_E": symbolic.W_T}, 1.2, 0.1),
        ({"W_E": sympy.Symbol("W_T"), "W_T": 1.2}, 1.2, 0.1),
        ({"W_E": 1.2 + 1e-9, "W_T": 1.2}, 1.2 + 1e-9, 0.1),
        ({"W_E": symbolic.W_T - symbolic.W_Cud - symbolic.W_Cdu}, 1.0, 0.1),
        ({"W_E": 0}, 0, 0.1),
        ({"W_E": symbolic.W_T, "W_Cud": 0, "W_Cdu": 0}, 1.2, 0),
        ({"W_E": dqd.Pair(symbolic.W_T, 3), "t": 1.5, "t_travel": 0.25}, dqd.Pair(1.2, 3), 0.1),
    ],
)
@pytest.mark.parametrize("which", [6, 26, "XuXd"])
def test_constraints_give_the_limit(which, constraints, exit_rate, flip):
    numbers = {"W_T": 1.2, "W_Cud": flip, "W_Cdu": flip, "t_travel": 0.25, "t": 1.5} | POPULATIONS
    device = dqd.Device(
        rabi=1, tunnel_rate=1.2, exit_rate=exit_rate, travel_time=0.25, polarization=0,
        T1_channel=1 / (2 * flip) if flip else np.inf,
    )  # fmt: skip
    formula = symbolic.population(which, **constraints)
    value = formula.evalf(
        30, subs={s: sympy.Rational(str(numbers[s.name])) for s in formula.free_symbols}
    )
    assert_close(
        float(value), dqd.solve(device, [dqd.Release()], [1.5], RHO).population(which), 1e-12
    )


@pytest.mark.parametrize("distance", [0, 1e-12, -1e-7, 5e-4, 2e-3])
@pytest.mark.parametrize("exit_rate", [2 / 3, 1])
def test_close_numbers_survive_evaluation_in_floats(exit_rate, distance):
    rates = {"W_T": 1, "W_E": exit_rate + distance, "W_Cud": 1 / 3, "W_Cdu": 0, "t_travel": 0.1}
    function = sympy.lambdify(symbolic.t, symbolic.population(34, **rates, **POPULATIONS), "math")
    device = dqd.Device(
        rabi=1, tunnel_rate=1, exit_rate=rates["W_E"], T1_channel=3, travel_time=0.1
    )
    expected = dqd.solve(device, [dqd.Release()], [1.5, 9], RHO).population(34)
    assert_close([function(1.5), function(9)], expected, 1e-12)


@pytest.mark.parametrize(
    ("state", "elements"),
    [(None, list(np.ndindex(4, 4))), (RHO, [(0, 2), (3, 1)])],
    ids=["singlet", "any"],
)
@pytest.mark.slow
def test_dot_elements(state, elements):
    numbers = {"Delta_L": 1.3, "Delta_R": 0.1, "t_1": 0.9, "t_2": 2.1, "Gamma": 0.4}
    steps = [dqd.Pulse("left", duration=0.9), dqd.Pulse("right", duration=2.1)]
    expected = dqd.spin_state(dqd.Device(rabi=dqd.Pair(1.3, 0.1), T2=2.5), steps, state)
    for row, column in elements:
        formula = symbolic.dot_element(row + 1, column + 1, state)
        assert_close(evaluate(formula, numbers), expected[row, column], 1e-11)


def test_the_residual_exchange_reaches_the_transport_only_through_the_initial_populations():
    fields = {"tunnel_rate": 1.2, "exit_rate": 2, "T1_channel": 2, "polarization": -0.5}
    device = dqd.Device(rabi=1, residual_exchange=3, **fields)
    pulse = dqd.Pulse("left", duration=1, offset=dqd.Pair(0.4, 0))
    start = dqd.spin_state(device, pulse, RHO).diagonal().real
    numbers = {"W_T": 1.2, "W_E": 2, "W_Cud": 0.125, "W_Cdu": 0.375, "t_travel": 0, "t": 0.7}
    numbers |= dict(zip(POPULATIONS, start, strict=True))
    result = dqd.solve(device, [pulse, dqd.Release()], [1.7], RHO)
    for which in (2, 7, 34):
        assert_close(float(symbolic.population(which, **numbers)), result.population(which), 1e-12)


@pytest.mark.parametrize("name", ["residual_exchange", "offset"])
def test_terms_that_the_formulas_lack_are_refused(name):
    with pytest.raises(ValueError, match=f"no {name}.*spin_state"):
        symbolic.dot_element(1, 1, **{name: 0.1})


def test_critical_damping_and_symbolic_states():
    p = sympy.Symbol("p")
    state = sympy.diag(p, 0, 0, 1 - p)
    formula = symbolic.dot_element(
        1, 1, state, Gamma=2 * symbolic.Delta_L, Delta_R=symbolic.Delta_L
    )
    expected = dqd.spin_state(
        dqd.Device(rabi=1, T2=0.5), dqd.turnstile(1, 2)[:2], np.diag([0.3, 0, 0, 0.7])
    )
    assert_close(
        evaluate(formula, {"p": 0.3, "Delta_L": 1, "t_1": 1, "t_2": 2}), expected[0, 0], 1e-12
    )


def test_formulas_are_short_enough_to_read():
    assert len(sympy.latex(symbolic.dot_element(2, 2))) < 1200
    assert len(sympy.latex(symbolic.population(34, W_Cud=0, W_Cdu=0))) < 500
    for which in (14, 34):
        equations = symbolic.population_equations(which, unequal=True)
        assert len(equations) == 5
        assert max(map(sympy.count_ops, equations)) < 110


@pytest.mark.parametrize("limit", [sympy.oo, np.inf])
def test_the_final_value_is_the_outcome(limit):
    device = dqd.Device(rabi=1, tunnel_rate=1.2, exit_rate=2, travel_time=0.3, T1_channel=2)
    numbers = {"W_T": 1.2, "W_E": 2, "W_Cud": 0.5, "W_Cdu": 0, "t_travel": 0.3} | POPULATIONS
    values = [evaluate(symbolic.population(n, t=limit), numbers) for n in (14, 33, 34, 35, 36)]
    assert_close(values, [0, *dqd.outcomes(device, [dqd.Release()], RHO)], 1e-13)


@pytest.mark.parametrize(("keywords", "words"), [({"WT": 1}, "'W_T'"), ({"W_E": -1}, "W_E.*≥ 0")])
def test_bad_keywords(keywords, words):
    with pytest.raises(ValueError, match=words):
        symbolic.population(1, **keywords)


def test_a_time_that_differs_between_the_sides_is_refused():
    with pytest.raises(ValueError, match="one time for both electrons"):
        symbolic.population("XuXd", unequal=True, t=2 * symbolic.t_travel)
