"""`subsets`: the closed subsets of a master equation, for people to read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import qutip

from ..._experiment import basis
from ..._support import checks, messages, progress
from ..._support.arrays import Array
from ..._support.values import Stored, html_table
from .. import limits, sparse
from ..outputs import Readout
from ..reading.equation import Equation
from ..reading.pieces import frozen_at
from . import search
from .links import Links

_MAX_ROWS = 60


@dataclass(frozen=True, eq=False)
class Subset(Stored):
    """Elements of ρ that all feed each other, and so have to be solved together.

    Attributes
    ----------
    elements : tuple of (int, int)
        The row and column of each. The paper's state n has the index n − 1.
    names : tuple of str
        The same in words: ``P(a)`` for a population and ``|a><b|`` for a coherence.
    rates, frequencies : ndarray
        Left to itself, the subset is a sum of terms exp(−(rate + i · frequency) · t). There is one
        for each element, and the slowest to decay comes first.
    fed_by : tuple of int
        The subsets that flow into this one, all earlier in the list.
    stage : int
        0 if nothing flows into it, and otherwise one more than the latest of those that do.
    """

    elements: tuple[tuple[int, int], ...]
    names: tuple[str, ...]
    rates: Array
    frequencies: Array
    fed_by: tuple[int, ...]
    stage: int

    def __len__(self) -> int:
        return len(self.elements)

    def __repr__(self) -> str:
        names = ", ".join(self.names[:16]) + (", ..." if len(self) > 16 else "")
        return messages.printable(f"<Subset of {len(self)}: {names}>")


@dataclass(frozen=True, eq=False, repr=False)
class Subsets(Stored, Sequence[Subset]):
    """What `subsets` returns: a sequence of `Subset` in the order of flow, printed as a table.

    Attributes
    ----------
    total : int
        The number of elements of ρ, of which the subsets hold those that matter.
    """

    _subsets: tuple[Subset, ...]
    total: int

    def __getitem__(self, index: Any) -> Any:
        return self._subsets[index]

    def __len__(self) -> int:
        return len(self._subsets)

    @property
    def summary(self) -> str:
        """The counts, in one line."""
        sizes = [len(subset) for subset in self]
        return (
            f"{sum(sizes):,} of {self.total:,} elements, in {len(sizes):,} closed "
            f"subset{'' if len(sizes) == 1 else 's'} of at most {max(sizes, default=0):,}"
        )

    def _rows(self) -> list[list[str]]:
        rows = [["", "Elements", "Fed by", "Decay rates", "Frequencies"]]
        for number, subset in enumerate(self[:_MAX_ROWS]):
            cells = [subset.names, list(map(str, subset.fed_by))]
            cells += [_numbers(subset.rates), _numbers(np.sort(np.abs(subset.frequencies)))]
            rows.append([str(number), *map(_few, cells)])
        if len(self) > _MAX_ROWS:
            rows.append(["", f"and {len(self) - _MAX_ROWS:,} more subsets", "", "", ""])
        return rows

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.summary, *lines])

    def __str__(self) -> str:
        return messages.printable(repr(self))

    def _repr_html_(self) -> str:
        return html_table(self._rows(), self.summary)


def _numbers(values: Array) -> list[str]:
    return list(dict.fromkeys(f"{value:.4g}" for value in values))


def _few(words: Sequence[str]) -> str:
    if len(words) > 4:
        return f"{words[0]}, {words[1]}, ... {words[-1]} ({len(words):,})"
    return ", ".join(words) or "-"


def subsets(
    H: Any,
    rho0: qutip.Qobj,
    c_ops: Any = None,
    *,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    t: float | None = None,
    labels: Sequence[str] | None = None,
) -> Subsets:
    """Return the closed subsets of the elements of ρ that `rho0` reaches, in the order of flow.

    Each can be solved once those before it are, as in Sec. III C of the paper. `plot.subsets` draws
    them. The table shows each distinct rate once, and frequencies without their signs.

    Parameters
    ----------
    H, rho0, c_ops, args
        As for `mesolve`. A ket stands for its density matrix.
    e_ops
        If given, only the elements that these operators need are kept.
    t
        The time at which to take operators that depend on time.
    labels
        A name for each level. The default is `LABELS` for the double dot, and otherwise the level's
        index in each subsystem.

    Examples
    --------
    >>> import qutip
    >>> a = qutip.destroy(3)
    >>> dqd.analytic.subsets(5 * a.dag() * a, qutip.basis(3, 2), [a])
    3 of 9 elements, in 3 closed subsets of at most 1
       Elements  Fed by  Decay rates  Frequencies
    0  P(2)      -       2            0
    1  P(1)      0       1            0
    2  P(0)      1       0            0
    """
    checks.instance("rho0", rho0, qutip.Qobj)
    equation = Equation(H, c_ops, args)
    equation.start_from(rho0, as_matrix=True)
    names = _level_names(equation, labels)
    if t is None and equation.signals:
        raise ValueError(
            f"{equation.signals[0].name} depends on time, and so do the subsets: give the time t "
            "at which to take the operators"
        )
    time = 0.0 if t is None else checks.scalar("t", t, checks.FINITE)
    e_ops = qutip.Result(e_ops, qutip.MESolver.solver_options).e_ops
    wanted = Readout(equation, e_ops).wanted

    with progress.watched("analytic.subsets"):
        every = Links(equation, frozen_at(equation, equation.batch, time), exact=True)
        elements = search.elements([every], equation.support, wanted)[0]
        links = every.among(elements)
        kept = sparse.reached(links.column, links.row, np.isin(elements, equation.support))
        if wanted is not None:
            kept = kept & sparse.reached(links.row, links.column, np.isin(elements, wanted))
        found = _describe(elements[kept], every.among(elements[kept]), names)
        return Subsets(tuple(found), equation.size)


def _level_names(equation: Equation, labels: Any) -> Sequence[str]:
    dims = equation.dims[0].as_list()
    if labels is not None:
        if isinstance(labels, str) or np.shape(labels) != (equation.levels,):
            raise ValueError(
                f"labels must be a list of {equation.levels} names, one for each level, "
                f"got {checks.brief(labels)}"
            )
        return list(map(str, labels))
    if dims == basis.DIMS:
        return basis.LABELS
    if math.prod(dims) != equation.levels:
        dims = [equation.levels]
    return [",".join(map(str, index)) for index in np.ndindex(*dims)]


def _describe(elements: Array, links: sparse.Entries, names: Sequence[str]) -> Iterator[Subset]:
    if not len(elements):
        return
    owner = sparse.components(links.column, links.row, len(elements), "strong")
    sizes = np.bincount(owner)
    if sizes.max() > limits.SUBSET:
        raise limits.too_large(f"A closed subset has {sizes.max():,}")
    columns, rows = np.divmod(elements, len(names))
    groups = np.split(np.lexsort((columns, rows, owner)), sizes.cumsum()[:-1])
    pairs = [list(zip(rows[m].tolist(), columns[m].tolist(), strict=True)) for m in groups]

    source, target = owner[links.column], owner[links.row]
    feeders: dict[int, set[int]] = {k: set() for k in range(len(sizes))}
    for a, b in zip(
        source[source != target].tolist(), target[source != target].tolist(), strict=True
    ):
        feeders[b].add(a)
    stages: dict[int, int] = {}
    for k in TopologicalSorter(feeders).static_order():
        stages[k] = 1 + max((stages[a] for a in feeders[k]), default=-1)
    # Within a stage, subsets with populations come before those of coherences alone.
    order = sorted(stages, key=lambda k: (stages[k], all(i != j for i, j in pairs[k]), pairs[k]))
    number = {k: place for place, k in enumerate(order)}

    within = np.flatnonzero(source == target)
    within = within[np.argsort(source[within])]
    inner = np.split(within, source[within].searchsorted(np.arange(1, len(sizes))))
    place = np.empty(len(elements), int)
    for k in progress.each(order):
        place[groups[k]] = np.arange(sizes[k])
        matrix = np.zeros((sizes[k], sizes[k]), complex)
        _, row, column, value = links.take(inner[k])
        np.add.at(matrix, (place[row], place[column]), value)
        yield Subset(
            tuple(pairs[k]),
            tuple(f"P({names[i]})" if i == j else f"|{names[i]}><{names[j]}|" for i, j in pairs[k]),
            *_modes(matrix),
            tuple(sorted(number[a] for a in feeders[k])),
            stages[k],
        )


def _modes(matrix: Array) -> tuple[Array, Array]:
    """Return the decay rates and the frequencies, with what is mere rounding set to zero."""
    exponents = -np.linalg.eigvals(matrix)
    rounding = 2e-15 * (len(matrix) - 1) * np.abs(matrix).max()
    rates, frequencies = (
        np.where(np.abs(part) > rounding, part, 0.0) for part in (exponents.real, exponents.imag)
    )
    order = np.lexsort((frequencies, rates))
    return checks.freeze(rates[order]), checks.freeze(frequencies[order])
