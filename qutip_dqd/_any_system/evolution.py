"""Carry the state through the stretches, and hand over the wanted elements at the output times."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support import progress
from .._support.arrays import Array
from . import constant, limits, search, sparse
from .batches import Batch, Split, split
from .driven import Driven
from .equation import Equation
from .generator import Generator

#: Takes a part of the output times, some elements, and their values (times, columns, elements).
#: The elements that it is not given are zero.
Record = Callable[[slice, Array, Array], None]


class Request(NamedTuple):
    """What is asked of `evolve`."""

    #: The output times, in rising order.
    times: Array
    #: The elements that are read, or None for all.
    wanted: Array | None
    record: Record
    #: The most numbers that `record` takes at once.
    block: int


def evolve(equation: Equation, generators: list[Generator], request: Request) -> int:
    """Solve the equation, and return the most elements that any stretch had to solve."""
    times, wanted = request.times, request.wanted
    elements, state = equation.support, equation.initial
    if equation.stays_hermitian:
        both = sparse.union(elements, equation.transposed(elements))
        elements, state = both, _moved(state, elements, both)
        if wanted is not None:
            wanted = sparse.union(wanted, equation.transposed(wanted))
    with progress.untimed():
        kept = search.elements(generators, elements, wanted)

    most = done = 0
    for generator, following in progress.each(list(zip(generators, kept, strict=True))):
        if equation.stays_hermitian:
            following = sparse.union(following, equation.transposed(following))
        elements, state = following, _moved(state, elements, following)
        with progress.untimed():
            sets = split(generator, elements, state)
        solved = [sets.mirrored, *[batch.places.ravel() for batch in sets.batches]]
        shown = sparse.union(*solved)
        most = max(most, len(shown))
        if wanted is not None:
            shown = shown[sparse.locate(wanted, elements[shown])[1]]

        stop = int(times.searchsorted(generator.stretch.stop, "right"))
        solver = _StretchSolver(generator, sets, state, stop - done)
        last = generator is generators[-1]
        length = max(request.block // (len(state) * len(shown) + 1), 1)
        for first in progress.each(range(done, max(stop, done + 1), length)):
            part = slice(first, min(first + length, stop))
            values = solver.solve(times[part], shown, finish=part.stop == stop and not last)
            if len(values):
                request.record(part, elements[shown], values)
        done, state = stop, solver.final
    return most


def _moved(state: Array, elements: Array, following: Array) -> Array:
    """Return the `state` of some `elements` as one of the `following` elements."""
    places, present = sparse.locate(following, elements)
    moved = np.zeros((len(state), len(following)), complex)
    moved[:, places[present]] = state[:, present]
    return moved


class _StretchSolver:
    """All batches of one stretch, from the `state` at its start."""

    def __init__(self, generator: Generator, sets: Split, state: Array, count: int) -> None:
        self._stretch, self._sets, self._state = generator.stretch, sets, state
        self.final = np.zeros_like(state)
        self._count = count
        # Routes hold matrices once they are used, so each lives only while its batch is solved.
        self._unused = [self._route(batch) for batch in sets.batches]
        seconds = np.array([route.seconds for route in self._unused])
        self._shares = (seconds / (seconds.sum() or 1.0)).tolist()
        if seconds.sum() > progress.PATIENCE:
            progress.warn(
                f"analytic.mesolve will take about {progress.duration(seconds.sum())}, for sets of "
                f"up to {sets.batches[-1].size:,} coupled elements. qutip.mesolve may be quicker. "
                "Ctrl-C stops it, and the option progress_bar shows how far it is"
            )

    def _route(self, batch: Batch) -> constant.Route:
        stretch, columns = self._stretch, len(self._state)
        if stretch.drive is not None and batch.links.label.any():
            return Driven(batch, stretch.drive, stretch.duration, self._count, columns)
        return constant.route(batch, stretch.duration, self._count, columns)

    def _columns(self, batch: Batch) -> list[slice]:
        """Cut a superoperator's columns into parts, and leave out those that are zero here."""
        if len(self._state) == 1:
            return [slice(1)]
        own = self._state[:, batch.places.ravel()]
        length = max(limits.NUMBERS // (8 * batch.places.size), 1)
        cuts = [slice(first, first + length) for first in range(0, len(self._state), length)]
        return [cut for cut in cuts if own[cut].any()]

    def solve(self, times: Array, shown: Array, finish: bool) -> Array:
        """Return the `shown` elements at `times`, and set the `final` state if told to `finish`."""
        sets = self._sets
        # Time is the last axis in memory, along which expectation values are summed.
        values = np.zeros((len(shown), len(self._state), len(times)), complex).T
        for batch in progress.weighted(zip(self._shares, sets.batches, strict=True)):
            route = self._unused.pop(0) if self._unused else self._route(batch)
            places = batch.places.ravel()
            where, present = sparse.locate(shown, places)
            jobs = []
            if len(times) and present.any():
                jobs.append((times, values, np.flatnonzero(present), where[present]))
            if finish:
                end = np.array([self._stretch.stop])
                jobs.append((end, self.final[None], np.arange(len(places)), places))
            tasks = list(itertools.product(jobs, self._columns(batch)))
            for (when, into, chosen, where), columns in progress.each(tasks):
                vectors = batch.unknowns(self._state[columns])
                for part, path in route.paths(when - self._stretch.start, vectors):
                    into[part, columns][..., where] = batch.read(path, chosen)

        self.final[:, sets.mirrored] = self.final[:, sets.originals].conj()
        copies, present = sparse.locate(shown, sets.mirrored)
        originals = shown.searchsorted(sets.originals[present])
        values[..., copies[present]] = values[..., originals].conj()
        return values
