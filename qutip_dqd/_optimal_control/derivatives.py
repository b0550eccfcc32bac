"""The pair's propagator, and its derivatives by the held samples of its steps, as in GRAPE.

A *control* is the samples of one pulse or wait. Each sample is held for one or more *pieces*. The
adjoint method gives the derivative of each piece in any *direction* in which its generator may
change. The generator is linear in the sample. So if all samples of a control are *nudged* by one
amount, the change of each piece is the direction of the sample that is held there.

Propagators are Pauli transfer matrices, of the size 16 for the pair or 4 for one spin. The batch
has a first axis for the runs of a noise, and then the axes ``...`` of the members. A *table* holds
some pieces as the weights of fixed matrices.

A step has *parts*, the pulses and waits that start together. A *member* is one index of the batch,
and a *run* one draw of the noise.

A pulse's samples are its complex envelope I + iQ, and a wait's multiply its exchange. Each is held
for an equal share of the duration. A piece is the time between two switches, and a *slice* a part
of one in which the noise is constant. Iterating over an experiment's `timeline` gives each step
with its start and the phase of its drive. A schedule's `phases` holds those phases.
`Adjoint.backwards` gives the *slopes*: the derivative of the weighted sum by each piece, along each
direction.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._experiment.envelopes import Envelope
from .._linear.adjoint import Adjoint
from .._pair.tables import tables_of, terms_of
from .._support.arrays import Array, Real
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from .._timeline.resolved_steps import ResolvedStep
from .._timeline.schedule import Schedule

#: Cuts one step's pieces into slices and adds noise, given how many pieces came before them.
AddNoise: TypeAlias = Callable[[Pieces, int], Pieces]

# Stands in for a sample of zero, whose term would be dropped. It has no other effect.
_NEAR_ZERO = 1e-30
# A nudge is this many times the largest sample. So the difference keeps its digits, and no nudged
# sample is zero.
_NUDGE = 1.5


class Control(NamedTuple):
    """Where some samples are: in which of the timed steps, and in which of its parts."""

    step: int
    part: int


def with_samples(experiment: Experiment, samples: dict[Control, Array]) -> Experiment:
    """Return the experiment with these `samples`, each of which is a piece with all its terms.

    In a schedule, step i is ``distinct[order[i]]``. A step with a control becomes a distinct one.
    """
    distinct, order = list(experiment.schedule.distinct), list(experiment.schedule.order)
    for (step, part), values in samples.items():
        # With no merging, equal neighbours stay separate pieces. `real=False` allows complex
        # samples.
        held = Envelope(np.where(values == 0, _NEAR_ZERO, values), real=False, merge=False)
        parts = list(distinct[order[step]].parts)
        parts[part] = parts[part]._replace(envelope=held)
        distinct.append(distinct[order[step]]._replace(parts=tuple(parts)))
        order[step] = len(distinct) - 1
    # Keep only the distinct steps that are still used, in the order of their first use.
    new_number = {old: new for new, old in enumerate(dict.fromkeys(order))}
    kept, new_order = tuple(distinct[old] for old in new_number), [new_number[k] for k in order]
    return replace(experiment, schedule=Schedule(kept, new_order, experiment.schedule.phases))


class _Direction(NamedTuple):
    """One way to change all samples of a control."""

    control: Control
    #: What is added to each sample: real for I and for the exchange, and imaginary for Q.
    nudge: complex
    #: The time that the control spans, and its number of samples.
    start: Real
    duration: Real
    sample_count: int

    def sample_at(self, time: Real) -> Array:
        """Return the index of the sample at `time`. Past the end, where slopes are 0, the last."""
        nonzero_duration = self.duration + (self.duration == 0)
        fraction = np.minimum(time - self.start, self.duration) / nonzero_duration
        return np.minimum(fraction * self.sample_count, self.sample_count - 1).astype(int)


class Derivatives:
    """The forward pass through an experiment from `with_samples`; `gradients` goes back."""

    def __init__(
        self, experiment: Experiment, samples: dict[Control, Array], add_noise: AddNoise | None
    ) -> None:
        """Go through all steps. `add_noise` is None unless the noise varies in time."""
        size = terms_of(experiment).size  # of a propagator: 16, or 4 for one spin
        self._samples, self._adjoint = samples, Adjoint(size)
        #: For each table of pieces that has directions: those, and the middle time of each piece.
        self._differentiated: list[tuple[Sequence[_Direction], Real]] = []
        pieces_before = 0
        for index, (step, start, phase) in enumerate(experiment.timeline):
            directions = self._directions(index, step, start)
            nudges = [(direction.control.part, direction.nudge) for direction in directions]
            # The step's pieces as they are, and then once for each direction.
            versions = step.nudged(nudges) if nudges else step.pieces()
            # Move them from time 0 to the step's start, and give them its phase.
            placed = [pieces.placed(start, phase) for pieces in versions]
            noisy = [add_noise(pieces, pieces_before) for pieces in placed] if add_noise else placed
            pieces_before += placed[0].length
            # Multiply each table into the propagator. It differs from each nudged one by a
            # direction.
            for table, *nudged in zip(*[tables_of(experiment, p) for p in noisy], strict=True):
                self._adjoint.propagate(table, nudged)
                if nudged:
                    self._differentiated.append((directions, table.start + table.duration / 2))

    def _directions(self, index: int, step: ResolvedStep, start: Real) -> list[_Direction]:
        """Return the directions of the step with this `index`: two for a pulse, one for a wait."""
        directions = []
        for number, part in enumerate(step.parts):
            control = Control(index, number)
            if control in self._samples:
                values = self._samples[control]
                size = max(_NUDGE * np.abs(values).max(), 1)  # 1 serves for samples near zero
                # Only a pulse has a carrier, and with it a Q.
                for nudge in (size, 1j * size) if part.carrier else (size,):
                    directions.append(_Direction(control, nudge, start, part.duration, len(values)))
        return directions

    @property
    def propagator(self) -> Array:
        """(runs, ..., size, size), in the rotating frame."""
        return self._adjoint.propagator

    def gradients(self, weights: Array) -> dict[Control, Array]:
        """Differentiate Σᵢⱼ weightsᵢⱼ · propagatorᵢⱼ, for `weights` (runs, ..., size, size).

        Returns ∂/∂I + i ∂/∂Q for each control, (..., samples), summed over the runs.
        """
        batch = weights.shape[1:-2]
        gradients = {
            control: np.zeros((*batch, len(values)), complex)
            for control, values in self._samples.items()
        }
        every_member = np.indices(batch, sparse=True)
        slopes_by_table = self._adjoint.backwards(weights)  # each (pieces, directions, runs, ...)
        for (directions, middles), slopes in zip(
            self._differentiated, slopes_by_table, strict=True
        ):
            for direction, slope in zip(directions, slopes.swapaxes(0, 1), strict=True):
                # Both are (pieces, ...): `[:, 0]` takes the first run, as all have the same times,
                # and the sum is over the runs. An imaginary nudge gives i ∂/∂Q.
                sample = np.broadcast_to(direction.sample_at(middles), slope.shape)[:, 0]
                derivative = slope.sum(axis=1) / direction.nudge.conjugate()
                np.add.at(gradients[direction.control], (*every_member, sample), derivative)
        return gradients
