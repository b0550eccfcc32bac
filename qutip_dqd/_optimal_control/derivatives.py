"""The pair's propagator, and its derivatives by the held samples of its steps.

A table's weights and amplitudes are linear in the samples. So the table of a step whose samples are
all nudged by one amount gives, piece by piece, the direction of the sample that is held there.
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
from .._timeline.schedule import Schedule

#: Cuts one step's pieces into slices and adds noise, given how many pieces came before them.
Perturb: TypeAlias = Callable[[Pieces, int], Pieces]

#: Stands in for a zero, which would drop its term from the tables. It has no other effect.
NEAR_ZERO = 1e-30


class Control(NamedTuple):
    """Where some samples are: in which of the timed steps, and in which of its parts."""

    step: int
    part: int


def with_samples(experiment: Experiment, samples: dict[Control, Array]) -> Experiment:
    """Return the experiment with these `samples`, each of which is a piece with all its terms."""
    old = experiment.schedule
    distinct, order = list(old.distinct), list(old.order)
    for (step, part), values in samples.items():
        held = Envelope(np.where(values == 0, NEAR_ZERO, values), real=False, merge=False)
        parts = list(distinct[order[step]].parts)
        parts[part] = parts[part]._replace(envelope=held)
        distinct.append(distinct[order[step]]._replace(parts=tuple(parts)))
        order[step] = len(distinct) - 1
    used = {number: new for new, number in enumerate(dict.fromkeys(order))}
    schedule = Schedule(tuple(distinct[k] for k in used), [used[k] for k in order], old.phases)
    return replace(experiment, schedule=schedule)


class _Direction(NamedTuple):
    control: Control
    #: What is added to each sample: real for I and for the exchange, and imaginary for Q.
    nudge: complex
    #: The time that the control spans, and its number of samples.
    start: Real
    duration: Real
    samples: int

    def held_at(self, time: Real) -> Array:
        """Return the index of the sample at `time`. Past the end, where slopes are 0, the last."""
        fraction = np.minimum(time - self.start, self.duration) / (self.duration + 1e-300)
        return np.minimum(fraction * self.samples, self.samples - 1).astype(int)


class Derivatives:
    """One walk through an experiment from `with_samples`, which can then be run backwards."""

    def __init__(
        self, experiment: Experiment, samples: dict[Control, Array], perturb: Perturb | None = None
    ) -> None:
        self._samples, self._adjoint = samples, Adjoint(terms_of(experiment).size)
        #: For each table that has directions: those, and the middle of each piece.
        self._tables: list[tuple[Sequence[_Direction], Real]] = []
        passed = 0
        for index, (step, start, phase) in enumerate(experiment.timeline):
            directions = []
            for part, resolved in enumerate(step.parts):
                if (values := samples.get(control := Control(index, part))) is not None:
                    # Larger than any sample, so the difference keeps its digits, and no 0 is left.
                    size, span = max(1.5 * np.abs(values).max(), 1), (start, resolved.duration)
                    for nudge in (size, 1j * size) if resolved.carrier else (size,):
                        directions.append(_Direction(control, nudge, *span, len(values)))
            nudges = [(own.control.part, own.nudge) for own in directions]
            pieces = [
                own.placed(start, phase)
                for own in (step.nudged(nudges) if nudges else step.pieces())
            ]
            noisy = [perturb(own, passed) for own in pieces] if perturb else pieces
            passed += pieces[0].length
            tables = [tables_of(experiment, own) for own in noisy]
            for table, *nudged in zip(*tables, strict=True):
                self._adjoint.propagate(table, nudged)
                if nudged:
                    self._tables.append((directions, table.start + table.duration / 2))

    @property
    def propagator(self) -> Array:
        """(..., size, size), in the rotating frame."""
        return self._adjoint.propagator

    def gradients(self, form: Array) -> dict[Control, Array]:
        """Differentiate Σᵢⱼ formᵢⱼ · propagatorᵢⱼ, for a `form` (runs, ..., size, size).

        Returns ∂/∂I + i ∂/∂Q for each control, (..., samples), summed over the runs.
        """
        batch, samples = form.shape[1:-2], self._samples.items()
        found = {control: np.zeros((*batch, len(values)), complex) for control, values in samples}
        members, by_table = np.indices(batch, sparse=True), self._adjoint.backwards(form)
        for (directions, middles), slopes in zip(self._tables, by_table, strict=True):
            for own, slope in zip(directions, slopes.swapaxes(0, 1), strict=True):
                held = np.broadcast_to(own.held_at(middles), slope.shape)[:, 0]
                change = slope.sum(axis=1) / own.nudge.conjugate()
                np.add.at(found[own.control], (*members, held), change)
        return found
