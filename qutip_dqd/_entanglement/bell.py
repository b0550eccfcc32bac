"""Bell tests and an entanglement witness, as the device would measure them."""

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

_LEFT, _RIGHT = (0.0, math.pi / 2), (math.pi / 4, -math.pi / 4)
_PARITY = np.array([1.0, -1, -1, 1])
_SIGNS = np.array([[1.0, 1], [1, -1]])


def _correlation(device: Device, left: Pulse, right: Pulse, state: StateLike, **how: Any) -> Array:
    """Return E: pulse left, pulse right, and release if the device has a tunnel rate."""
    checks.instance("device", device, Device)
    steps: list[Step] = [left, right] if device.tunnel_rate is None else [left, right, Release()]
    return outcomes(device, steps, state, **how) @ _PARITY


def _settings(device: Device, left: Any, right: Any) -> tuple[list[list[Pulse]], int]:
    """Return each side's two pulses, and the number of batch axes."""
    checks.instance("device", device, Device)
    pulses, shapes = [], {"device": device.shape}
    for name, angles in (("left", left), ("right", right)):
        sized = isinstance(angles, tuple | list) or np.ndim(angles) > 0
        if not sized or len(angles) != 2:
            raise ValueError(
                f"{name} must be two angles, each a number or an array, got {checks.brief(angles)}"
            )
        numbers = {f"{name}[{i}]": angle for i, angle in enumerate(angles)}
        numbers = {key: checks.real(key, angle, checks.ANGLE) for key, angle in numbers.items()}
        shapes |= {key: shape_of(angle) for key, angle in numbers.items()}
        pulses.append([Pulse(name, angle=angle) for angle in numbers.values()])
    return pulses, len(checks.common_shape(shapes))


def _signed_chsh(device: Device, pulses: list[list[Pulse]], state: StateLike, **how: Any) -> Any:
    return sum(
        _SIGNS[i, j] * _correlation(device, pulses[0][i], pulses[1][j], state, **how)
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
    With crosstalk, an unentangled state can pass 2: compare with `classical_bound`.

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
    pulses, _ = _settings(device, left, right)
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
    pulses, ndim = _settings(device, left, right)
    # The signed value is linear in the state, so sixteen product states fix it for all.
    products, shares = pauli.product_states()
    with progress.watched("classical_bound", progress_bar):
        values = _signed_chsh(
            device, pulses, products.reshape(4, 4, *[1] * ndim, 4, 4), method=method, rwa=rwa
        )
    weights = np.einsum("pq...,pqab->...ab", values, shares)
    return plain(separable.largest_value(np.array([weights, -weights])).max(axis=0))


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
    settings turn +x and then +y to +z with π/2 pulses; zz needs none. Each is run as in `chsh`.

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
    settings = (math.pi / 2, -math.pi / 2), (math.pi / 2, 0.0), (0.0, 0.0)
    with progress.watched("witness", progress_bar):
        for angle, phase in progress.each(settings):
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
    table = checks.real_array("counts", counts, checks.FACTOR)
    table = table.reshape(2, 2, 4) if table.shape == (4, 4) else table
    if table.shape[-3:] != (2, 2, 4):
        raise ValueError(f"counts must have shape (..., 2, 2, 4) or (4, 4), got {table.shape}")
    if (table % 1).any():
        raise ValueError(f"counts must be whole numbers of shots, got {table[table % 1 > 0][0]}")
    shots = table.sum(axis=-1)
    if not shots.all():
        raise ValueError("counts must hold at least one shot for each setting, got one with none")
    correlations = table @ _PARITY / shots
    value = np.abs((correlations * _SIGNS).sum(axis=(-2, -1)))
    return plain(value), plain(np.sqrt(((1 - correlations**2) / shots).sum(axis=(-2, -1))))
