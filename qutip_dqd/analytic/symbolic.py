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

The populations after the release hold for any ``residual_exchange`` and any steps, which reach them
only through ``rho_1`` to ``rho_4``. `dot_element` has no exchange and no offsets, and refuses them.

After the release each electron moves on its own, from its dot (D) through its channel (C) to its
exit (X). Its rate equations form a chain, which is solved link by link in sums of terms
tᵖ exp(−rate · t). In the dots, the Bloch equations are solved in 2 × 2 blocks.
"""

import itertools
import math
from collections import defaultdict
from typing import Any, TypeAlias

from .._experiment import basis, pauli, states
from .._experiment.pair import Pair
from .._support import checks

sympy = checks.optional_module("sympy", "symbolic")

__all__ = [
    "W_E", "W_T", "Delta_L", "Delta_R", "Gamma", "W_Cdu", "W_Cud", "W_Ddu", "W_Dud", "dot_element",
    "population", "population_equations", "rho_1", "rho_2", "rho_3", "rho_4", "sides", "t", "t_1",
    "t_2", "t_travel",
]  # fmt: skip

# Words: t_ESR is the end of the pulses, when the electrons are released from the dots. rho_1 to
# rho_4 belong to ↑↑, ↑↓, ↓↑, ↓↓, and `which` names one of the 36 levels by each electron's position
# and spin. A `side` holds one electron's values, and a `Pair` a left and a right value. A `state`
# is a label such as "ud", a ket or a density matrix, or None for the singlet. In the uniform model
# all coherences decay at the one rate Gamma. `pauli.PRODUCTS` holds the 16 matrices σa ⊗ σb, with a
# and b in the order 1, z, y, x, and ``pauli.COHERENT[a, b]`` says that one has an x or a y.

Expr: TypeAlias = Any
#: The value of each symbol, which is the symbol itself unless the user gave another.
_Values: TypeAlias = dict[Expr, Expr]
#: A sum of terms coefficient · tᵖ · exp(−rate · t), as {(rate, p): coefficient}.
_ExponentialSum: TypeAlias = dict[tuple[Expr, int], Expr]

t, t_travel, t_1, t_2 = sympy.symbols("t t_travel t_1 t_2", nonnegative=True)
W_T, W_E, W_Cud, W_Cdu, W_Dud, W_Ddu = sympy.symbols(
    "W_T W_E W_Cud W_Cdu W_Dud W_Ddu", nonnegative=True
)
rho_1, rho_2, rho_3, rho_4 = sympy.symbols("rho_1:5", nonnegative=True)
Delta_L, Delta_R, Gamma = sympy.symbols("Delta_L Delta_R Gamma", nonnegative=True)

_PER_SIDE = (W_T, W_E, W_Cud, W_Cdu, W_Dud, W_Ddu, t_travel)
_POPULATIONS = (rho_1, rho_2, rho_3, rho_4)
_NOT_IN_THE_FORMULAS = ("residual_exchange", "exchange", "offset")
#: Rates that differ by less than this fraction are solved by a series, to so many digits.
_CLOSE_RATES, _DIGITS = 1e-3, 15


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
    """Return a keyword's value with fractions for floats, so that close rates cancel exactly."""
    if name == "t" and isinstance(value, float | sympy.Expr) and value == sympy.oo:
        return sympy.oo
    if not isinstance(value, sympy.Expr):
        value = sympy.Float(checks.scalar(name, value, checks.NON_NEGATIVE))
    elif value.is_Number:
        checks.scalar(name, float(value), checks.NON_NEGATIVE)
    # Through the shortest decimal text, so that 0.1 becomes 1/10.
    return value.xreplace({x: sympy.Rational(repr(float(x))) for x in value.atoms(sympy.Float)})


def _resolved(symbols: tuple[Expr, ...], keywords: dict[str, Any]) -> _Values:
    """Return each symbol's value, from the user's `keywords`, which may refer to other symbols."""
    by_name = {symbol.name: symbol for symbol in symbols}
    values = {symbol: symbol for symbol in symbols}
    for name, value in keywords.items():
        if name in _NOT_IN_THE_FORMULAS:
            raise ValueError(
                f"the formulas have no {name}, got {name}={value!r}. Use spin_state for the state "
                "in the dots, and give its diagonal to population as rho_1 to rho_4"
            )
        symbol, exact = by_name[checks.choice("a keyword", name, by_name)], _exact(name, value)
        # A user's Symbol("W_T") means ours, although it lacks our assumptions.
        values[symbol] = exact.xreplace({s: by_name.get(s.name, s) for s in exact.free_symbols})
    # Substitute the values into each other. No chain of references is longer than the symbols.
    for _ in symbols:
        not_circular = {symbol: value for symbol, value in values.items() if not value.has(symbol)}
        values = {symbol: value.xreplace(not_circular) for symbol, value in values.items()}
    return values


def _solve_link(rate: Expr, gain: Expr, source: _ExponentialSum) -> _ExponentialSum:
    """Solve y' = −rate · y + gain · source, with y(0) = 0.

    A term c tᵖ exp(−k t) of the source gives gain · c · exp(−rate · t) ∫₀ᵗ sᵖ exp(gap · s) ds,
    where gap = rate − k.
    """
    rate = sympy.sympify(rate)
    solution: _ExponentialSum = defaultdict(lambda: sympy.S.Zero)
    for (source_rate, power), coefficient in source.items():
        gap, coefficient = sympy.expand(rate - source_rate), gain * coefficient
        are_numbers = gap.is_Number and rate.is_Number and rate != 0
        if gap == 0 or (are_numbers and abs(gap / rate) < _CLOSE_RATES):
            # Terms with 1/gap would cancel in floats, so exp(gap · s) becomes its Taylor series.
            # Each order gains a factor of about gap/rate, so this many give `_DIGITS` digits.
            orders = 1 if gap == 0 else math.ceil(-_DIGITS / math.log10(abs(gap / rate)))
            for order in range(orders):
                integrated = power + order + 1
                taylor_term = coefficient * gap**order / math.factorial(order)
                solution[rate, integrated] += taylor_term / integrated
            continue
        # Integrate by parts, one power at a time. The last term makes y(0) = 0.
        coefficient = coefficient / gap
        for lower_power in range(power, 0, -1):
            solution[source_rate, lower_power] += coefficient
            coefficient = -coefficient * lower_power / gap
        solution[source_rate, 0] += coefficient
        solution[rate, 0] -= coefficient
    return solution


def _at_time(terms: _ExponentialSum, time: Expr) -> Expr:
    """Return the sum at a `time`. At infinity, only its constant term is left."""
    if time.has(sympy.oo):
        return sympy.factor(terms.get((sympy.S.Zero, 0), 0))
    summands = [sympy.factor(c) * time**p * sympy.exp(-(k * time)) for (k, p), c in terms.items()]
    return sympy.Add(*summands)


def _chain(
    side: _Values, position: str, dot_decay: Expr, channel_decay: Expr, is_open: bool
) -> Expr:
    """Return how much of a quantity that began as 1 in the dot is at `position` at the time t.

    It moves with the electron, and on its way decays at the two rates. `is_open` says whether t is
    after t_travel, when the exit opens.
    """
    leaves_dot, time = side[W_T] + dot_decay, side[t]
    in_dot = {(leaves_dot, 0): 1}  # exp(−leaves_dot · t), as an `_ExponentialSum`
    if position == "D":
        return _at_time(in_dot, time)
    in_closed_channel = _solve_link(channel_decay, side[W_T], in_dot)
    if not is_open:
        return _at_time(in_closed_channel, time) if position == "C" else sympy.S.Zero

    # After the opening: what is at `position`, of a unit that was then in the dot or the channel.
    opening, leaves_channel = side[t_travel], side[W_E] + channel_decay
    responses = [_solve_link(leaves_channel, side[W_T], in_dot), {(leaves_channel, 0): 1}]
    if position == "X":
        responses = [
            _solve_link(rate=0, gain=side[W_E], source=in_channel) for in_channel in responses
        ]
    from_dot, from_channel = (_at_time(response, time - opening) for response in responses)
    return (
        _at_time(in_dot, opening) * from_dot + _at_time(in_closed_channel, opening) * from_channel
    )


def _electron(side: _Values, position: str, spin: int) -> dict[str, tuple[Expr, list[Expr]]]:
    """Return the chance of one electron at `position` with `spin` (0 for ↑), as a sum of modes.

    With p_D and p_C the equilibrium shares of that spin in the dot and in the channel, it is

        p_C · n + (p_D − p_C) · v + (1 − p_D if it began with that spin, else −p_D) · u.

    The mode n does not decay, v decays by the flips in the channel, and u by all flips. The result
    maps each mode's name to its function of t, and to its weights if it began as ↑ and as ↓.
    """
    flip_rates = [(side[W_Dud], side[W_Ddu]), (side[W_Cud], side[W_Cdu])]  # to ↑ and to ↓
    dot_decay, channel_decay = (sum(rates) for rates in flip_rates)
    # Where nothing flips, or the electron has not been, any share serves. The other place's does
    # best, since it removes the mode v.
    visited = flip_rates[:1] if position == "D" else flip_rates
    shares = [rates[spin] / sum(rates) for rates in visited if sum(rates) != 0] or [0]
    p_D, p_C = shares[0], shares[-1]
    # For each mode: its decay rates (in the dot, in the channel), and its weights.
    decays_and_weights = {
        "n": ((0, 0), [p_C] * 2),
        "v": ((0, channel_decay), [p_D - p_C] * 2),
        "u": ((dot_decay, channel_decay), [int(began == spin) - p_D for began in (0, 1)]),
    }
    modes = {}
    for name, (decays, weights) in decays_and_weights.items():
        if any(weight != 0 for weight in weights):
            before, after = (_chain(side, position, *decays, is_open) for is_open in (False, True))
            function = sympy.Piecewise((before, side[t] < side[t_travel]), (after, True))
            modes[f"{name}_{position}"] = function, weights
    return modes


def _values_by_side(unequal: bool, keywords: dict[str, Any]) -> list[_Values]:
    """Return the symbols' values for the left and the right electron, from the user's `keywords`.

    If `unequal`, each side's remaining symbols get their own names. Flips in the dots default to 0.
    """
    keywords = {"W_Dud": 0, "W_Ddu": 0} | keywords
    may_be_pairs = [symbol.name for symbol in _PER_SIDE]
    by_side = []
    for side in ("left", "right"):
        side_keywords = {
            name: getattr(value, side)
            if isinstance(value, Pair) and name in may_be_pairs
            else value
            for name, value in keywords.items()
        }
        values = _resolved((*_PER_SIDE, *_POPULATIONS, t), side_keywords)
        renamed = {symbol: getattr(sides(symbol), side) for symbol in _PER_SIDE if unequal}
        by_side.append({symbol: value.xreplace(renamed) for symbol, value in values.items()})
    if by_side[0].get(t) != by_side[1].get(t):
        raise ValueError(
            f"t must be one time for both electrons, got {keywords['t']}, which differs by side"
        )
    return by_side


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
    # The level is 4 · place + 2 · left spin + right spin. A place is two positions, such as "XC".
    level = basis.level(which)
    positions, spins = basis.PLACES[level // 4], divmod(level % 4, 2)
    by_side = _values_by_side(checks.flag("unequal", unequal), values)
    suffixes = ("", "") if by_side[0] == by_side[1] else ("__L", "__R")
    functions: dict[Expr, Expr] = {}  # by the mode's symbol
    weights = []  # for each side, the columns (began as ↑, began as ↓) by the mode's symbol
    for side, position, spin, suffix in zip(by_side, positions, spins, suffixes, strict=True):
        modes = {sympy.Symbol(k + suffix): v for k, v in _electron(side, position, spin).items()}
        functions |= {symbol: function for symbol, (function, _) in modes.items()}
        weights.append({symbol: sympy.Matrix(weight) for symbol, (_, weight) in modes.items()})

    # The electrons move independently: P = Σ rho[i, j] · left(began as i) · right(began as j).
    rho = sympy.Matrix(2, 2, [by_side[0][symbol] for symbol in _POPULATIONS])
    coefficients: dict[Expr, Expr] = defaultdict(lambda: sympy.S.Zero)
    for left, right in itertools.product(*weights):
        coefficients[left * right] += (weights[0][left].T * rho * weights[1][right])[0]
    total = sympy.Add(*[product * _tidy(value) for product, value in coefficients.items()])
    definitions = {sympy.Symbol(f"P_{level + 1}"): total} | functions
    return [sympy.Eq(name, value, evaluate=False) for name, value in definitions.items()]


def _tidy(coefficient: Expr) -> Expr:
    """Put a coefficient over one denominator, and collect the populations if that is shorter."""
    numerator, denominator = sympy.fraction(sympy.factor(coefficient))
    collected = sympy.collect(sympy.expand(numerator), _POPULATIONS, sympy.factor)
    return min(numerator, collected, key=sympy.count_ops) / denominator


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


def _exponential(generator: Expr, time: Expr) -> Expr:
    """Return exp(generator · time) for a 2 × 2 matrix.

    With generator = m + N, where N has no trace and so N² = −ω², it is
    exp(m · time) (cos(ω · time) + N sin(ω · time)/ω).
    """
    m = generator.trace() / 2
    N = generator - m * sympy.eye(2)
    omega = sympy.sqrt(sympy.factor_terms(sympy.expand(N.det())))
    sine_over_omega = time if omega == 0 else sympy.sin(omega * time) / omega
    return sympy.exp(m * time) * (sympy.cos(omega * time) * sympy.eye(2) + sine_over_omega * N)


def _after_left_pulse(r: Expr, rabi: Expr, dephasing: Expr, time: Expr) -> Expr:
    """Return the components r[a, b] = tr(ρ σa ⊗ σb) after a resonant pulse on the left spin.

    a and b run over 1, z, y and x. The pulse gives z' = rabi · y and y' = −rabi · z in the index a.
    In the paper's uniform model, each component with an x or a y decays at the rate `dephasing`.
    """
    after, z_and_y = sympy.zeros(4), slice(pauli.Z, pauli.Y + 1)
    for b in range(4):
        # The decay rate of each component r[a, b], by a.
        rates = [dephasing if is_coherence else 0 for is_coherence in pauli.COHERENT[:, b]]
        generator = sympy.Matrix([[-rates[pauli.Z], rabi], [-rabi, -rates[pauli.Y]]])
        after[z_and_y, b] = _exponential(generator, time) * r[z_and_y, b]
        for a in (pauli.ONE, pauli.X):
            after[a, b] = sympy.exp(-rates[a] * time) * r[a, b]
    return after


def dot_element(row: int, column: int, state: Any = None, **values: Any) -> Expr:
    """Derive ρ̃[row, column] in the dots, after a pulse on the left and one on the right.

    This is the paper's solvable case: on resonance, in the uniform model, in the rotating frame,
    and with no crosstalk, flips, offsets or exchange. The paper's Ω̃ appears as √(4Δ² − Γ²)/2, so
    after ``lambdify`` an overdamped case needs complex arguments.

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
    rho = sympy.Matrix(state).applyfunc(lambda x: sympy.nsimplify(x, rational=True))
    value = _resolved((Delta_L, Delta_R, t_1, t_2, Gamma), values)

    # ρ = ¼ Σ r[a, b] σa ⊗ σb. Transposing r exchanges the spins, for the pulse on the right.
    products = [sympy.Matrix(product).applyfunc(sympy.nsimplify) for product in pauli.PRODUCTS]
    r = sympy.Matrix(4, 4, [sympy.expand((product * rho).trace()) for product in products])
    r = _after_left_pulse(r, value[Delta_L], value[Gamma], value[t_1])
    r = _after_left_pulse(r.T, value[Delta_R], value[Gamma], value[t_2]).T
    element = int(row) - 1, int(column) - 1
    return sum(weight * product[element] for weight, product in zip(r, products, strict=True)) / 4
