"""Hand the runs of an ensemble to a solver, as pieces with noise.

An output inside a slice ends that slice early, with moments of its own. After the last slice the
offsets only turn the spins about z. The part of that turn which the earlier noise predicts is
applied run by run, and the rest is Gaussian dephasing.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._experiment import pauli
from .._experiment.noise import OFFSETS
from .._pair import compiled
from .._support import progress
from .._support.arrays import Array
from .closed_form import Propagate
from .ensemble import Ensemble
from .slices import NoiseSlices, by_piece, members_of, perturbed

# Slices, or outputs, times members and runs in one call of a solver.
_AT_ONCE = 2**17


def _means(
    slices: NoiseSlices, moments: dict[Any, Array], slopes: Array
) -> tuple[NoiseSlices, Array, dict[str, Array]]:
    """Return the parts of `slices`, the slice of each, and each source's mean (parts, M, runs).

    `moments` holds (M, n, 2, channels, runs) for each process, under the names of its channels.
    `slopes` (n, M) is the share of s that counts.
    """
    counts = np.where(slopes.any(axis=1), 2, 1)
    parts, parents = slices.divided(counts), np.repeat(np.arange(len(slices)), counts)
    shares = 1 / counts[parents, None], (2 * parts.places - 1)[:, None] * slopes[parents]
    # The mean over a shorter time than this could overflow, and has no effect.
    on_m, on_s = ((share / np.maximum(parts.durations, 1e-100))[..., None] for share in shares)
    means = {}
    for names, values in moments.items():
        for name, (m, s) in zip(names, values.transpose(3, 2, 1, 0, 4), strict=True):
            means[name] = m[parents] * on_m + s[parents] * on_s
    return parts, parents, means


class DrawnRuns:
    """Some runs of an ensemble."""

    def __init__(
        self, propagate: Propagate, ensemble: Ensemble, members: Array, normals: Array
    ) -> None:
        """`normals` are (members, numbers, runs)."""
        self._propagate, self._ensemble, self._members = propagate, ensemble, members
        self._experiment = members_of(ensemble.experiment, members)
        self._slices = ensemble.slices.of_members(members)
        self._drawn = ensemble.draw(normals, members)
        work = len(members) * normals.shape[-1] * (len(self._slices) + len(ensemble.owners))
        self._experiment = compiled.with_engine(self._experiment, work / 2, repeatable=True)
        self._most = max(_AT_ONCE // (len(members) * normals.shape[-1]), 1)

    def states(self, state: Array, outputs: Array) -> Iterator[tuple[Array, Array]]:
        """Take `state` to the rising `outputs`, and yield the result for some of them at a time.

        It is (4, 4, S, columns, runs), where a column is a member or else an output. It comes with
        the covariance (columns, 2, 2) of the turns that have not been drawn.
        """
        stops, done = np.unique(self._ensemble.owners[outputs]), 0
        work = np.diff(stops, prepend=-1) / (stops[-1] + 1)
        for stop in progress.weighted(zip(work, stops, strict=True)):
            for first in progress.each(range(done, stop, self._most)):
                rows = slice(first, min(first + self._most, stop))
                moments = {names: draw.moments[:, rows] for names, draw in self._drawn.items()}
                state = self._through(self._slices[rows], rows, moments, state)
            own, done = outputs[self._ensemble.owners[outputs] == stop], stop
            most = max(self._most // (4 * state.shape[2]), 1)
            for first in range(0, len(own), most):
                yield self._to_outputs(state, stop, own[first : first + most])
                progress.check()

    def _through(
        self, slices: NoiseSlices, rows: slice, moments: dict[Any, Array], state: Array
    ) -> Array:
        parts, parents, means = _means(slices, moments, self._ensemble.slopes[rows, self._members])
        gains = self._ensemble.gains[rows][parents][..., self._members, None]
        for where, table in parts.tables():
            noise = {name: by_piece(own[where]) for name, own in means.items()}
            noisy = perturbed(table, noise, [by_piece(gains[where, k]) for k in (0, 1)])
            state = self._propagate(self._experiment, noisy, state)
        return state

    def _to_outputs(self, state: Array, index: int, outputs: Array) -> tuple[Array, Array]:
        """Take `state` from the start of a slice to some `outputs` in it."""
        elapsed = self._ensemble.elapsed[self._members][:, outputs]
        left_open = np.zeros((elapsed.size, 2, 2))
        if not elapsed.any():
            return state, left_open
        within = outputs - self._ensemble.owners.searchsorted(index)
        is_free = index == len(self._slices)
        found = {
            k: own.partial(index, within, elapsed, not is_free) for k, own in self._drawn.items()
        }
        if not is_free:
            rows = slice(index, index + 1)
            moments = {names: values[:, None] for names, (values, _) in found.items()}
            early = replace(self._slices[rows], durations=elapsed)
            return self._through(early, rows, moments, state), left_open

        angles = [-side.offset * elapsed.reshape(-1, 1) for side in self._experiment.sides]
        for names, (predicted, surprise) in found.items():
            sides = [OFFSETS.index(name) for name in names if name in OFFSETS]
            for a, side in enumerate(sides):
                angles[side] = angles[side] - predicted[:, 0, a]
                left_open[:, side, sides] = surprise[:, a, : len(sides)]
        return pauli.rotate(state, *angles), left_open
