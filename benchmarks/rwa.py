"""The analytic path against mesolve, scipy.linalg.expm and dynamiqs."""

import importlib.util
from functools import partial

import numpy as np
import qutip
import scipy.sparse.linalg

import qutip_dqd as dqd

from . import four_levels as plain
from .timing import error, race, row

SAMPLE = 40


def two_pulses(**fields):
    """Our side of most rows. Building the device and the steps is part of what is timed."""
    steps = [dqd.Pulse("left", angle=plain.ANGLES[0]), dqd.Pulse("right", angle=plain.ANGLES[1])]
    return dqd.outcomes(dqd.Device(rabi=1.0, **fields), steps)


def protocol():
    device = dqd.Device(
        rabi=1.0, crosstalk=0.05, T1=500, T2=50, T1_channel=100, T2_channel=20, polarization=0.9,
        tunnel_rate=2.0, exit_rate=5.0, travel_time=0.1,
    )  # fmt: skip
    steps, tlist = dqd.turnstile(*plain.ANGLES), np.linspace(0, 6, 1000)
    model = dqd.build(device, steps)
    ready = [qutip.liouvillian(s.H, s.c_ops) for s in model.segments]

    def by_segment(advance):
        rho, out = model.rho0, []
        for index, segment in enumerate(model.segments):
            inside = tlist[(tlist >= segment.start) & (tlist < segment.stop)]
            states = advance(index, rho, np.r_[segment.start, inside, min(segment.stop, tlist[-1])])
            rho, out = states[-1], out + [state.diag().real for state in states[1:-1]]
        return np.array(out)

    def from_operators(index, rho, times):
        segment = model.segments[index]
        return qutip.mesolve(segment.H, rho, times, segment.c_ops, options=plain.OPTIONS).states

    def from_liouvillians(index, rho, times):
        return qutip.mesolve(ready[index], rho, times, options=plain.OPTIONS).states

    def exactly(index, rho, times):
        matrix, vector = ready[index].data_as("csr_matrix"), rho.full().ravel("F")
        vectors = [scipy.sparse.linalg.expm_multiply(matrix * t, vector) for t in times - times[0]]
        return [qutip.Qobj(v.reshape(36, 36).T, dims=rho.dims) for v in vectors]

    reference = by_segment(exactly)
    ours, operators, liouvillians = (
        (run.seconds, error(run.value, reference))
        for run in race(
            lambda: dqd.solve(device, steps, tlist).populations,
            partial(by_segment, from_operators),
            partial(by_segment, from_liouvillians),
        )
    )
    name = "One protocol, 1,000 times, 36 populations"
    row(name, "`mesolve`, ready-made operators", operators, ours, faster=100)
    row("", "`mesolve`, ready-made Liouvillians", liouvillians, ours)


def _dynamiqs(fields):
    """Return dynamiqs at its best: double precision, jit of vmap, and its fastest method."""
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")
    sx, sz = [jnp.array(op.full()) for op in plain.SX], jnp.array(plain.SZ.full())
    jumps = [jnp.array(jump.full()) for jump in plain.JUMPS]

    def one(method, T1, T2, crosstalk, offset):
        rho = jnp.array(plain.SINGLET.full())
        c_ops = [jnp.sqrt(r) * jump for r, jump in zip(plain.rates(T1, T2), jumps, strict=True)]
        for k, angle in enumerate(plain.ANGLES):
            H = (sx[k] + crosstalk * sx[1 - k] - offset * sz) / 2
            result = dq.mesolve(
                H, c_ops, rho, jnp.array([0, angle]), method=method, progress_meter=False
            )
            rho = result.final_state.to_jax()
        return jnp.diag(rho).real

    methods = {
        "Expm": dq.method.Expm(),
        "Tsit5": dq.method.Tsit5(**plain.OPTIONS),
        "Dopri8": dq.method.Dopri8(**plain.OPTIONS),
    }
    arrays = [jnp.array(values) for values in fields.values()]
    compiled = [jax.jit(jax.vmap(partial(one, method))) for method in methods.values()]
    runs = [lambda f=f: np.asarray(f(*arrays)) for f in compiled]
    seconds = [run.seconds for run in race(*runs, rounds=2)]
    return list(methods)[np.argmin(seconds)], runs[np.argmin(seconds)]


def devices():
    count, batch = 100_000, 1000
    fields = plain.random_devices(count)
    few, many = ({name: values[:n] for name, values in fields.items()} for n in (SAMPLE, batch))
    reference = plain.by_expm(**few, expm=plain.long_expm)
    members = list(zip(*few.values(), strict=True))
    ready = [plain.liouvillians(*member) for member in members]

    def on_one_thread():
        with dqd.limits(threads=1):
            return two_pulses(**fields)

    def by_expm():
        # Chunks of 100 stay in the cache and keep BLAS on one thread: three times quicker.
        chunks = [{k: v[i : i + 100] for k, v in many.items()} for i in range(0, batch, 100)]
        return np.concatenate([plain.by_expm(**chunk) for chunk in chunks])

    peers = [
        ("4-level `mesolve` loop", 1000, lambda: [plain.from_operators(*m) for m in members]),
        ("the same, ready-made Liouvillians", None, lambda: list(map(plain.by_mesolve, ready))),
        ("batched `scipy.linalg.expm`, real", 6, by_expm),
        ("ours on one thread", None, on_one_thread),
    ]
    if importlib.util.find_spec("dynamiqs"):
        method, run = _dynamiqs(many)
        peers.insert(2, (f"dynamiqs, `{method}`", 50, run))
    ours, *theirs = (
        (run.seconds / len(run.value), error(run.value[:SAMPLE], reference))
        for run in race(lambda: two_pulses(**fields), *[peer[2] for peer in peers])
    )
    for index, ((name, target, _), result) in enumerate(zip(peers, theirs, strict=True)):
        row("" if index else "100,000 devices, two pulses, per device", name, result, ours, target)
    row("The same on one thread", "batched `scipy.linalg.expm`, real", *theirs[-2:], faster=120)


def angle_map():
    fields = {"T1": 500.0, "T2": 50.0, "crosstalk": 0.05, "offset": 0.1}
    device = dqd.Device(rabi=1.0, tunnel_rate=1e15, exit_rate=1e15, **fields)
    theta = np.linspace(0, np.pi, 1000)
    ours, fill = race(
        lambda: dqd.outcomes(device, dqd.turnstile(theta[:, None], theta)),
        lambda: np.ones((1000, 1000, 4)),
    )
    # Detection this quick leaves no time for flips, so the populations in the dots are the answer.
    i, j = np.random.default_rng(0).integers(1000, size=(2, SAMPLE))
    spread = {name: np.full(SAMPLE, value) for name, value in fields.items()}
    reference = plain.by_expm(**spread, angles=(theta[i], theta[j]), expm=plain.long_expm)
    wrong = error(ours.value[i, j], reference)
    row(
        "1000 × 1000 angle map",
        "`np.ones`",
        (fill.seconds, None),
        (ours.seconds, wrong),
        at_most=10,
    )


def single_call():
    arrays = plain.random_devices(1)
    fields = {name: float(values[0]) for name, values in arrays.items()}
    reference = plain.by_expm(**arrays, expm=plain.long_expm)[0]
    ours, theirs = (
        (run.seconds, error(run.value, reference))
        for run in race(lambda: two_pulses(**fields), lambda: plain.from_operators(**fields))
    )
    row("One unbatched call, `Device` included", "two 4-level `mesolve` calls", theirs, ours, 15)
