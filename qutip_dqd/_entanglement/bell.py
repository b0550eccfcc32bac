"""Bell tests and an entanglement witness, as the device would measure them.

A *setting* is one pulse on each spin before both are read. Its *correlation* is

    E = P(↑↑) − P(↑↓) − P(↓↑) + P(↓↓).

With two angles a, a' on the left and b, b' on the right, the Clauser–Horne–Shimony–Holt value is

    S = |E(a, b) + E(a, b') + E(a', b) − E(a', b')|.

In shapes, (...) is the batch. `options` are passed on to `outcomes`, which gives the four P.

A `device` holds the two spins' parameters, whose arrays broadcast to one batch. `state` is the
pair's initial state, by default the singlet. `method` names the solver of the master equation:
"analytic", "floquet", "mesolve", or None for the fastest. `rwa` says whether to make the
rotating-wave approximation. A `Pulse` rotates one spin by its `angle`, about the axis in the xy
plane that has the azimuth `phase`. A `Release` is a last step that lets the electrons leave their
dots for the detectors. It needs the device's `tunnel_rate`. *Crosstalk* is the share of a drive
that reaches the other spin, and `residual_exchange` an exchange that never switches off. `plain`
makes an array with no axes a float.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._experiment import pauli
from .._experiment.device import Device
from .._experiment.states import StateLike
from .._experiment.steps import Pulse, Release, Step
from .._solving.solver import outcomes
from .._support import checks, progress
from .._support.arrays import Array, Real, plain, shape_of
from . import separable

#: The angles at which the singlet reaches 2√2.
_LEFT, _RIGHT = (0.0, math.pi / 2), (math.pi / 4, -math.pi / 4)
#: The signs of ↑↑, ↑↓, ↓↑ and ↓↓ in E.
_PARITY = np.array([1.0, -1, -1, 1])
#: The signs of the correlations in S, by the left and the right angle.
_SIGNS = np.array([[1.0, 1], [1, -1]])
#: The angle and the phase of the pulses that rotate +x, +y and +z to +z.
_WITNESS_PULSES = (math.pi / 2, -math.pi / 2), (math.pi / 2, 0.0), (0.0, 0.0)


def _correlation(
    device: Device, left: Pulse, right: Pulse, state: StateLike, **options: Any
) -> Array:
    """Return E (...): pulse left, pulse right, and release if the device has a tunnel rate."""
    checks.instance("device", device, Device)
    steps: list[Step] = [left, right] if device.tunnel_rate is None else [left, right, Release()]
    return outcomes(device, steps, state, **options) @ _PARITY


def _checked_pulses(device: Device, left: Any, right: Any) -> tuple[list[list[Pulse]], int]:
    """Return the left and the right side's two pulses, and the number of batch axes."""
    checks.instance("device", device, Device)
    pulses, shapes = [], {"device": device.shape}
    for side, angles in (("left", left), ("right", right)):
        has_length = isinstance(angles, tuple | list) or np.ndim(angles) > 0
        if not has_length or len(angles) != 2:
            raise ValueError(
                f"{side} must be two angles, each a number or an array, got {checks.brief(angles)}"
            )
        checked = [checks.real(f"{side}[{i}]", x, checks.ANGLE) for i, x in enumerate(angles)]
        shapes |= {f"{side}[{i}]": shape_of(checked[i]) for i in (0, 1)}
        pulses.append([Pulse(side, angle=angle) for angle in checked])
    return pulses, len(checks.common_shape(shapes))


def _signed_chsh(
    device: Device, pulses: list[list[Pulse]], state: StateLike, **options: Any
) -> Any:
    """Return S (...) before its absolute value is taken."""
    left, right = pulses
    return sum(
        _SIGNS[i, j] * _correlation(device, left[i], right[j], state, **options)
        for i, j in progress.each(list(np.ndindex(2, 2)))
    )


def chsh(
    device: Device,
    left: Sequence[ArrayLike] = _LEFT,
    right: Sequence[ArrayLike] = _RIGHT,
    state: StateLike = None,
    *,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> Real:
    """Return the CHSH value abs(E(a, b) + E(a, b') + E(a', b) − E(a', b')).

    Each setting pulses left, then right, and then releases if the device has a ``tunnel_rate``.
    With crosstalk or a ``residual_exchange``, the setting on one side reaches the other spin, and
    an unentangled state can pass 2: compare with `classical_bound`.

    Parameters
    ----------
    device, state, method, rwa, progress_bar
        As for `outcomes`.
    left, right
        The angles (a, a') and (b, b'), in radians. Each angle may be an array.

    Returns
    -------
    float or ndarray
        With the batch shape.

    Examples
    --------
    >>> dqd.chsh(dqd.Device(rabi=1, crosstalk=[0, 0.1])).round(6)
    array([2.828427, 2.803716])
    """
    pulses, _ = _checked_pulses(device, left, right)
    with progress.watched("chsh", progress_bar):
        return plain(abs(_signed_chsh(device, pulses, state, method=method, rwa=rwa)))


def classical_bound(
    device: Device,
    left: Sequence[ArrayLike] = _LEFT,
    right: Sequence[ArrayLike] = _RIGHT,
    *,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> Real:
    """Return the largest `chsh` of an unentangled state, on this device and with these angles.

    A measured value above it shows entanglement, given that the device is as described. That is
    why it can be below 2, which bounds every local model whatever the measurements are.

    Parameters
    ----------
    device, left, right, method, rwa, progress_bar
        As for `chsh`.

    Examples
    --------
    >>> round(dqd.classical_bound(dqd.Device(rabi=1)), 9)  # √2
    1.414213562
    """
    pulses, batch_ndim = _checked_pulses(device, left, right)
    # The signed S is linear in the state, so 16 product states ρ[p, q] fix it for all. The state
    # with r[a, b] = ⟨σa ⊗ σb⟩ is Σ expansion[p, q, a, b] r[a, b] ρ[p, q].
    product_states, expansion = pauli.product_states()
    states = product_states.reshape(4, 4, *[1] * batch_ndim, 4, 4)  # p and q lead the batch axes
    with progress.watched("classical_bound", progress_bar):
        signed = _signed_chsh(device, pulses, states, method=method, rwa=rwa)  # (p, q, ...)
    weights = np.einsum("pq...,pqab->...ab", signed, expansion)  # S = Σ weights[a, b] r[a, b]
    # The largest value of that sum over unentangled states, for S and for −S.
    for_both_signs = separable.largest_value(np.array([weights, -weights]))  # (2, ...)
    return plain(for_both_signs.max(axis=0))


def witness(
    device: Device,
    state: StateLike = None,
    *,
    method: str | None = None,
    rwa: bool = True,
    progress_bar: progress.Bar = None,
) -> Real:
    """Return (1 + ⟨xx⟩ + ⟨yy⟩ + ⟨zz⟩)/4, as measured with three settings of the two pulses.

    It is −1/2 for the singlet, and with ideal pulses never negative for an unentangled state. The
    settings rotate +x and then +y to +z with π/2 pulses; zz needs none. Each is run as in
    `chsh`, so crosstalk or a ``residual_exchange`` can make it negative for an unentangled state.

    Parameters
    ----------
    device, state, method, rwa, progress_bar
        As for `outcomes`.

    Returns
    -------
    float or ndarray
        With the batch shape.

    Examples
    --------
    >>> round(dqd.witness(dqd.Device(rabi=1)), 12)
    -0.5
    """
    total: Real = 1.0
    with progress.watched("witness", progress_bar):
        for angle, phase in progress.each(_WITNESS_PULSES):
            left, right = (Pulse(side, angle=angle, phase=phase) for side in ("left", "right"))
            total = total + _correlation(device, left, right, state, method=method, rwa=rwa)
    return plain(total / 4)


def chsh_from_counts(counts: ArrayLike) -> tuple[Real, Real]:
    """Return the CHSH value and its standard error, from measured or sampled counts.

    Parameters
    ----------
    counts
        (..., 2, 2, 4): the left setting, the right setting, and the counts of ↑↑, ↑↓, ↓↑ and ↓↓.
        Four rows (4, 4) in the order (a, b), (a, b'), (a', b), (a', b') are accepted too.

    Returns
    -------
    value, error : float or ndarray
        Shape (...). The four settings are independent, each with the variance (1 − E²)/shots.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, tunnel_rate=1, exit_rate=1)
    >>> steps = dqd.turnstile([[0], [np.pi / 2]], [np.pi / 4, -np.pi / 4])
    >>> value, error = dqd.chsh_from_counts(dqd.sample(device, steps, 10_000, seed=1).counts)
    >>> round(error, 3), abs(value - 8**0.5) < 3 * error
    (0.014, True)
    """
    table = checks.real_array("counts", counts, checks.FACTOR)  # numbers ≥ 0 with no unit
    table = table.reshape(2, 2, 4) if table.shape == (4, 4) else table
    if table.shape[-3:] != (2, 2, 4):
        raise ValueError(f"counts must have shape (..., 2, 2, 4) or (4, 4), got {table.shape}")
    if (table % 1).any():
        raise ValueError(f"counts must be whole numbers of shots, got {table[table % 1 > 0][0]}")
    shots = table.sum(axis=-1)
    if not shots.all():
        raise ValueError("counts must hold at least one shot for each setting, got one with none")
    correlations = table @ _PARITY / shots  # (..., 2, 2)
    value = np.abs((correlations * _SIGNS).sum(axis=(-2, -1)))
    variance = ((1 - correlations**2) / shots).sum(axis=(-2, -1))
    return plain(value), plain(np.sqrt(variance))
