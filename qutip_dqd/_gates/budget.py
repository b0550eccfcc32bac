"""Split a gate's error by its sources, by switching on one of them at a time.

A `device` holds the two spins' parameters, and `steps` are the pulses and waits that act on them.
Their arrays broadcast to one batch. `gate` is the unitary that is meant, or its name. `free_z`
allows the best z rotation of each spin after the steps. `qubit`, "left" or "right", judges that
spin alone, with the other fully mixed and traced out; None judges the pair. `method` names the
solver of the master equation: "analytic", "floquet", "mesolve", or None for the fastest. `rwa` says
whether to make the rotating-wave approximation. The error is 1 minus the average gate fidelity,
which `gate_fidelity` gives from the solved propagator.

A device's T1 is the time of a spin flip, T2 that of a coherence's exponential decay, and T2_star
that of its Gaussian decay by an offset that varies from shot to shot. Its `noise` is None, or a
`Noise` with spectra. Those are on the spins' splittings (`offset`), on the `exchange` and on the
`drive`. A `Pair` holds a value for each spin, and `device.left` and `device.right` read one side of
any field. `plain` makes an array with no axes a float.
"""

from __future__ import annotations

import math

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._experiment.device import Device
from .._experiment.pair import both
from .._experiment.steps import Steps, checked_steps
from .._support import checks, progress
from .._support.arrays import Real, plain
from .fidelity import gate_fidelity


def without_noise(device: Device) -> Device:
    """Return the device with no decay in the dots, and no noise."""
    checks.instance("device", device, Device)
    return device.replace(T1=math.inf, T2=None, T2_star=None, noise=None)


def _with_each_source(device: Device) -> dict[str, Device]:
    """Return, for each source of error that the device has, a device with that one alone."""
    quiet = without_noise(device)
    devices = {}
    for name in ("T1", "T2", "T2_star"):
        times = getattr(device.left, name), getattr(device.right, name)
        if any(time is not None and np.isfinite(time).any() for time in times):
            devices[name] = quiet.replace(**{name: getattr(device, name)})
    if device.noise:
        # Each field of a `Noise` is a spectrum or None, and the offset may be a `Pair` of those.
        silent = device.noise.replace(offset=None, exchange=None, drive=None)
        for name in ("offset", "exchange", "drive"):
            spectrum = getattr(device.noise, name)
            if any(one is not None for one in both(spectrum)):  # on the left or the right
                devices[f"noise.{name}"] = quiet.replace(noise=silent.replace(**{name: spectrum}))
    return devices


def error_budget(
    device: Device,
    steps: Steps,
    gate: str | ArrayLike | qutip.Qobj,
    *,
    free_z: bool = False,
    qubit: str | None = None,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> dict[str, Real]:
    """Return the parts of a gate's infidelity, 1 − `gate_fidelity`, which add up to it.

    Parameters
    ----------
    device, steps, gate, free_z, qubit, method, rwa, progress_bar
        As for `gate_fidelity`.

    Returns
    -------
    dict
        Each value has the batch shape. ``"coherent"`` is the error with all decay and noise off.
        Then comes what each source that the device has adds to that alone: ``"T1"``, ``"T2"``,
        ``"T2_star"``, ``"noise.offset"``, ``"noise.exchange"`` and ``"noise.drive"``. ``"rest"`` is
        what they do only together. It is mostly negative: errors saturate, and the dephasing that
        flips cause counts in both ``"T1"`` and ``"T2"``.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, offset=0.02, T2=500, T2_star=40)
    >>> budget = dqd.error_budget(device, dqd.Pulse("left", angle=np.pi), "x", qubit="left")
    >>> {name: round(error, 4) for name, error in budget.items()}
    {'coherent': 0.0003, 'T2': 0.0021, 'T2_star': 0.0008, 'rest': -0.0}
    """
    steps = checked_steps(steps)
    sources = _with_each_source(device)
    # The whole device comes first, so that all arguments are checked before any work.
    devices = [device, without_noise(device), *sources.values()]
    with progress.watched("error_budget", progress_bar):
        total, coherent, *alone = (
            1 - gate_fidelity(one, steps, gate, free_z=free_z, qubit=qubit, method=method, rwa=rwa)
            for one in progress.each(devices)
        )
    budget = {"coherent": coherent}
    budget |= {name: error - coherent for name, error in zip(sources, alone, strict=True)}
    budget["rest"] = total - sum(budget.values())
    # A part may lack batch axes that only other sources have.
    return {name: plain(error + np.zeros_like(total)) for name, error in budget.items()}
