"""Cross pieces whose generator is constant: in closed form, with NumPy, or on the kernel."""

import math
from collections.abc import Sequence

import numpy as np

from .._experiment import pauli
from .._experiment.experiment import Experiment
from .._experiment.pauli import ONE, X, Y, Z
from .._experiment.pieces import NEITHER, PerSpin, Pieces
from .._linear import exponential
from .._linear.folding import Folding, flatten_columns
from .._support import progress
from .._support.arrays import Array, Real, joint_shape, nonzero, padded, shape_of, stack, tiles
from . import compiled
from .generator import Generator, Space, generator

#: With fewer members than this, Python's overhead for each piece is more than the arithmetic.
FEW_MEMBERS = 8
# Vectors in one call of `exponential`, measured: enough to hide the call, yet within the cache.
_STACK = 128
# With this many times for each generator of the pair, sharing its powers beats the kernel.
_MANY_TIMES = 32


def cross(
    experiment: Experiment, pieces: Pieces, state: Array, on_kernel: bool, turns: PerSpin = NEITHER
) -> Array:
    """Take `state` (4, 4, ...) through `pieces`, in their frame.

    Before each piece the spins are turned about z by its entry of `turns`.
    """
    if pieces.length == 1 and pieces.idle:
        return idle(experiment, pieces, pauli.turn(state, *turns))
    rates = generator(experiment, pieces)
    space = rates.space
    if pieces.length == 1 and not on_kernel:
        return space.state(_advance(rates, space.vectors(pauli.turn(state, *turns))))

    def members(*values: Real) -> int:
        return math.prod(joint_shape(*[pieces.batch_shape(value) for value in values]))

    generators = members(*rates.rates.values())
    exponentials = members(*rates.rates.values(), rates.time, *turns)
    if on_kernel and (space.size < 16 or exponentials < _MANY_TIMES * generators):
        return space.state(compiled.cross(rates, pieces, turns, space.vectors(state)))
    if pieces.length > 1 and exponentials < FEW_MEMBERS:
        bank = _propagators(rates, pieces)
        return space.state(multiply(space, bank, range(pieces.length), turns, space.vectors(state)))
    for index in progress.each(range(pieces.length)):
        piece = pieces.row(index) if pieces.length > 1 else pieces
        left, right = (pieces.entry(angle, index) for angle in turns)
        state = cross(experiment, piece, state, False, (left, right))
    return state


def idle(experiment: Experiment, piece: Pieces, state: Array) -> Array:
    """Let the spins precess and decay, in closed form."""
    time, decays = piece.duration, experiment.decays
    left, right = (-offset * time if nonzero(offset) else 0.0 for offset in piece.offset)
    state = pauli.turn(state, left, right)
    if not any(nonzero(rate) for decay in decays for rate in decay):
        return state

    shape = joint_shape(state.shape[2:], shape_of(time, *decays[0], *decays[1]))
    out = np.array(np.broadcast_to(state, (4, 4, *shape)))
    # Flips reach the partner's coherences only where the baths are independent.
    partner = slice(ONE, Z + 1) if experiment.uniform else slice(None)
    for k in experiment.spins:
        spin, flips = out.swapaxes(0, k), decays[k].relaxation * time
        spin[Z, partner] *= np.exp(-flips)
        spin[Z, partner] -= np.expm1(-flips) * experiment.sides[k].polarization * spin[ONE, partner]
        if not experiment.uniform:
            spin[Y : X + 1] *= np.exp(-decays[k].dephasing * time)
    if experiment.uniform:
        out[pauli.COHERENT] *= np.exp(-decays[0].dephasing * time)
    return out


def _advance(rates: Generator, vectors: Array) -> Array:
    """Return `vectors` (count, size, ...) after one piece."""
    size, table = rates.space.size, rates.matrices.reshape(len(rates.rates), -1)
    own = shape_of(*rates.rates.values(), rates.norm)
    if not own and (vectors.size == size or not isinstance(rates.time, np.ndarray)):
        # One generator, with one state or one time, needs no folding.
        matrix = np.array([*rates.rates.values()]).dot(table).reshape(size, size)
        if isinstance(rates.time, np.ndarray):
            path = exponential.orbit(matrix, rates.norm, rates.time.ravel(), vectors.reshape(1, -1))
            return path[:, 0].T.reshape(1, size, *padded(rates.time.shape, vectors.ndim - 2))
        if vectors.size == size:
            after = exponential.propagate(matrix, float(rates.norm), rates.time, vectors.ravel())
            return after.reshape(vectors.shape)
        change = exponential.expm1(matrix * rates.time, float(rates.norm * rates.time))
        return vectors + (change.T @ vectors.reshape(len(vectors), size, -1)).reshape(vectors.shape)

    folding = Folding(own, shape_of(rates.time), vectors.shape[2:])
    ndim, (generators, shared, time_count, _) = len(folding.shape), folding.sizes
    weights = folding.fold(stack(list(rates.rates.values()), ndim), 1, Folding.OPERATOR)
    norms = folding.fold(rates.norm, 0, Folding.OPERATOR)
    times = folding.fold(rates.time, 0, Folding.OPERATOR, Folding.SHARED, Folding.TIME)
    rows = flatten_columns(
        folding.fold(vectors, 2, Folding.OPERATOR, Folding.SHARED, Folding.STATE)
    )

    out, outer = [], (generators, shared)
    for members, both in tiles(outer, [(outer, _STACK * 16 // rows[0, 0].size)]):
        matrix = (weights[members] @ table).reshape(-1, 1, size, size)
        norm, time, start = norms[members, None], times[members, both], rows[members, both]
        if time_count == 1 and rows.shape[2] >= size:
            # One time and many vectors: the propagator itself is cheapest.
            change = exponential.expm1(matrix * time[..., None], (norm * time[..., 0]).max())
            out.append(((members, both), (start + start @ change)[:, :, None]))
        else:
            out.append(((members, both), exponential.orbit(matrix, norm, time, start)))
    return folding.unfold(_assemble(outer, out), vectors.shape[:2])


def _assemble(shape: tuple[int, ...], parts: list[tuple[tuple[slice, slice], Array]]) -> Array:
    if len(parts) == 1:
        return parts[0][1]
    whole = np.empty(shape + parts[0][1].shape[2:])
    for tile, values in parts:
        whole[tile] = values
    return whole


def _propagators(rates: Generator, pieces: Pieces) -> Array:
    """Return the propagator of every piece, (pieces, size, size, ...)."""
    angles = stack([rate * rates.time for rate in rates.rates.values()], pieces.ndim + 1)
    exponents = np.tensordot(angles, rates.matrices, (0, 0))
    change = exponential.expm1(exponents, float(np.max(rates.norm * rates.time)))
    bank = np.moveaxis(change + np.eye(rates.space.size), (-2, -1), (1, 2))
    return np.broadcast_to(bank, (pieces.length, *bank.shape[1:]))


def multiply(
    space: Space, bank: Array, order: Sequence[int], turns: PerSpin, vectors: Array
) -> Array:
    """Apply the propagators ``bank[order[i]]`` in turn to `vectors` (count, size, ...).

    `bank` is (kinds, size, size, ...). Before step i, the spins turn about z by entry i of `turns`.
    """
    ndim = bank.ndim - 3
    rows, bank = np.moveaxis(vectors, (0, 1), (-2, -1)), np.moveaxis(bank, (1, 2), (-2, -1))
    product = np.matmul if ndim else np.ndarray.dot
    if not any(nonzero(turns[k]) for k in space.spins):
        for matrix in map(list(np.ascontiguousarray(bank)).__getitem__, order):
            rows = product(rows, matrix)
        return np.moveaxis(rows, (-2, -1), (0, 1))

    # With (x + iy)/√2 and its conjugate in place of y and x, a turn only multiplies by phases.
    basis: Array = np.ones((1, 1))
    phases: Array = np.ones((len(order), *padded((), ndim), 1))
    for k in space.spins:
        factor = np.exp(1j * np.asarray(turns[k]))
        own = np.stack(np.broadcast_arrays(1.0, 1.0, factor, factor.conj()), axis=-1)
        phases = phases[..., :, None] * own[..., None, :]
        basis, phases = np.kron(basis, _CIRCULAR), phases.reshape(*phases.shape[:-2], -1)
    matrices, rows = list(basis.conj().T @ bank @ basis), rows @ basis
    # NumPy is quickest on a plain vector, and in a long train its overhead is all that counts.
    rows, phases = (rows[0], phases) if rows.shape == (1, 16) else (rows, phases[..., None, :])
    for phase, matrix in zip(phases, map(matrices.__getitem__, order), strict=True):
        rows = product(rows * phase, matrix)
    return np.moveaxis((np.atleast_2d(rows) @ basis.conj().T).real, (-2, -1), (0, 1))


_CIRCULAR = np.diag([1 + 0j, 1, 0, 0])
_CIRCULAR[Y, 2:], _CIRCULAR[X, 2:] = np.array([[1j, -1j], [1, 1]]) / math.sqrt(2)
