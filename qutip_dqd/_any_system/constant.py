"""Three routes to v @ exp(matrix · t), each exact to rounding, and the choice among them."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from .._linear import exponential, extended
from .._support import progress
from .._support.arrays import Array
from . import limits
from .batches import Batch

#: Above this product of the norm and the time, doubles could be off by 1e-11.
_STIFF = 3e4
#: The largest such product for `Series`, which takes time in proportion to it.
_LONGEST_SERIES = 3e5
_ONLY = np.zeros(1, int)


class Route(Protocol):
    """A way to solve one batch."""

    #: A rough estimate of the time that it takes.
    seconds: float

    def paths(self, times: Array, vectors: Array) -> Iterator[tuple[slice, Array]]:
        """Take `vectors` (members, columns, size) to rising `times`, which count from the start.

        Yields parts of the times, each with its values (members, times, columns, size).
        """


def parts(count: int, numbers: int, least: int = 1) -> list[slice]:
    """Cut `count` times, of so many `numbers` each, into parts that bound the working memory."""
    length = max(limits.NUMBERS // numbers, least, 1)
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]


def route(batch: Batch, duration: float, count: int, columns: int) -> Route:
    """Return the quickest route for `count` times within `duration`."""
    norm = batch.norm()
    reach = norm * duration
    series = Series(batch, norm, reach, count, columns)
    if batch.size > limits.SUBSET:
        if reach > _LONGEST_SERIES:
            raise limits.too_large(
                f"The fastest rate times the time is {reach:.0e}, which takes matrix exponentials, "
                f"but closed subsets that feed one another have {batch.size:,}"
            )
        return series
    if reach > _STIFF:
        limits.doubt(1e-29 * reach, f"the fastest rate times the time is {reach:.0e}")
        return Stiff(batch, norm, reach, count, columns)
    squaring = Squaring(batch, norm, reach, count, columns)
    return series if series.seconds < squaring.seconds else squaring


def product_seconds(batch: Batch, rows: float) -> float:
    """Return the time to multiply so many rows by each member's matrix."""
    operations = 2 if batch.partners is not None else 8
    return 2e-5 + rows * batch.places.size * (operations * batch.size + 100) / limits.SPEED


class Squaring:
    """Dense matrices, squared until they span the times."""

    def __init__(self, batch: Batch, norm: float, reach: float, count: int, columns: int) -> None:
        self._batch, self._norm = batch, norm
        doublings = math.log2(reach + 2)
        self.seconds = (8 + doublings) * product_seconds(batch, batch.size + count * columns / 8)

    @cached_property
    def _matrix(self) -> Array:
        return self._batch.matrices(_ONLY)[0][0]

    def paths(self, times: Array, vectors: Array) -> Iterator[tuple[slice, Array]]:
        # Each part squares the matrix anew, so it is long enough to be worth that.
        least = self._batch.size // vectors.shape[1]
        for part in progress.each(parts(len(times), max(vectors.size, exponential.TERMS), least)):
            yield part, self._path(times[part], vectors)

    def _path(self, times: Array, vectors: Array) -> Array:
        count = len(times)
        step = (times[-1] - times[0]) / max(count - 1, 1)
        unevenness = np.abs(times - times[0] - step * np.arange(count)).max()
        if count < 8 or unevenness * self._norm > 1e-11:
            return exponential.orbit(self._matrix, self._norm, times, vectors)

        # Even times cost one product each, as every square doubles the number of those known.
        members, columns, size = vectors.shape
        path = np.empty((members, count * columns, size), vectors.dtype)
        if times[0]:
            vectors = exponential.orbit(self._matrix, self._norm, times[:1], vectors)[:, 0]
        path[:, :columns] = vectors
        known, change = columns, exponential.expm1(self._matrix * step, self._norm * step)
        while True:
            earlier = path[:, : min(known, count * columns - known)]
            np.add(earlier, exponential.product(earlier, change), out=path[:, known : 2 * known])
            known *= 2
            if known >= count * columns:
                return path.reshape(members, count, columns, size)
            change = exponential.compose(change, change)


class Stiff(Squaring):
    """The same with twice the digits, since each square doubles the error made before it."""

    def __init__(self, batch: Batch, norm: float, reach: float, count: int, columns: int) -> None:
        super().__init__(batch, norm, reach, count, columns)
        squares = extended.HALVINGS + math.log2(reach)
        self.seconds = squares * product_seconds(batch, 8 * batch.size + count * columns / 2)

    def _path(self, times: Array, vectors: Array) -> Array:
        high, low = (matrix[0] for matrix in self._batch.matrices(_ONLY, exact=True))
        # With a power of two, neither the matrix nor the times are rounded.
        step = 0.5 ** math.frexp(self._norm)[1]
        counts, rests = np.divmod(times, step)
        with progress.untimed():
            path = exponential.orbit(high, self._norm, rests, vectors)
            changes = extended.doubling_changes(extended.Double(high * step, low * step))
            next(changes)
        for power in progress.each(range(1 - extended.HALVINGS, math.frexp(counts[-1])[1])):
            change = next(changes)
            if power >= 0:
                counts, odd = np.divmod(counts, 2)
                if odd.any():
                    path[:, odd == 1] += exponential.times_matrix(path[:, odd == 1], change)
        return path


class Series:
    """The exponential's series, summed on the vectors with the sparse matrix.

    This suits a large matrix over a moderate time, and long chains of small subsets.
    """

    def __init__(self, batch: Batch, norm: float, reach: float, count: int, columns: int) -> None:
        self._batch, self._step = batch, exponential.REACH / (norm + 1e-300)
        numbers = batch.places.size * columns
        product = 1e-5 + 2e-9 * (len(batch.links.value) * columns + numbers)
        self.seconds = 3e-4 + exponential.TERMS * (
            (reach / exponential.REACH + 1) * product + 3e-10 * count * numbers
        )

    def paths(self, times: Array, vectors: Array) -> Iterator[tuple[slice, Array]]:
        members, columns, size = vectors.shape
        _, source, target, value = self._batch.links
        matrix = csr_array((value * self._step, (target, source)), shape=(members * size,) * 2)
        fractions, steps = np.modf(times / self._step)

        terms = np.empty((exponential.TERMS, members * size, columns), vectors.dtype)
        terms[0] = vectors.swapaxes(1, 2).reshape(-1, columns)
        for step in progress.each(range(int(steps[-1]) + 1)):
            for order in range(1, exponential.TERMS):
                np.divide(matrix @ terms[order - 1], order, out=terms[order])
            first, stop = steps.searchsorted([step, step + 1])
            for part in parts(stop - first, max(vectors.size, exponential.TERMS)):
                part = slice(first + part.start, first + part.stop)
                powers = fractions[part, None] ** np.arange(exponential.TERMS)
                path = (powers @ terms.reshape(len(terms), -1)).reshape(-1, members, size, columns)
                yield part, path.transpose(1, 0, 3, 2)
            terms[0] = terms[::-1].sum(axis=0)
