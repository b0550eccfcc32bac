"""Systems that QuTiP's users solve every day, against QuTiP at its defaults, on one thread."""

import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import qutip

import qutip_dqd as dqd

from .timing import duration, error, race, row

TIGHT = {"method": "vern9", "atol": 1e-14, "rtol": 1e-13, "nsteps": 10**9}
X, Z, LOWER, UP = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam(), qutip.basis(2, 0)
#: Seconds of calls before the timing, so that the kernel is loaded as it is in a notebook.
WARM_UP = 1.5


class System(NamedTuple):
    H: object
    state: qutip.Qobj
    tlist: np.ndarray
    c_ops: list
    observable: qutip.Qobj

    def evolve(self, module, options=None):
        *arguments, observable = self
        return module.mesolve(*arguments, e_ops=[observable], options=options).expect[0]

    def steady(self, module):
        return module.steadystate(self.H, self.c_ops).full()


def damped_qubit():
    return System(0.5 * X + 0.1 * Z, UP, np.linspace(0, 20, 200), [0.2 * LOWER], Z)


def landau_zener():
    H = [0.4 * X, [Z, lambda t: 0.7 * t]]
    return System(H, UP, np.linspace(-20, 20, 500), [0.1 * LOWER], Z)


def transmon():
    """A Gaussian pulse with its DRAG correction, in nanoseconds."""
    b, number, anharmonicity = qutip.destroy(3), qutip.num(3), -2 * np.pi * 0.25

    def in_phase(t):
        return 0.25 * np.exp(-((t - 12) ** 2) / 50)

    def quadrature(t):
        return (t - 12) / 50 / anharmonicity * in_phase(t)

    static = anharmonicity / 2 * number @ (number - 1)
    H = [static, [(b + b.dag()) / 2, in_phase], [0.5j * (b.dag() - b), quadrature]]
    return System(H, qutip.basis(3), np.linspace(0, 24, 200), [b / 150, number / 90], number)


def pulsed_cavity():
    a, number = qutip.destroy(20), qutip.num(20)
    H = [0.3 * number, [a + a.dag(), lambda t: 0.6 * np.exp(-((t - 5) ** 2) / 4)]]
    return System(H, qutip.basis(20), np.linspace(0, 20, 200), [0.4 * a], number)


def coupler(damped):
    """Two transmons and a third between them, whose frequency is pulsed."""
    left, right, middle = modes = [
        qutip.expand_operator(qutip.destroy(3), [3, 3, 3], k) for k in range(3)
    ]
    hopping = 0.06 * (left + right).dag() @ middle
    static = 0.2 * right.dag() @ right + 1.2 * middle.dag() @ middle + hopping + hopping.dag()
    static -= sum(0.1 * b.dag() ** 2 @ b**2 for b in modes)
    H = [
        2 * np.pi * static,
        [middle.dag() @ middle, lambda t: -5 * np.sin(np.pi * t / 40) ** 2],
        [left + left.dag(), lambda t: 0.05 * np.sin(np.pi * t / 40)],
    ]
    c_ops = [left / 100, right / 100, middle / 50] if damped else []
    state = qutip.basis([3, 3, 3], [1, 1, 0])
    return System(H, state, np.linspace(0, 40, 100), c_ops, left.dag() @ left)


def atom_in_cavity(photons):
    """The Rabi model, with no rotating-wave approximation."""
    a = qutip.destroy(photons) & qutip.qeye(2)
    atom = qutip.qeye(photons) & qutip.destroy(2)
    H = 2 * np.pi * (a.dag() @ a + atom.dag() @ atom + 0.05 * (a + a.dag()) @ (atom + atom.dag()))
    state = qutip.basis([photons, 2], [0, 1])
    return System(H, state, np.linspace(0, 25, 101), [0.07 * a, 0.22 * atom], a.dag() @ a)


def kerr(levels):
    a, number = qutip.destroy(levels), qutip.num(levels)
    H = 0.1 * number + 0.025 * number @ (number - 1) + 2 * (a + a.dag())
    c_ops = [1.1 * a, 0.45 * a.dag()]
    return System(H, qutip.basis(levels), np.linspace(0, 10, 100), c_ops, number)


def ising(spins, damped):
    """A chain in a transverse field."""

    def on_each(operator):
        return [qutip.expand_operator(operator, [2] * spins, k).to("csr") for k in range(spins)]

    z = on_each(Z)
    H = sum(z[k] @ z[k + 1] for k in range(spins - 1)) + 0.7 * sum(on_each(X))
    c_ops = on_each(0.3 * LOWER) if damped else []
    return System(H, qutip.basis([2] * spins, [0] * spins), np.linspace(0, 10, 100), c_ops, z[0])


def long_spline():
    times = np.linspace(0, 200, 50_001)
    return System([X, [Z, np.sin(times) + np.cos(0.37 * times)]], UP, times, [], Z)


def interpolated_operator():
    times = np.linspace(0, 50, 300)
    detuning = 10 * np.cos(np.pi * times / 50)
    return System(lambda t: X + np.interp(t, times, detuning) * Z, UP, times, [], Z)


#: The name of each row, how its system is made, and how many times faster than QuTiP it should be.
EVOLUTIONS = [
    ("A damped qubit", damped_qubit, 3),
    ("A Landau–Zener sweep", landau_zener, 6),
    ("A transmon's DRAG pulse", transmon, 2),
    ("A pulsed cavity of 20 levels", pulsed_cavity, 2),
    ("A tunable coupler, as a ket", lambda: coupler(damped=False), 1.5),
    ("The same, damped", lambda: coupler(damped=True), 3),
    ("An atom in a cavity of 15 levels, no RWA", lambda: atom_in_cavity(15), 6),
    ("A Kerr oscillator of 30 levels", lambda: kerr(30), 4),
    ("The same with 50", lambda: kerr(50), 4),
    ("7 damped spins", lambda: ising(7, damped=True), 4),
    ("A ket of 13 spins", lambda: ising(13, damped=False), 1.5),
    ("A spline of 50,000 samples", long_spline, 1),
    ("A function H(t) that interpolates 300 samples", interpolated_operator, 0.1),
]
STEADY_STATES = [
    ("The steady state of a Kerr oscillator of 30 levels", lambda: kerr(30), 1.5),
    ("The same with 60", lambda: kerr(60), 1),
    ("That of an atom in a cavity of 30 levels", lambda: atom_in_cavity(30), 1),
]


def ordinary_systems():
    with dqd.limits(threads=1):
        for name, make, target in EVOLUTIONS:
            system = make()
            _compare(name, "`mesolve`", system.evolve, system.evolve(qutip, TIGHT), target)
        for name, make, target in STEADY_STATES:
            _compare(name, "`steadystate`", make().steady, None, target)


def _compare(name, baseline, solve, reference, target):
    """Print a row. With no `reference`, our error is the difference from QuTiP's result."""
    began = time.perf_counter()
    while time.perf_counter() - began < WARM_UP:
        solve(dqd.analytic)
    ours, theirs = race(lambda: solve(dqd.analytic), lambda: solve(qutip), rounds=3)
    their_error = None if reference is None else error(theirs.value, reference)
    our_error = error(ours.value, theirs.value if reference is None else reference)
    row(name, baseline, (theirs.seconds, their_error), (ours.seconds, our_error), faster=target)


_LARGE = """
import time, numpy, qutip, qutip_dqd as dqd
from benchmarks.ordinary_systems import ising

def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])

system = ising({spins}, {damped})._replace(tlist=numpy.linspace(0, 2, 21))
before, began = peak(), time.perf_counter()
values = system.evolve({module})
print(time.perf_counter() - began, before, peak(), *values)
"""


def large_systems():
    """Each solver runs once in a fresh process, so our time includes loading the kernel."""
    if sys.platform != "linux":
        print("\nLarge systems: left out, as peak memory is read from Linux's /proc.")
        return
    for name, spins, damped in (("9 damped spins", 9, True), ("A ket of 18 spins", 18, False)):
        runs = []
        for module in ("dqd.analytic", "qutip"):
            script = _LARGE.format(spins=spins, damped=damped, module=module)
            done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
            runs.append([float(word) for word in done.stdout.split()])
        (seconds, before, peak, *values), (their_seconds, _, their_peak, *their_values) = runs
        print(
            f"\n{name}, 262,144 elements, to t = 2: {duration(seconds)} and a peak of "
            f"{peak / 1e6:,.0f} MB, of which Python and the operators take {before / 1e6:,.0f} MB. "
            f"`mesolve` takes {duration(their_seconds)} and {their_peak / 1e6:,.0f} MB, and "
            f"differs by {error(values, their_values):.0e}."
        )
