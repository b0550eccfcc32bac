"""Seeded functions, written as people write them, mean here what single calls make of them.

Every kink and jump of a generated function lies at a multiple of 0.05. So Gauss's rule between
those gives its integral from single calls alone, and with one operator that is the whole solution.
For a longer search, give this file a number of seeds: ``python test_generated_functions.py 2000``.
"""

import collections
import functools
import itertools
import math
import random
import re
import sys
import warnings

import numpy as np
import pytest
import qutip
import scipy.interpolate
import scipy.special

import qutip_dqd as dqd
from qutip_dqd._support import tracing

X, Y, Z, UP = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.basis(2, 0)
END, CELLS = 4.0, 80
pytestmark = pytest.mark.filterwarnings("ignore:.*compilation of string", "ignore:The signature")

#: The arguments: a float, a time, an integer, a complex number and a boolean.
VALUES = {
    "a": [0.0, 0.4, -0.7, 1.3],
    "s": [0.35, 1.0, 2.45],
    "n": [0, 1, 2, 3],
    "z": [0.3 - 0.4j, 0.5j, -0.6 + 0j],
    "on": [False, True],
}
# Below, {p} < {q} < {r} are times, {c} is a number, and {W} and {V} are WINDOWS.
WINDOWS = [
    "(t > {p})",
    "(t <= {q})",
    "((t > {p}) * (t < {r}))",
    "((t >= {q}) & (t < {r}))",
    "((t < {p}) | (t > {q}))",
    "((t > {p}) ^ (t > {r}))",
    "({p} < t < {q})",
    "(not t > {q})",
    "(t > s)",
    "(abs(t - s) < {p})",
    "(t % 0.5 < 0.15)",
    "(np.abs(t - {q}) < {p})",
    "np.logical_and(t > {p}, t < {r})",
    "np.greater(t, {q})",
    "np.any(t > {q})",
    "np.all([t > {p}, t < {r}])",
    "(n > 1)",
    "on",
]
EXPRESSIONS = [
    *["{W} + {V}", "{W} * {V}", "{W} + {V} + on", "sum([{W}, {V}])", "1 - {W}", "abs({W})"],
    *["~{W} * 1", "({W} + {V}) ** 2", "({W} + {V}) / 2", "({W} + {V}) % 2", "({W} + {V}) > 1"],
    *["np.add({W}, {V})", "np.sum([{W}, {V}])", "max({W}, {V})", "np.maximum({W}, {V}) + {W}"],
    *["np.where({W}, {c}, a)", "np.where({W}, 1, 0) / 2", "np.where({W}, {V}, {W}) + {V}"],
    *["np.select([t < {p}, t < {r}], [a, np.sin(t)], {c})", "np.heaviside(t - {q}, 0.5)"],
    "np.piecewise(t, [t > {p}, t > {q}], [lambda x: a * x, {c}])",
    "np.piecewise(t, [(t > {p}) & (t < {q})], [n, lambda x: (x > {r}) + (x > {q})])",
    *["a * np.cos({c} * t)", "a * math.sin(t + a)", "math.sqrt(abs(a)) * np.cos(t)", "a", "{c}"],
    *["np.exp(-((t - s) ** 2) / {q})", "scipy.special.erf(t - s)", "np.sinc(t - {q})"],
    *["np.sum(a * np.cos(t))", "np.mean(t) * a", "np.max(t) / 4", "np.linalg.norm([t - {q}])"],
    *["np.sum(np.cos(np.arange(3) * t))", "np.dot(TABLE[:2], [t, a])", "np.size(t) * a"],
    *["np.cumsum(t)[-1] / 4", "np.polyval([a, 0, 1], t / 4)", "np.atleast_1d(t)[0] / 4"],
    *["max(0, t - {q})", "min(t, s)", "np.clip(t, {p}, {r})", "np.clip(t - s, 0, None)"],
    *["a if {W} else {c}", "np.cos(t) if a else 0", "{W} and a", "{W} or {V}", "np.sign(t - s)"],
    *["TABLE[int(t * 2)]", "TABLE[n] * t", "TABLE[np.searchsorted(KNOTS, t) - 1]", "round(t) / 4"],
    *["np.interp(t, KNOTS, TABLE)", "np.interp(t, [{p}, {r}], [0, a])", "a * SPLINE(t)"],
    *["LINE(t) * {W}", "np.round(t) / 4", "t // 0.5 / 8", "math.floor(t) / 4", "divmod(t, 1)[1]"],
    *["(-1) ** n * t / 4", "2 ** -n", "n // 2 + n / 2", "(n + 2) ** 40 % 7 / 7", "(n & 1) * t"],
    *["np.reciprocal(n + 1)", "sum(np.cos(k * t) for k in range(n))", "np.full_like(n, 1.5)"],
    *["(z * np.exp(1j * t)).real", "abs(z) * t", "np.angle(z)", "(z.conjugate() * t).imag"],
    *["((t - 5) ** 0.5).imag", "((a - 1) ** 0.5).imag", "np.sqrt(z * z + 4).real", "on + on"],
    *["np.ones_like(t) * a", "np.float64(t) / 4", "float({W})", "np.float32(0.25) * {W}"],
    *["a if isinstance(t, float) else 0", "np.isscalar(t) * t", "(type(t) is float) * {W}"],
    *["0 if hasattr(t, '__len__') else a", "a if on is True else {c}", "np.ndim(t) + a"],
    "isinstance(n, int) * isinstance(a * t, float) * {W}",
    "np.vectorize(lambda x: a if x > {q} else 0)(t)",
]
#: Bodies of a function, in which {E} and {F} are EXPRESSIONS.
BODIES = [
    "return {E}",
    "return 0.3 * ({E}) + 0.2 * ({F})",
    "return 0.5 * ({E}) * ({F})",
    "if {W}: return {E}\nreturn {F}",
    "try: return ({E}) * [0.0, 0.4, 0.3][int(t)]\nexcept Exception: return 0.0",
    "try: return ({E}) * math.cos(t)\nexcept: return a",
    "try: len(t)\nexcept TypeError: return {E}\nreturn 0 * t",
    "try: y = 1 / (1 + 2.0 ** (2048 * (t > {q})))\nexcept OverflowError: return 0.25\nreturn y",
    "x = t\nx -= {p}\nx *= 0.25\nreturn x * ({E})",
    "y = {E}\nt -= 0.5\nreturn 0.5 * y + {W}",
    "y = 0\nfor k in ({p}, {q}, {r}): y += t > k\nreturn 0.3 * y * ({E})",
    "y = np.where({W}, 1.0, 0.5)\nx = y\nx *= 0.5\nreturn y * ({E})",
    "y = np.zeros_like(t)\ny[t > {q}] = {c}\nreturn y + ({E})",
    "t = np.asarray(t)\nreturn np.cos(t) * {W}",
    "MEMORY['time'] = t\nreturn ({E}) * (MEMORY['time'] > {p})",
]
FORMS = ["function", "closure", "object", "tuple", "partial", "cached", "dict", "string"]
USES = ["coefficient", "operator", "collapse", "propagator", "product", "envelope", "steady state"]


def filled(template, rng):
    """Return a template with its times, numbers, windows and expressions chosen."""
    while "{" in template:
        p, q, r = sorted(k / 20 for k in rng.sample(range(2, 78), 3))
        choices = {"p": p, "q": q, "r": r, "c": round(rng.uniform(0.1, 1), 3)}
        choices |= dict(zip("WV", rng.sample(WINDOWS, 2), strict=True))
        choices |= dict(zip("EF", rng.sample(EXPRESSIONS, 2), strict=True))
        template = template.format(**choices)
    return template


def generated(rng):
    """Return a function's text, and the function of t and all the VALUES."""
    knots, table = np.arange(9) / 2, np.cos(np.arange(9.0) ** 2)
    scope = {"np": np, "math": math, "scipy": scipy, "KNOTS": knots, "TABLE": table, "MEMORY": {}}
    scope["SPLINE"] = scipy.interpolate.CubicSpline(knots, table)
    scope["LINE"] = scipy.interpolate.interp1d(knots, table)
    text = filled(rng.choice(BODIES + BODIES[:3] * 3), rng)
    exec("def f(t, a, s, n, z, on):\n " + text.replace("\n", "\n "), scope)
    return text, scope["f"]


def in_form(form, text, f):
    """Return `f` as another kind of coefficient. QuTiP takes only plain numbers from objects."""

    class Pulse:
        def __call__(self, t, **args):
            return 1.0 * f(t, **args)

    class Record(collections.namedtuple("Record", "height"), Pulse): ...

    is_expression = text.startswith("return") and not any(
        word in text for word in ("math", "scipy", "TABLE", "SPLINE", "LINE", "abs(", "for k")
    )
    return {
        "function": f,
        "closure": lambda t, **args: f(t, **args),
        "object": Pulse(),
        "tuple": Record(1.0),
        "partial": functools.partial(lambda height, t, **args: height * f(t, **args), 1.0),
        "cached": functools.lru_cache(maxsize=4)(lambda t, **args: 1.0 * f(t, **args)),
        "dict": lambda t, args: f(t, **args),
        "string": text.removeprefix("return ") if is_expression else f,
    }[form]


def at_nodes(f, member):
    """Return single calls at Gauss's nodes, and the weights of those."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    times = (np.arange(CELLS)[:, None] + (nodes + 1) / 2).ravel() * END / CELLS
    values = np.array([float(f(t, **member)) for t in times.tolist()])
    return values, np.tile(weights, CELLS) / 2 * END / CELLS


def solved(use, f, coefficient, args, batch):
    """Return exp(i ∫f dt), or for a collapse operator exp(−∫f² dt / 4), as the package finds it."""
    keywords = {"args": args, "batch": batch}
    if use == "propagator":
        U = dqd.analytic.propagator([-Z, coefficient], END, **keywords)
        return U[..., 0, 0] if batch else U[0, 0]
    if use == "envelope":
        pulse = dqd.Pulse("left", duration=END, envelope=lambda x: f(END * x, **args))
        spins = dqd.solve(dqd.Device(rabi=1), [pulse], [END], "uu").spins[-1]
        return np.trace(((Z - 1j * Y) & qutip.qeye(2)).full() @ spins)
    H, c_ops, e_op = [X / 2, coefficient], [], Z - 1j * Y
    if use == "operator":
        H = lambda t, **args: float(f(t, **args)) * X / 2  # noqa: E731
    elif use == "product":
        everything = {name: values[0] for name, values in VALUES.items()}
        half = qutip.QobjEvo([X, lambda t, **args: 0.25 * f(t, **args)], args=everything)
        H = (half + half.dag()) * qutip.coefficient(np.ones(3), tlist=[0, 1, END], order=1)
    elif use == "collapse":
        H, c_ops, e_op = 0 * Z, [[qutip.sigmam() / 2, coefficient]], UP.proj()
    return dqd.analytic.mesolve(H, UP, [0, END], c_ops, e_ops=e_op, **keywords).expect[0][..., -1]


def outcome(seed, is_batch):
    """Check one generated case, and return a word for what was done with it."""
    rng = random.Random(seed)
    (text, f), form, use = generated(rng), rng.choice(FORMS), rng.choice(USES + USES[:1] * 3)
    args = {name: rng.choice(values) for name, values in VALUES.items()}
    batch, members = None, [args]
    if is_batch:
        use = "coefficient" if use == "envelope" else use
        names = [name for name in VALUES if re.search(rf"\b{name}\b", text)][:2] or ["a"]
        # Some batches are large enough to be traced for each time.
        repeats = 16 if seed % 10 == 9 and use == "coefficient" else 1
        lists = [VALUES[names[0]] * repeats, *[VALUES[name] for name in names[1:]]]
        batch = dict(zip(names, np.ix_(*map(range, map(len, lists))), strict=True))
        batch = {name: np.array(x)[batch[name]] for name, x in zip(names, lists, strict=True)}
        members = [args | dict(zip(names, x, strict=True)) for x in itertools.product(*lists)]
    try:
        with warnings.catch_warnings(action="error"):
            values, weights = map(np.array, zip(*[at_nodes(f, m) for m in members], strict=True))
            assert all(np.isfinite(f(t, **m)) for m in members for t in (0, 0.0, END))
    except Exception:
        return "no function of single numbers"

    coefficient, case = in_form(form, text, f), f"{use}, {form}, {args}, {batch}:\n{text}"
    try:
        if use == "steady state":
            is_constant = not np.ptp(values, axis=1).any()
            H, c_ops = [X / 2, coefficient], [qutip.sigmam()]
            actual = dqd.analytic.steadystate(H, c_ops, e_ops=[Z], args=args, batch=batch)
            assert is_constant, case
            expected = -1 / (1 + 2 * values[:, 0] ** 2)
        else:
            actual = solved(use, f, coefficient, args, batch)
            exponents = -(values**2) / 4 if use == "collapse" else 1j * values
            expected = np.exp((exponents * weights).sum(axis=1))
    except ValueError as error:
        if use == "steady state" and "depends on time" in str(error):
            # It may change only after the end of the integral.
            late = (f(t, **m) != f(0.01, **m) for m in members for t in (0.0, END + 0.01, 9.0, 1e3))
            assert not is_constant or any(late), case
            return "refused, as it depends on time"
        if "reaches no coefficient" not in str(error):
            raise AssertionError(case) from error
        name = str(error).split("'")[1]
        others = [at_nodes(f, member | {name: VALUES[name][0]})[0] for member in members]
        assert np.array_equal(others, values), case
        return "refused, as a parameter is unused"
    # A function in single precision defines its integral only to its own rounding.
    allowed = 1e-6 if "float32" in text else 1e-10
    np.testing.assert_allclose(np.ravel(actual), expected, rtol=0, atol=allowed, err_msg=case)
    return "right"


@pytest.mark.parametrize("is_batch", [False, True])
def test_generated_functions_are_solved_as_single_calls_define_them(is_batch):
    counts = collections.Counter(outcome(seed, is_batch) for seed in range(8 if is_batch else 30))
    assert counts["right"] >= counts.total() / 3


def is_traced(seed):
    """Check a generated function's tape, with no later comparison to mend it, if it has one."""
    rng = random.Random(seed)
    text, f = generated(rng)
    arrays = {name: np.array(rng.choices(values, k=24)) for name, values in VALUES.items()}
    arrays["t"] = np.array([rng.uniform(0, END) for _ in range(24)])
    calls = [{name: array.item(k) for name, array in arrays.items()} for k in range(24)]
    tape = tracing.trace(lambda tracers: f(**tracers), calls[0])
    if tracing.escapes_tracing(f.__code__) or not tape or (values := tape.run(arrays)) is None:
        return False
    for value, call in zip(np.broadcast_to(values, 24), calls, strict=True):
        assert np.isnan(value) or value == pytest.approx(float(f(**call)), abs=1e-13), (text, call)
    return True


def test_a_tape_gives_what_single_calls_give():
    assert sum(map(is_traced, range(400))) > 50


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seeds = range(*map(int, sys.argv[1:]))
    print("tapes", collections.Counter(map(is_traced, range(10 * seeds.start, 10 * seeds.stop))))
    for in_batch in (False, True):
        print(collections.Counter(outcome(seed, in_batch) for seed in seeds))
