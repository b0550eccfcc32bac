"""The route through a periodic stretch: solve one period, and then take its powers."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._linear import exponential
from .._support import progress
from .._support.arrays import Array
from . import limits, panels
from .batches import Batch
from .constant import parts, product_seconds
from .period_series import PeriodSeries
from .period_slices import PeriodSlices
from .weights import Weights


class Driven:
    """A `Route` for links that are multiplied by periodic functions of time."""

    def __init__(
        self, batch: Batch, drive: panels.Panels, duration: float, count: int, columns: int
    ) -> None:
        self._period = float(drive.edges[-1])
        repeats = duration > self._period
        weights = Weights(batch, drive)
        if weights.reaches[~weights.steady].sum() > limits.SLICES:
            raise ValueError(
                f"The fastest rate times the period is {weights.reaches.sum():.2g}, over the limit "
                f"of {limits.SLICES:,} for a drive that varies smoothly. Leave out what is that "
                "fast, or use qutip.mesolve with options={'method': 'bdf'}"
            )
        limits.doubt(
            2e-17 * (weights.reaches.sum() + 2 * math.pi) * duration / self._period,
            f"each of the {duration / self._period:.0e} periods adds its rounding",
        )
        solvers: list[PeriodSlices | PeriodSeries] = [
            PeriodSlices(batch, weights, repeats),
            PeriodSeries(batch, weights, batch.size if repeats else columns, repeats),
        ]
        self._solver = min(solvers, key=lambda solver: solver.seconds)
        squares = math.log2(duration / self._period)
        powers = squares * product_seconds(batch, batch.size + count * columns)
        self.seconds = self._solver.seconds + powers

    @cached_property
    def _whole(self) -> Array:
        return self._solver.whole()

    def paths(self, times: Array, vectors: Array) -> Iterator[tuple[slice, Array]]:
        # Times in (0, period] need no whole period, so a stretch of only one is solved once.
        periods, phases = np.divmod(times, self._period)
        ends = (phases == 0) & (periods > 0)
        periods, phases = periods - ends, np.where(ends, self._period, phases)
        # Each part may solve the period anew, so the parts are long.
        cuts = parts(len(times), vectors.size // 4 + 4)
        jobs: list[slice | None] = [None, *cuts] if periods[-1] else [*cuts]
        for part in progress.each(jobs):
            if part is None:
                whole = self._whole
                continue
            path = vectors[:, None]
            if periods[-1]:
                path = np.repeat(path, part.stop - part.start, axis=1)
                with progress.untimed():
                    path = exponential.apply_powers(whole, periods[part], path)
            yield part, self._solver.within(phases[part], path)
