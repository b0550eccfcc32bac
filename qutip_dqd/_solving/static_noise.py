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
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.polynomial import hermite_e

from .._experiment import pauli
from .._experiment.experiment import Experiment
from .._experiment.sides import dot_decays, is_noisy
from .._support.arrays import Array, Real, Tile, greatest, joint, nonzero, shape_of

#: Gives the components (m, m, ...) of an experiment, numbered as in `pauli`.
Evaluate: TypeAlias = Callable[[Experiment], Array]
#: Cuts an experiment into tiles, and yields a function of each tile with the tile.
MapTiles: TypeAlias = Callable[[Callable[[Tile], Array], Experiment], Iterable[tuple[Tile, Array]]]

#: More runs than this for each member of a batch are refused.
MOST_RUNS = 5_000_000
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
    def covering(cls, strict: float, damped: float) -> "_Rule":
        """Size a rule for frequencies up to `strict`; those past `damped` are negligible."""
        spacing = 2 * math.pi / (min(strict, damped) + _MARGIN)
        even = cls(2 * math.ceil(_WIDTH / spacing) + 1, spacing)
        for n in range(1, min(even.size, 30) if strict < 10 else 0):
            if strict ** (2 * n) * math.factorial(n) / math.factorial(2 * n) < 3e-8:
                return cls(n)
        return even

    def nodes(self) -> tuple[Array, Array]:
        nodes: Array
        if self.spacing is None:
            nodes, weights = hermite_e.hermegauss(self.size)
        else:
            nodes = (np.arange(self.size) - self.size // 2) * self.spacing
            weights = np.exp(-(nodes**2) / 2)
        return nodes, weights / weights.sum()


def _horizons(experiment: Experiment, side: int) -> tuple[Real, Real, Real]:
    """Return when a spin is last steered, over how long its phase matters, and when it is lost."""
    steered: Real = 0.0
    for segment in experiment.segments:
        acts = (segment.drive[side] != 0) | (segment.exchange != 0)
        steered = np.where(acts, segment.stop, steered)
    with np.errstate(divide="ignore", over="ignore"):
        decay = dot_decays(experiment.sides, experiment.uniform)[side]
        memory = np.minimum(steered, np.divide(_LIFETIMES, decay))
        return steered, memory, steered + memory + np.divide(_MARGIN, experiment.sides[side].spread)


@dataclass(frozen=True)
class Average:
    """The quadrature for one request."""

    rules: tuple[_Rule, _Rule]
    factorised: bool
    #: For how many T2_star the spins stay coherent.
    span: float

    @classmethod
    def plan(cls, experiment: Experiment, coherences: bool, in_flight: bool) -> "Average | None":
        """Size the quadrature, or return None if there is no noise.

        `coherences` says whether they are wanted, and `in_flight` whether the solver that is
        averaged includes transport.
        """
        if not is_noisy(experiment.sides):
            return None
        strict, damped, independent = [0.0, 0.0], [0.0, 0.0], True
        for tile in experiment.tiles(16):
            members = experiment.cut(tile)
            latest = members.end if members.time is None else greatest(members.time)
            independent = independent and _independent(members, in_flight)
            for k, side in enumerate(members.sides):
                steered, memory, lost = _horizons(members, k)
                free = np.maximum(np.minimum(latest, lost) - steered, 0) if coherences else 0.0
                for bound, span in ((strict, steered), (damped, memory)):
                    bound[k] = max(
                        bound[k], greatest(side.spread * np.minimum(span + free, latest))
                    )
        left, right = map(_Rule.covering, strict, damped)
        separately = cls((left, right), True, max(damped) / math.sqrt(2))
        return replace(
            separately, factorised=independent and separately.runs < left.size * right.size
        )

    def require_feasible(self) -> None:
        """Refuse an average that needs too many runs."""
        if self.runs > MOST_RUNS:
            raise ValueError(
                f"T2_star needs {self.runs:.2g} runs for each member, over the limit of "
                f"{MOST_RUNS:.0e}: the spins stay coherent for {self.span:.2g} × "
                "T2_star. Shorten the protocol, give a finite T2, or make the spins independent "
                "(decoherence='local', no exchange), which needs far fewer"
            )

    @property
    def runs(self) -> int:
        """How many times each member is solved."""
        sizes = [rule.size for rule in self.rules]
        return len(pauli.PROBES) * max(sizes) if self.factorised else math.prod(sizes)

    def __call__(self, evaluate: Evaluate, map_tiles: MapTiles, experiment: Experiment) -> Array:
        """Return the average of `evaluate`."""
        (left, left_weights), (right, right_weights) = (rule.nodes() for rule in self.rules)
        if self.factorised:
            size = max(len(left), len(right))
            nodes = np.array([np.pad(x, (0, size - len(x))) for x in (left, right)])
            weights = np.array(
                [np.pad(x, (0, size - len(x))) for x in (left_weights, right_weights)]
            )
            # Both spins start in the same probe, and each one's own map is read from its marginal.
            probes = np.einsum("ap,bp->abp", pauli.PROBES, pauli.PROBES)
            probes = probes.reshape(4, 4, 4, *[1] * len(experiment.shape))
            probing = replace(experiment, state=probes, shape=(4, *experiment.shape))
            sums = _weighted_sums(evaluate, map_tiles, probing, nodes, weights)
            marginals = sums[0][:, ::4].sum(axis=1), sums[1][::4].sum(axis=0)
            maps = [np.einsum("ap...,pi->ai...", m, np.linalg.inv(pauli.PROBES)) for m in marginals]
            mean = pauli.per_spin(maps[0], maps[1], experiment.state)
        else:
            nodes = np.array(np.meshgrid(left, right, indexing="ij")).reshape(2, -1)
            weights = np.outer(left_weights, right_weights).reshape(1, -1)
            mean = _weighted_sums(evaluate, map_tiles, experiment, nodes, weights)[0]

        time = experiment.end if experiment.time is None else experiment.time
        transverse = np.arange(len(mean)) % 4 >= pauli.Y
        for side in (0, 1):
            mean.swapaxes(0, side)[transverse] *= time <= _horizons(experiment, side)[2]
        return mean


def _independent(experiment: Experiment, in_flight: bool) -> bool:
    if any(nonzero(step.exchange) for step in experiment.steps):
        return False
    # The uniform model ties the spins together through Γ, and through detection.
    tied = nonzero(dot_decays(experiment.sides, True)[0]) or (in_flight and experiment.released)
    return not (experiment.uniform and tied)


def _weighted_sums(
    evaluate: Evaluate, map_tiles: MapTiles, experiment: Experiment, nodes: Array, weights: Array
) -> Array:
    """Sum `evaluate` over `nodes` (2, n), once for each row of `weights` (rows, n)."""
    column = (-1, *[1] * len(experiment.shape))
    ensemble = replace(
        experiment, state=experiment.state[:, :, None], shape=(nodes.shape[1], *experiment.shape)
    )
    # Offsets are formed one tile at a time. This stand-in tells the tiling which axes they have.
    first, second = ensemble.sides
    varying = joint(nodes[0].reshape(column).shape, shape_of(second.offset))
    outline = replace(
        ensemble, sides=(first, second._replace(offset=np.broadcast_to(0.0, varying)))
    )

    def partial_sum(tile: Tile) -> Array:
        members = ensemble.cut(tile)
        left, right = (
            side._replace(
                offset=side.offset + side.spread * z[tile[0]].reshape(column), T2_star=None
            )
            for side, z in zip(members.sides, nodes, strict=True)
        )
        values = evaluate(replace(members, sides=(left, right)))
        values = np.broadcast_to(values, values.shape[:2] + members.shape)
        return np.einsum("rn,abn...->rab...", weights[:, tile[0]], values)

    total = None
    for tile, value in map_tiles(partial_sum, outline):
        if total is None:
            total = np.zeros(value.shape[:3] + experiment.shape)
        total[(slice(None),) * 3 + tile[1:]] += value
    assert total is not None
    return total
