"""What QuTiP's users run all day, on one thread: shaped pulses, sweeps and steady states."""

import importlib.util
import itertools
import time

import numpy as np
import qutip
from scipy.special import expit

import qutip_dqd as dqd

from .timing import error, race, row

TIGHT = {"atol": 1e-14, "rtol": 1e-13, "nsteps": 10**9, "method": "vern9"}
TOLERANCES = {"atol": 1e-10, "rtol": 1e-10, "nsteps": 10**9}
METHODS = ("adams", "dop853", "tsit5", "vern7", "vern9")
#: A loop is timed on this many of its members.
SAMPLE = 20

# A transmon, in nanoseconds.
ANHARMONICITY, DURATION, WIDTH = -2 * np.pi * 0.2, 20.0, 4.0
AMPLITUDE = np.sqrt(np.pi / 2) / WIDTH
B = qutip.destroy(3)
NUMBER, X, Y = B.dag() @ B, (B + B.dag()) / 2, 1j * (B.dag() - B) / 2
STATIC, JUMPS = ANHARMONICITY / 2 * NUMBER @ (NUMBER - 1), [B / np.sqrt(3e4), NUMBER / np.sqrt(2e4)]
TIMES, LEVELS = np.linspace(0, DURATION, 200), [qutip.fock_dm(3, k) for k in range(3)]


def gaussian(t, amplitude, exp=np.exp):
    return amplitude * exp(-((t - DURATION / 2) ** 2) / (2 * WIDTH**2))


def drag(t, amplitude, exp=np.exp):
    return (t - DURATION / 2) / WIDTH**2 / ANHARMONICITY * gaussian(t, amplitude, exp)


def transmon(solve, **keywords):
    H = [STATIC, [X, gaussian], [Y, drag]]
    if "detuning" in keywords.get("args", keywords.get("batch")):
        H.append([NUMBER, lambda t, detuning: detuning])
    return np.array(solve(H, qutip.basis(3), TIMES, JUMPS, e_ops=LEVELS, **keywords).expect)


def _quickest(run, options):
    """Return the options with the integrator that is quickest for `run`."""

    def seconds(method):
        began = time.process_time()
        run(qutip.mesolve, options=options | {"method": method})
        return time.process_time() - began

    seconds(METHODS[0])  # A first call is slower.
    methods = [method for method in METHODS if method in qutip.MESolver.avail_integrators()]
    return options | {"method": min(methods, key=seconds)}


def _once(workload, run, options, **target):
    options = _quickest(run, options)
    ours, theirs = race(
        lambda: run(dqd.analytic.mesolve), lambda: run(qutip.mesolve, options=options), rounds=3
    )
    reference = run(qutip.mesolve, options=options | TIGHT)
    row(
        workload,
        f"`mesolve`, {options['method']} at {options['rtol']:.0e}",
        (theirs.seconds, error(theirs.value, reference)),
        (ours.seconds, error(ours.value, reference)),
        **target,
    )


def pulse_map():
    amplitudes, detunings = AMPLITUDE * np.linspace(0.5, 1.5, 50), np.linspace(-0.1, 0.1, 50)
    batch = {"amplitude": amplitudes[:, None], "detuning": detunings}
    chosen = np.random.default_rng(0).integers(50, size=(2, SAMPLE))
    members = [{"amplitude": amplitudes[i], "detuning": detunings[j]} for i, j in chosen.T]

    def loop(options):
        each = [transmon(qutip.mesolve, args=args, options=options) for args in members]
        return np.stack(each, axis=1)

    options = _quickest(lambda solve, **own: transmon(solve, args=members[0], **own), TOLERANCES)
    peers = [(f"a `mesolve` loop, {options['method']}", 100, lambda: loop(options))]
    if importlib.util.find_spec("dynamiqs"):
        peers.append(("dynamiqs, compiled", 5, _dynamiqs(amplitudes, detunings)))
    ours, *theirs = race(
        lambda: transmon(dqd.analytic.mesolve, batch=batch), *[p[2] for p in peers], rounds=3
    )
    reference = loop(TIGHT)
    for k, ((name, target, _), peer) in enumerate(zip(peers, theirs, strict=True)):
        seconds = peer.seconds * (1 if k else 2500 / SAMPLE)
        row(
            "" if k else "A transmon's DRAG pulse over 50 × 50 amplitudes and detunings",
            name,
            (seconds, error(peer.value[:, *chosen] if k else peer.value, reference)),
            (ours.seconds, error(ours.value[:, *chosen], reference)),
            faster=target,
        )


def _dynamiqs(amplitudes, detunings):
    """Return dynamiqs at its best: double precision, jit of vmap, and its quickest method."""
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")
    static, number, x, y = (jnp.array(op.full()) for op in (STATIC, NUMBER, X, Y))
    jumps, levels = ([jnp.array(op.full()) for op in ops] for ops in (JUMPS, LEVELS))

    def compiled(method):
        def one(amplitude, detuning):
            H = dq.modulated(lambda t: gaussian(t, amplitude, jnp.exp), x)
            H += dq.modulated(lambda t: drag(t, amplitude, jnp.exp), y) + static + detuning * number
            keywords = {"method": method, "progress_meter": False, "save_states": False}
            return dq.mesolve(H, jumps, levels[0], TIMES, exp_ops=levels, **keywords).expects.real

        both = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))
        return lambda: np.moveaxis(np.asarray(both(amplitudes, detunings)), 2, 0)

    runs = [compiled(m(rtol=1e-10, atol=1e-10)) for m in (dq.method.Tsit5, dq.method.Dopri8)]
    return runs[np.argmin([timed.seconds for timed in race(*runs, rounds=1)])]


def driven_cavity():
    a = qutip.destroy(20)
    kerr, number, times = -0.02 * a.dag() ** 2 @ a**2, a.dag() @ a, np.linspace(0, 10, 200)
    close = TOLERANCES | {"atol": 1e-13, "rtol": 1e-12}

    def periodic(solve, **keywords):
        H = [2 * np.pi * number + kerr, [a + a.dag(), lambda t: 0.3 * np.cos(2 * np.pi * t)]]
        hint = {} if keywords else {"period": 1}
        return solve(
            H, qutip.basis(20), times, [0.3 * a], e_ops=[number], **keywords, **hint
        ).expect

    _once("A cavity of 20 levels driven for 10 periods, with `period`", periodic, close)


def held_samples():
    times = np.linspace(0, 300, 3001)
    samples = np.random.default_rng(0).normal(size=len(times))
    H = qutip.QobjEvo([qutip.sigmaz(), [qutip.sigmax(), samples]], tlist=times, order=0)

    def run(solve, **keywords):
        c_ops, e_ops = [0.1 * qutip.sigmam()], [qutip.sigmaz()]
        return solve(H, qutip.basis(2), times, c_ops, e_ops=e_ops, **keywords).expect

    _once("3,000 held samples", run, {"atol": 1e-8, "rtol": 1e-6, "nsteps": 10**9}, faster=1)


def _double_dot():
    """Return H and c_ops of two spinful levels between two leads, and the current's operator."""
    charging, mutual, coupling, zeeman, rate, temperature = 4.0, 1.0, 0.2, 0.3, 0.05, 0.2
    d = [qutip.fdestroy(4, k, dtype="csr") for k in range(4)]  # left ↑, ↓; right ↑, ↓
    n = [mode.dag() @ mode for mode in d]
    hop = d[0].dag() @ d[2] + d[1].dag() @ d[3]
    static = charging * (n[0] @ n[1] + n[2] @ n[3]) + mutual * (n[0] + n[1]) @ (n[2] + n[3])
    static += coupling * (hop + hop.dag()) + zeeman / 2 * (n[1] - n[0] + n[3] - n[2])
    H = [static, [n[0] + n[1], lambda t, left: left], [n[2] + n[3], lambda t, right: right]]

    def fermi(side, extra, sign):
        def root(level, potential):
            return np.sqrt(rate * expit(sign * (potential - level - extra) / temperature))

        return (lambda t, right: root(right, -1.0)) if side else (lambda t, left: root(left, 1.0))

    c_ops = []
    for k, is_second in itertools.product(range(4), (0, 1)):
        leave = d[k] @ (n[k ^ 1] if is_second else 1 - n[k ^ 1])
        extra = charging * is_second + zeeman * (k % 2 - 0.5)
        c_ops += [[leave.dag(), fermi(k // 2, extra, 1)], [leave, fermi(k // 2, extra, -1)]]
    return H, c_ops, 1j * coupling * (hop - hop.dag())


def current_map():
    H, c_ops, current = _double_dot()
    levels = np.linspace(-6, 2, 100)
    chosen = np.random.default_rng(0).integers(100, size=(2, SAMPLE))
    evolving = qutip.QobjEvo(H, args={"left": 0, "right": 0})

    def loop():
        values = []
        for left, right in levels[chosen.T]:
            own = [jump * root(0, right if k > 7 else left) for k, (jump, root) in enumerate(c_ops)]
            state = qutip.steadystate(evolving(0, left=left, right=right), own)
            values.append(qutip.expect(current, state))
        return values

    def whole():
        batch = {"left": levels[:, None], "right": levels}
        return dqd.analytic.steadystate(H, c_ops, e_ops=[current], batch=batch)[*chosen, 0]

    # In QuTiP 5.3, `steadystate` spends most of its time in setting options. This loop has ready
    # terms, and only the 70 elements between states with as many electrons.
    electrons = np.array([k.bit_count() for k in range(16)])
    kept = np.flatnonzero(electrons[:, None] == electrons)
    terms = [qutip.liouvillian(op) for op in (H[0], H[1][0], H[2][0])]
    terms += [qutip.lindblad_dissipator(jump) for jump, _ in c_ops]
    terms = np.array([term.full()[np.ix_(kept, kept)] for term in terms])
    trace, reading, unit = np.eye(16).ravel()[kept], current.full().ravel()[kept], np.eye(70)[0]

    def tuned():
        values = []
        for left, right in levels[chosen.T]:
            rates = [root(0, right if k > 7 else left) ** 2 for k, (_, root) in enumerate(c_ops)]
            matrix = np.tensordot([1, left, right, *rates], terms, 1)
            matrix[0] = trace
            values.append((reading @ np.linalg.solve(matrix, unit)).real)
        return values

    ours, plain, by_hand = race(whole, loop, tuned, rounds=3)
    for workload, name, theirs, target in (
        ("A 100 × 100 map of a double dot's current, 16 states", "`steadystate`", plain, 500),
        ("", "LAPACK on ready-made terms", by_hand, 0),
    ):
        row(
            workload,
            f"a loop of {name}",
            (theirs.seconds * levels.size**2 / SAMPLE, error(theirs.value, plain.value) or None),
            (ours.seconds, error(ours.value, plain.value)),
            faster=target,
        )


def qutip_scripts():
    with dqd.limits(threads=1):
        for workload in (pulse_map, driven_cavity, held_samples, current_map):
            workload()
