"""The functions of time that multiply a batch's links in one period."""

import numpy as np

from .._support.arrays import Array
from . import panels, sparse
from .batches import Batch


class Weights:
    """The matrix at a time is Σ weight · (the links with one label).

    Attributes
    ----------
    labels, norms : ndarray
        The labels that occur, from 0, and bounds on the norms of their links.
    first, second : ndarray
        For each label, the two functions whose product is its weight. Function 0 is 1.
    steady, reaches : ndarray
        For each panel of the drive: whether it is constant, and a bound on norm × width.
    """

    def __init__(self, batch: Batch, drive: panels.Panels) -> None:
        self.drive, self.widths = drive, np.diff(drive.edges)
        self.labels = np.flatnonzero(np.bincount(np.append(batch.links.label, 0)))
        self.first, self.second = np.divmod(self.labels, 1 + drive.series.shape[-1])
        self.norms = np.array([batch.norm(batch.links.label == label) for label in self.labels])
        self.steady = np.abs(drive.series[:, 1:]).max(axis=(1, 2)) == 0
        largest = np.abs(self._products(panels.AT_NODES @ drive.series)).max(axis=1)
        self.reaches = 1.05 * largest @ self.norms * self.widths

    def at(self, phases: Array) -> Array:
        """Return the weights (..., labels) at `phases` (...)."""
        return self._products(self.drive.at(phases.ravel()).reshape(*phases.shape, -1))

    def _products(self, signals: Array) -> Array:
        functions = np.concatenate([np.ones_like(signals[..., :1]), signals], axis=-1)
        return functions[..., self.first] * functions[..., self.second]

    def cut(self, counts: Array) -> tuple[Array, Array]:
        """Cut each panel into `counts` equal slices. Return their edges and their panels."""
        panel, number = sparse.ranges(np.zeros(len(counts), int), counts.astype(int))
        starts = self.drive.edges[panel] + self.widths[panel] * (number / counts[panel])
        return np.append(starts, self.drive.edges[-1]), panel
