"""Formulas on request, as SymPy expressions. Needs the ``symbolic`` extra.

Give numbers and constraints as keywords and not by substituting afterwards. The formula is then
derived for that case, so coinciding rates give the limit and not 0/0.

The symbols carry the paper's names:

``t``, ``t_travel``
    The time, and the time at which the exits open, both counted from the release.
``W_T``, ``W_E``
    The tunnel rate and the exit rate.
``W_Cud``, ``W_Cdu``, ``W_Dud``, ``W_Ddu``
    The flip rates in a channel and in a dot. ``ud`` is W↑↓, from ↓ to ↑.
``rho_1`` to ``rho_4``
    The populations at t_ESR.
``Delta_L``, ``Delta_R``, ``t_1``, ``t_2``, ``Gamma``
    The two Rabi frequencies, the lengths of the two pulses, and 1/T2.
"""

import itertools
import math
from collections import defaultdict
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._experiment import basis, pauli, states
from .._experiment.device import Device
from .._experiment.pair import Pair
from .._experiment.steps import Pulse
from .._pair.tables import table_of
from .._support import checks
from .._timeline.experiment import prepare

sympy = checks.optional_module("sympy", "symbolic")

__all__ = [
    "W_E", "W_T", "Delta_L", "Delta_R", "Gamma", "W_Cdu", "W_Cud", "W_Ddu", "W_Dud", "dot_element",
    "population", "population_equations", "rho_1", "rho_2", "rho_3", "rho_4", "sides", "t", "t_1",
    "t_2", "t_travel",
]  # fmt: skip

Expr: TypeAlias = Any
_Values: TypeAlias = dict[Expr, Expr]
#: A sum of terms coefficient · tᵖ · exp(−rate · t), as {(rate, p): coefficient}.
_Signal: TypeAlias = dict[tuple[Expr, int], Expr]

t, t_travel, t_1, t_2 = sympy.symbols("t t_travel t_1 t_2", nonnegative=True)
W_T, W_E, W_Cud, W_Cdu, W_Dud, W_Ddu = sympy.symbols(
    "W_T W_E W_Cud W_Cdu W_Dud W_Ddu", nonnegative=True
)
rho_1, rho_2, rho_3, rho_4 = sympy.symbols("rho_1:5", nonnegative=True)
Delta_L, Delta_R, Gamma = sympy.symbols("Delta_L Delta_R Gamma", nonnegative=True)

_PER_SIDE = (W_T, W_E, W_Cud, W_Cdu, W_Dud, W_Ddu, t_travel)
_POPULATIONS = (rho_1, rho_2, rho_3, rho_4)


def sides(symbol: Expr) -> Pair:
    """Return the left and the right version of a symbol, as ``unequal=True`` uses them.

    Examples
    --------
    >>> from qutip_dqd.analytic import symbolic
    >>> symbolic.sides(symbolic.W_T)
    Pair(W_T__L, W_T__R)
    """
    checks.instance("symbol", symbol, sympy.Symbol)
    return Pair(*sympy.symbols(f"{symbol}__L {symbol}__R", nonnegative=True))


def _exact(name: str, value: Any) -> Expr:
    """Return an expression with no floats, so that close rates cancel without loss."""
    if name == "t" and isinstance(value, float | sympy.Expr) and value == sympy.oo:
        return sympy.oo
    if not isinstance(value, sympy.Expr) or value.is_Number:
        number = float(value) if isinstance(value, sympy.Expr) else value
        checked = checks.scalar(name, number, checks.NON_NEGATIVE)
        value = value if isinstance(value, sympy.Expr) else sympy.Float(checked)
    return value.xreplace({x: sympy.Rational(repr(float(x))) for x in value.atoms(sympy.Float)})


def _resolved(symbols: tuple[Expr, ...], given: dict[str, Any]) -> dict[Expr, Expr]:
    """Return each symbol's value, with constraints between the symbols followed through."""
    names = {symbol.name: symbol for symbol in symbols}
    values = {symbol: symbol for symbol in symbols}
    for name, value in given.items():
        symbol, exact = names[checks.choice("a keyword", name, names)], _exact(name, value)
        # A user's own Symbol("W_T") means ours, although it lacks our assumptions.
        values[symbol] = exact.xreplace({s: names.get(s.name, s) for s in exact.free_symbols})
    for _ in symbols:
        settled = {symbol: value for symbol, value in values.items() if not value.has(symbol)}
        values = {symbol: value.xreplace(settled) for symbol, value in values.items()}
    return values


def _feed(start: Expr, rate: Expr, gain: Expr, source: _Signal) -> _Signal:
    """Solve y' = −rate · y + gain · source, with y(0) = start."""
    out: _Signal = defaultdict(lambda: sympy.S.Zero)
    rate = sympy.sympify(rate)
    out[rate, 0] = start
    for (own, power), weight in source.items():
        gap, weight = sympy.expand(rate - own), gain * weight
        closeness = (
            0 if gap == 0 else abs(gap / rate) if gap.is_Number and rate.is_Number and rate else 1
        )
        if closeness < 1e-3:
            # Dividing by so small a gap would cancel in floats; its series is exact to rounding.
            for k in range(math.ceil(-15 / math.log10(closeness)) if closeness else 1):
                out[rate, power + k + 1] += weight * gap**k / math.factorial(k) / (power + k + 1)
            continue
        # Integrate by parts, one power at a time.
        for lower in range(power, -1, -1):
            weight = weight / gap
            out[own, lower] += weight
            last, weight = weight, -weight * lower
        out[rate, 0] -= last
    return out


def _expression(signal: _Signal, time: Expr) -> Expr:
    if time.has(sympy.oo):
        return sympy.factor(signal.get((sympy.S.Zero, 0), 0))
    terms = [sympy.factor(w) * time**p * sympy.exp(-(k * time)) for (k, p), w in signal.items()]
    return sympy.Add(*terms)


def _chain(side: _Values, position: str, in_dot: Expr, in_channel: Expr, opened: bool) -> Expr:
    """Return what is at `position`, of a quantity that began as 1 and decays on its way."""
    tunnel, leave_dot, time = side[W_T], side[W_T] + in_dot, side[t]
    if position == "D":
        return _expression({(leave_dot, 0): 1}, time)
    closed = _feed(0, in_channel, tunnel, {(leave_dot, 0): 1})
    if not opened:
        return _expression(closed, time) if position == "C" else sympy.S.Zero
    # What is in the dot and what is in the channel as the exit opens are followed one at a time.
    gate, leave_channel = side[t_travel], side[W_E] + in_channel
    signals = [_feed(0, leave_channel, tunnel, {(leave_dot, 0): 1}), {(leave_channel, 0): 1}]
    if position == "X":
        signals = [_feed(0, sympy.S.Zero, side[W_E], signal) for signal in signals]
    from_dot, from_channel = (_expression(signal, time - gate) for signal in signals)
    return sympy.exp(-(leave_dot * gate)) * from_dot + _expression(closed, gate) * from_channel


def _electron(side: _Values, position: str, spin: int) -> dict[str, tuple[Expr, list[Expr]]]:
    """Return the chance of `spin` at `position`, as named functions of time.

    Each comes with its weights for an electron that began as ↑ and as ↓.
    """
    rates = [(side[W_Dud], side[W_Ddu]), (side[W_Cud], side[W_Cdu])]
    in_dot, in_channel = (sum(pair) for pair in rates)
    # The share of `spin` in equilibrium; where nothing flips, any value serves.
    felt = rates[:1] if position == "D" else rates
    shares = [pair[spin] / sum(pair) for pair in felt if sum(pair) != 0] or [0]
    modes = {
        "n": ((0, 0), [shares[-1]] * 2),
        "v": ((0, in_channel), [shares[0] - shares[-1]] * 2),
        "u": ((in_dot, in_channel), [int(began == spin) - shares[0] for began in (0, 1)]),
    }
    found = {}
    for name, (decay, weights) in modes.items():
        if any(weight != 0 for weight in weights):
            closed, opened = (_chain(side, position, *decay, gate) for gate in (False, True))
            function = sympy.Piecewise((closed, side[t] < side[t_travel]), (opened, True))
            found[f"{name}_{position}"] = function, weights
    return found


def _both_sides(unequal: bool, values: dict[str, Any]) -> list[_Values]:
    both, paired = [], [symbol.name for symbol in _PER_SIDE]
    for name in ("left", "right"):
        own = {
            key: getattr(value, name) if isinstance(value, Pair) and key in paired else value
            for key, value in ({"W_Dud": 0, "W_Ddu": 0} | values).items()
        }
        renamed = {symbol: getattr(sides(symbol), name) for symbol in _PER_SIDE if unequal}
        resolved = _resolved((*_PER_SIDE, *_POPULATIONS, t), own)
        both.append({symbol: value.xreplace(renamed) for symbol, value in resolved.items()})
    return both


def population_equations(which: str | int, *, unequal: bool = False, **values: Any) -> list[Expr]:
    """Derive a population in a form for reading: one short equation, and then its factors.

    A factor belongs to one electron at one position. ``n`` is the chance of finding it there,
    ``u`` is that chance weighted by its memory of the initial spin, and ``v`` is the same for
    flips in the channel alone.

    Parameters
    ----------
    which, unequal, **values
        As for `population`.

    Returns
    -------
    list of sympy.Eq

    Examples
    --------
    >>> from qutip_dqd.analytic import symbolic
    >>> for equation in symbolic.population_equations("D↑D↓"):
    ...     print(equation)
    Eq(P_2, rho_2*u_D**2)
    Eq(u_D, exp(-W_T*t))
    """
    level = basis.level(which)
    both = _both_sides(checks.flag("unequal", unequal), values)
    rho = sympy.Matrix(2, 2, [both[0][symbol] for symbol in _POPULATIONS])
    labels = ("", "") if both[0] == both[1] else ("__L", "__R")
    left, right = (
        {sympy.Symbol(name + label): mode for name, mode in _electron(side, position, spin).items()}
        for side, position, spin, label in zip(
            both, basis.PLACES[level // 4], divmod(level % 4, 2), labels, strict=True
        )
    )
    terms: dict[Expr, Expr] = defaultdict(lambda: sympy.S.Zero)
    for (first, (_, row)), (second, (_, column)) in itertools.product(left.items(), right.items()):
        terms[first * second] += (sympy.Matrix([row]) * rho * sympy.Matrix(column))[0]
    total = sympy.Add(*[factors * _tidy(weight) for factors, weight in terms.items()])
    definitions = {sympy.Symbol(f"P_{level + 1}"): total}
    definitions |= {name: function for name, (function, _) in (left | right).items()}
    return [sympy.Eq(name, value, evaluate=False) for name, value in definitions.items()]


def _tidy(weight: Expr) -> Expr:
    """Put a weight over one denominator, with each population named once."""
    top, bottom = sympy.fraction(sympy.factor(weight))
    return (
        min(top, sympy.collect(sympy.expand(top), _POPULATIONS, sympy.factor), key=sympy.count_ops)
        / bottom
    )


def population(which: str | int, *, unequal: bool = False, **values: Any) -> Expr:
    """Derive one of the 36 populations during transport, as one expression in `t`.

    `population_equations` gives the same result in a form that is easier to read.

    Parameters
    ----------
    which
        A label such as ``"X↑X↓"``, or the paper's number.
    unequal
        Whether each side has its own symbols, as `sides` names them.
    **values
        Numbers or expressions for ``t``, ``rho_1`` to ``rho_4``, ``t_travel`` and the rates; the
        last two also as a `Pair`. ``W_Dud`` and ``W_Ddu`` are 0 unless given, as in the paper.
        ``t=sympy.oo`` gives the final value.

    Returns
    -------
    sympy.Expr
        With piecewise factors, where the opening of an exit matters.

    Examples
    --------
    >>> from qutip_dqd.analytic import symbolic
    >>> symbolic.population("X↑X↓", W_E=symbolic.W_T, W_Cud=0, W_Cdu=0, t_travel=0)
    rho_2*(-W_T*t*exp(-W_T*t) + 1 - exp(-W_T*t))**2
    """
    total, *factors = population_equations(which, unequal=unequal, **values)
    return total.rhs.xreplace({factor.lhs: factor.rhs for factor in factors})


def _propagator(target: str, drive: Expr, decay: Expr, time: Expr) -> Expr:
    """Return exp(generator · time) for a resonant pulse with no crosstalk and no flips."""

    def numeric(rabi: float, T2: float) -> Expr:
        experiment = prepare(Device(rabi=rabi, T2=T2), [Pulse(target, duration=1)])
        table = table_of(experiment, next(experiment.timeline.rows()))
        return np.tensordot(np.array(table.weights), table.terms.matrices, 1).round().astype(int)

    # The generator is linear in Δ and Γ, with whole coefficients, and splits into 2 × 2 blocks.
    turning, damping = numeric(1, np.inf), numeric(0, 1)
    matrix = drive * sympy.Matrix(turning) + decay * sympy.Matrix(damping)
    count, labels = connected_components(turning != 0)
    out = sympy.zeros(16)
    for members in (np.flatnonzero(labels == label).tolist() for label in range(count)):
        block, one = matrix.extract(members, members), sympy.eye(len(members))
        mean = block.trace() / len(members)
        rest = block - mean * one
        frequency = sympy.sqrt(sympy.factor_terms(sympy.expand(-(rest**2)[0, 0])))
        sine = time if frequency == 0 else sympy.sin(frequency * time) / frequency
        solved = one * sympy.cos(frequency * time) + rest * sine
        for i, j in np.ndindex(len(members), len(members)):
            out[members[i], members[j]] = sympy.exp(mean * time) * solved[i, j]
    return out


def dot_element(row: int, column: int, state: Any = None, **values: Any) -> Expr:
    """Derive ρ̃[row, column] in the dots, after a pulse on the left and one on the right.

    This is the paper's solvable case: on resonance, in the uniform model, with no crosstalk and no
    flips, in the rotating frame. The paper's Ω̃ appears as √(4Δ² − Γ²)/2, so after ``lambdify`` an
    overdamped case needs complex arguments.

    Parameters
    ----------
    row, column
        From 1 to 4, for ↑↑, ↑↓, ↓↑ and ↓↓.
    state
        As for `solve`, or a 4 × 4 SymPy matrix, which may hold symbols.
    **values
        Numbers or expressions for ``Delta_L``, ``Delta_R``, ``t_1``, ``t_2`` and ``Gamma``.

    Examples
    --------
    >>> from qutip_dqd.analytic import symbolic
    >>> symbolic.dot_element(2, 2, Gamma=0).simplify()
    cos(Delta_L*t_1 - Delta_R*t_2)/4 + 1/4
    """
    for name, index in (("row", row), ("column", column)):
        if checks.count(name, index) > 4:
            raise ValueError(f"{name} must be 1, 2, 3 or 4, got {index}")
    if not isinstance(state, sympy.MatrixBase):
        state = states.density_matrices(state)
    if state.shape != (4, 4):
        raise ValueError(f"state must be one 4 × 4 matrix, got shape {state.shape}")
    state = sympy.Matrix(state).applyfunc(lambda x: sympy.nsimplify(x, rational=True))
    given = _resolved((Delta_L, Delta_R, t_1, t_2, Gamma), values)
    products = [sympy.Matrix(p).applyfunc(sympy.nsimplify) for p in pauli.PRODUCTS]
    vector = sympy.Matrix([[sympy.expand((product * state).trace()) for product in products]])
    vector = vector * _propagator("left", given[Delta_L], given[Gamma], given[t_1])
    vector = vector * _propagator("right", given[Delta_R], given[Gamma], given[t_2])
    return (
        sum(r * p[int(row) - 1, int(column) - 1] for r, p in zip(vector, products, strict=True)) / 4
    )
