"""Average any solver over the offsets that vary from run to run.

As a function of one offset, a result holds no frequency above the time τ for which that offset
acts. An even grid with Gaussian weights therefore has a known aliasing error, and is made fine
enough to put its first false revival well beyond τ. Gauss–Hermite nodes serve where fewer of those
meet their own error bound. Three facts keep τ short:

- After a spin's last drive or exchange, its offset only turns it about z. That leaves populations
  alone, and soon averages its coherences to zero.
- A phase gathered over many T2 is damped away.
- Spins that evolve independently are averaged one at a time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import hermite_e

from .._experiment import pauli
from .._experiment.sides import dot_decays
from .._pair.trains import max_members
from .._support import progress
from .._support.arrays import Array, Real, greatest, padded
from .._support.tiling import TILE
from .._timeline.experiment import Experiment

#: Gives the components (m, m, ...) of an experiment, numbered as in `pauli`.
Evaluate: TypeAlias = Callable[[Experiment], Array]

#: More runs than this for each member of a batch are refused.
MAX_RUNS = 5_000_000
# In standard deviations: a Gaussian's transform and its tails are both 2e-8 there.
_MARGIN, _WIDTH = 6.0, 5.6
# A phase that takes this many T2 to gather has a weight of 2e-8.
_LIFETIMES = 18.0


@dataclass(frozen=True)
class _Rule:
    """A quadrature for a standard normal variable; with no `spacing`, Gauss–Hermite."""

    size: int
    spacing: float | None = None

    @classmethod
    def covering(cls, highest: float, undamped: float, least: float) -> "_Rule":
        """Size a rule for frequencies up to `highest`; those past `undamped` are negligible.

        Its error is 3e-8 times `least`.
        """
        margin, width = (math.sqrt(own**2 - 2 * math.log(least)) for own in (_MARGIN, _WIDTH))
        spacing = 2 * math.pi / (min(highest, undamped) + margin)
        even = cls(2 * math.ceil(width / spacing) + 1, spacing)
        for n in range(1, min(even.size, 30) if highest < 10 else 0):
            if highest ** (2 * n) * math.factorial(n) / math.factorial(2 * n) < 3e-8 * least:
                return cls(n)
        return even


@cache
def _nodes(rule: _Rule) -> tuple[Array, Array]:
    nodes: Array
    if rule.spacing is None:
        nodes, weights = hermite_e.hermegauss(rule.size)
    else:
        nodes = (np.arange(rule.size) - rule.size // 2) * rule.spacing
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


class _Horizons(NamedTuple):
    #: When anything but its offset last acts on a spin.
    last_driven: Real
    #: How much of that time its phase survives decay.
    remembered: Real
    #: When its coherences have averaged to nothing.
    dephased: Real


def _horizons(experiment: Experiment, side: int) -> _Horizons:
    timeline = experiment.timeline
    last_uses = set({number: index for index, number in enumerate(timeline.order)}.values())
    last: Real = 0.0
    for index, (step, start, _) in enumerate(timeline):
        if index in last_uses:
            last = np.where(step.steers(side), start + step.duration, last)
    with np.errstate(divide="ignore", over="ignore"):
        decay = dot_decays(experiment.sides, experiment.uniform)[side]
        remembered = np.minimum(last, np.divide(_LIFETIMES, decay))
        fading = np.divide(_MARGIN, experiment.sides[side].spread)
    return _Horizons(last, remembered, last + remembered + fading)


@dataclass(frozen=True)
class StaticAverage:
    """The quadrature for one request."""

    rules: tuple[_Rule, _Rule]
    #: Whether the spins are averaged one at a time.
    spin_by_spin: bool
    #: For how many T2_star the spins stay coherent.
    span: float

    @classmethod
    def plan(cls, experiment: Experiment, coherences: bool, independent: bool) -> "StaticAverage":
        """Size the quadrature.

        `coherences` says whether they are wanted, and `independent` whether the spins are.
        """
        highest, undamped = [0.0, 0.0], [0.0, 0.0]
        for tile in experiment.tiles():
            members = experiment.cut(tile)
            latest = members.end if members.time is None else greatest(members.time)
            for k, side in enumerate(members.sides):
                last_driven, remembered, dephased = _horizons(members, k)
                free = (
                    np.maximum(np.minimum(latest, dephased) - last_driven, 0) if coherences else 0.0
                )
                for bound, span in ((highest, last_driven), (undamped, remembered)):
                    phase = side.spread * np.minimum(span + free, latest)
                    bound[k] = max(bound[k], greatest(phase))
        left, right = map(_Rule.covering, highest, undamped, [experiment.least_trace] * 2)
        return cls((left, right), independent, max(undamped) / math.sqrt(2))

    def refusal(self) -> str | None:
        """Return why the average needs too many runs, if it does."""
        if self.runs <= MAX_RUNS:
            return None
        return (
            f"T2_star needs {self.runs:.2g} runs for each member, over the limit of "
            f"{MAX_RUNS:.0e}: the spins stay coherent for {self.span:.2g} × "
            "T2_star. Shorten the protocol, give a finite T2, or make the spins independent "
            "(decoherence='local', no exchange), which needs far fewer"
        )

    @property
    def runs(self) -> int:
        """How many times each member is solved."""
        sizes = [rule.size for rule in self.rules]
        return sum(sizes) if self.spin_by_spin else math.prod(sizes)

    def _rules_of(self, experiment: Experiment) -> list[_Rule]:
        return [rule if k in experiment.spins else _Rule(1) for k, rule in enumerate(self.rules)]

    def chunks(self, experiment: Experiment, most: int) -> list[range]:
        """Return the numbers of the runs of the spins that evolve, at `most` so many at a time."""
        runs, most = (
            range(math.prod(rule.size for rule in self._rules_of(experiment))),
            max(most, 1),
        )
        return [runs[first : first + most] for first in runs[::most]]

    def ensemble(self, experiment: Experiment, runs: range) -> tuple[Experiment, Array]:
        """Return some `runs` along a new first batch axis, and their weights."""
        (left, left_weights), (right, right_weights) = map(_nodes, self._rules_of(experiment))
        i, j = np.divmod(np.arange(runs.start, runs.stop), len(right))
        return _with_offsets(experiment, left[i], right[j]), left_weights[i] * right_weights[j]

    def __call__(self, evaluate: Evaluate, experiment: Experiment) -> Array:
        """Return the average of `evaluate` over the offsets of the spins that evolve."""
        members = math.prod(experiment.members)
        at_once = min(2 * TILE // math.prod(experiment.shape), max_members(experiment) // members)

        def weighted_sum(runs: range) -> Array:
            ensemble, weights = self.ensemble(experiment, runs)
            values = evaluate(ensemble)
            values = np.broadcast_to(values, values.shape[:2] + ensemble.shape)
            return np.einsum("n,abn...->ab...", weights, values)

        sums = progress.in_parallel(weighted_sum, self.chunks(experiment, at_once))
        mean = next(sums)
        for more in sums:
            mean += more

        time = experiment.end if experiment.time is None else experiment.time
        transverse = np.arange(len(mean)) % 4 >= pauli.Y
        for side in experiment.spins:
            mean.swapaxes(0, side)[transverse] *= time <= _horizons(experiment, side).dephased
        return mean


def _with_offsets(experiment: Experiment, *deviations: Array) -> Experiment:
    """Return the runs with each side's offset so many `deviations` out, along a new first axis."""
    column = (-1, *padded((), len(experiment.shape)))
    left, right = (
        side._replace(offset=side.offset + side.spread * z.reshape(column), T2_star=None)
        if z.any()
        else side._replace(T2_star=None)
        for side, z in zip(experiment.sides, deviations, strict=True)
    )
    shape = (len(deviations[0]), *experiment.shape)
    return replace(experiment, sides=(left, right), state=experiment.state[:, :, None], shape=shape)
