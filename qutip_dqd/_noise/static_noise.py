"""Quadrature over the static Gaussian offsets that ``T2_star`` stands for.

Each side's offset is σz, with z standard normal and σ = √2 / T2_star (`Side.spread`). The mean of a
result f is Σ wᵢ f(zᵢ), and one node zᵢ for each side makes a run.

As a function of z, a result holds no frequency above the bandwidth B = στ, where τ is the time for
which the offset acts. Two rules then have known errors:

- The trapezoid rule with the spacing h aliases the frequency 2π/h onto zero, as a false revival.
  Its error is exp(−(2π/h − B)² / 2).
- Gauss–Hermite quadrature with n nodes has the error B²ⁿ n! / (2n)!. It needs fewer for a small B.

Three facts keep τ short, and the runs few:

- After a spin's last drive or exchange, its offset only rotates it about z. That leaves populations
  alone, and soon averages its coherences to zero.
- A phase that takes many T2 to gather is damped away.
- Spins that evolve independently are averaged one at a time.

A *member* is one set of parameters in a batch. A *run* is one realisation of the noise. An *offset*
is what adds to a spin's splitting. A schedule holds each *distinct* step once, and its `order`
lists their numbers as they occur. An experiment's `sides` holds the device's numbers for each spin,
and `uniform` says whether all coherences decay at one rate. Its steps stop at `end`, and `time`
holds its output times or is None. Iterating over its timeline gives each step with its start and
its phase.

`greatest` is the maximum over the batch, and an experiment's `cut` gives the members in one of its
`tiles`. A *request* is one call by the user, with its whole batch.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import hermite_e

from .._experiment.sides import dot_decays
from .._support.arrays import Array, Real, greatest
from .._timeline.experiment import Experiment

#: More runs than this for each member of a batch are refused.
MAX_RUNS = 5_000_000
# The error of a mean. The next three constants follow from it.
_TOLERANCE = 3e-8
# A Gaussian's Fourier transform is below the tolerance at this frequency.
_FREQUENCY_MARGIN = 6.0
# Its tails hold less than the tolerance beyond this many standard deviations.
_HALF_WIDTH = 5.6
# A coherence is below the tolerance after this many T2.
_LIFETIMES = 18.0
# From this bandwidth or this size on, Gauss–Hermite needs more nodes than the trapezoid rule.
_HERMITE_MAX_BANDWIDTH, _HERMITE_MAX_SIZE = 10.0, 30


class _NormalRule(NamedTuple):
    """A quadrature rule with `size` nodes for one standard normal variable."""

    size: int
    #: h of the trapezoid rule, or None for Gauss–Hermite.
    spacing: float | None = None


def _smallest_rule(bandwidth: float, damped_bandwidth: float, min_result: float) -> _NormalRule:
    """Return the rule with the fewest nodes whose error is below the tolerance times `min_result`.

    Frequencies between `damped_bandwidth` and `bandwidth` occur, but decay makes them negligible.
    """
    # Both the transform and the tails fall as exp(−x²/2), which must gain the factor `min_result`.
    margin = math.sqrt(_FREQUENCY_MARGIN**2 - 2 * math.log(min_result))
    half_width = math.sqrt(_HALF_WIDTH**2 - 2 * math.log(min_result))
    spacing = 2 * math.pi / (min(bandwidth, damped_bandwidth) + margin)
    trapezoid = _NormalRule(2 * math.ceil(half_width / spacing) + 1, spacing)
    if bandwidth < _HERMITE_MAX_BANDWIDTH:
        for n in range(1, min(trapezoid.size, _HERMITE_MAX_SIZE)):
            hermite_error = bandwidth ** (2 * n) * math.factorial(n) / math.factorial(2 * n)
            if hermite_error < _TOLERANCE * min_result:
                return _NormalRule(n)
    return trapezoid


@cache
def _nodes_and_weights(rule: _NormalRule) -> tuple[Array, Array]:
    """Return a rule's nodes z and its weights, whose sum is 1. Each is (size,)."""
    nodes: Array
    if rule.spacing is None:
        nodes, weights = hermite_e.hermegauss(rule.size)
    else:
        nodes = (np.arange(rule.size) - rule.size // 2) * rule.spacing
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


class Horizons(NamedTuple):
    """The times that bound τ for one spin. Each broadcasts against the batch."""

    #: When anything but its offset last acts on the spin.
    last_driven: Real
    #: For how much of that time its phase survives decay.
    memory: Real
    #: From when on its coherences have averaged to zero.
    dephased: Real


def horizons(experiment: Experiment, side: int, driven_to_the_end: bool = False) -> Horizons:
    """Return the horizons of the spin on `side`, 0 (left) or 1 (right).

    With `driven_to_the_end`, every step counts as one that drives the spin.
    """
    timeline = experiment.timeline
    # Of a step that recurs, only the last use can be the last drive.
    last_uses = set({number: index for index, number in enumerate(timeline.order)}.values())
    last_driven: Real = 0.0
    for index, (step, start, _) in enumerate(timeline):
        if index in last_uses:
            # `steers` says for each member whether a drive, an exchange or a rotation acts.
            is_driven = driven_to_the_end or step.steers(side)
            last_driven = np.where(is_driven, start + step.duration, last_driven)
    with np.errstate(divide="ignore", over="ignore"):
        decay_rate = dot_decays(experiment.sides, experiment.uniform)[side]  # 1/T2
        memory = np.minimum(last_driven, np.divide(_LIFETIMES, decay_rate))
        # A free coherence falls as exp(−(σt)²/2).
        free_decay_time = np.divide(_FREQUENCY_MARGIN, experiment.sides[side].spread)
    # An echo can come as late as `memory` after the last drive.
    return Horizons(last_driven, memory, last_driven + memory + free_decay_time)


@dataclass(frozen=True)
class Quadrature:
    """The product of one rule for each side, for all members of a request."""

    rules: tuple[_NormalRule, _NormalRule]
    #: Whether the spins are averaged one at a time.
    spin_by_spin: bool
    #: For how many T2_star the spins stay coherent.
    coherent_span: float

    @classmethod
    def plan(
        cls,
        experiment: Experiment,
        coherences: bool,
        independent: bool,
        driven_to_the_end: bool = False,
    ) -> Self:
        """Size the rules for the largest bandwidth in the batch.

        `coherences` says whether they are wanted, and `independent` whether the spins are. The
        caller sets a spin's coherences to zero from `Horizons.dephased` on. If it cannot, it asks
        for rules that hold for spins which are `driven_to_the_end`.
        """
        bandwidths, damped_bandwidths = [0.0, 0.0], [0.0, 0.0]  # for each side
        # The batch is taken in boxes, its tiles, to bound the memory.
        for members in map(experiment.cut, experiment.tiles()):
            last_output = members.end if members.time is None else greatest(members.time)
            for k, side in enumerate(members.sides):
                last_driven, memory, dephased = horizons(members, k, driven_to_the_end)
                # Free precession after the last drive matters only to coherences.
                free_time = np.maximum(np.minimum(last_output, dephased) - last_driven, 0)
                for largest, driven_time in (bandwidths, last_driven), (damped_bandwidths, memory):
                    tau = driven_time + free_time if coherences else driven_time
                    bandwidth = side.spread * np.minimum(tau, last_output)
                    largest[k] = max(largest[k], greatest(bandwidth))
        min_result = experiment.least_trace  # 1, or less for the likelihood of a long record
        left, right = map(_smallest_rule, bandwidths, damped_bandwidths, (min_result, min_result))
        # A bandwidth στ is √2 τ/T2_star.
        return cls((left, right), independent, max(damped_bandwidths) / math.sqrt(2))

    @property
    def runs(self) -> int:
        """How many times each member is solved."""
        sizes = [rule.size for rule in self.rules]
        return sum(sizes) if self.spin_by_spin else math.prod(sizes)

    def refusal(self) -> str | None:
        """Return why the average needs too many runs, if it does."""
        if self.runs <= MAX_RUNS:
            return None
        return (
            f"T2_star needs {self.runs:.2g} runs for each member, over the limit of "
            f"{MAX_RUNS:.0e}: the spins stay coherent for {self.coherent_span:.2g} × "
            "T2_star. Shorten the protocol, give a finite T2, or make the spins independent "
            "(decoherence='local', no exchange), which needs far fewer"
        )

    def size(self, spins: tuple[int, ...]) -> int:
        """Return the number of nodes in the product of the rules of the sides in `spins`."""
        return math.prod(self.rules[k].size for k in spins)

    def nodes(self, spins: tuple[int, ...], runs: slice) -> tuple[Array, Array]:
        """Return z (2, runs) and the weights (runs,) of some of those. Any other side has z = 0."""
        rules = [rule if k in spins else _NormalRule(size=1) for k, rule in enumerate(self.rules)]
        (left, left_weights), (right, right_weights) = map(_nodes_and_weights, rules)
        i, j = np.divmod(np.arange(runs.start, runs.stop), len(right))
        return np.array([left[i], right[j]]), left_weights[i] * right_weights[j]
