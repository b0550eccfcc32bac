"""`subsets`: the closed subsets of a master equation, for people to read.

The master equation is a directed graph. Its nodes are the *elements* ρ[i, j], which have the
numbers i + N·j for N levels, and a *link* leads from a source to each target in whose equation it
appears. A closed subset is a strongly connected component of that graph.

A subset *feeds* another if a link leads from it into that one.

A subset's *stage* is 0 if nothing feeds it, and else one more than the latest of its feeders.
`Links` are the arrays (label, source, target, value). The ``support`` of an equation is the
elements that are not zero at first, and its ``signals`` are the operators' functions of time.

The arguments are QuTiP's: the Hamiltonian `H`, the initial state `rho0`, the collapse operators
`c_ops`, and the `args` of their coefficients. `Equation` checks them. It has N ``levels``, ``size``
= N² elements, QuTiP's ``dims`` of ρ, and a ``batch`` of parameters, which is empty here. A link's
value is its entry of the Liouvillian. Its label tells a function of time, which here is always the
constant 1.

``checks.freeze`` makes an array read-only, and ``progress.PATIENCE`` is the seconds from which a
call warns of its length. ``limits.require_bytes`` refuses what would not fit into memory.
"""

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
from .. import limits
from ..reading.equation import Equation
from ..reading.pieces import frozen_at
from ..readout import Readout
from . import blocks
from .links import Graph, Links
from .liouvillian import Liouvillian

#: What is printed: the rows of a table, the words in one of its cells, and the names of one subset.
_MAX_ROWS, _MAX_WORDS, _MAX_NAMES = 60, 4, 16
#: The eigenvalues of n elements take this time for each n³, and three complex matrices.
_SECONDS_PER_CUBE, _BYTES_PER_SQUARE = 1.5e-9, 48
#: The error of an eigenvalue, for each further element, as a share of the largest entry.
_EIGENVALUE_ROUNDING = 2e-15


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
        names = ", ".join(self.names[:_MAX_NAMES]) + (", ..." if len(self) > _MAX_NAMES else "")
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
        """Return the cells of the table, with its heading as the first row."""
        rows = [["", "Elements", "Fed by", "Decay rates", "Frequencies"]]
        for number, subset in enumerate(self[:_MAX_ROWS]):
            cells = [subset.names, list(map(str, subset.fed_by))]
            cells += [
                _distinct_numbers(subset.rates),
                _distinct_numbers(np.sort(np.abs(subset.frequencies))),
            ]
            rows.append([str(number), *map(_abridged, cells)])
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


def _distinct_numbers(values: Array) -> list[str]:
    return list(dict.fromkeys(f"{value:.4g}" for value in values))


def _abridged(words: Sequence[str]) -> str:
    if len(words) > _MAX_WORDS:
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
    e_ops = qutip.Result(e_ops, qutip.MESolver.solver_options).e_ops  # any form, as a dict
    wanted = Readout(equation, e_ops).wanted  # the elements that they read, or None for all

    with progress.watched("analytic.subsets"):
        # The operators as they are at that time. With `exact`, sums keep twice a double's digits.
        liouvillian = Liouvillian(equation, frozen_at(equation, equation.batch, time), exact=True)
        # The elements that rho0 reaches and that reach those wanted, and the links among them.
        # With no `real_form`, the unknowns are the complex ρ[i, j] themselves.
        (subsystem,) = blocks.subsystems([liouvillian], equation.support, wanted, real_form=False)
        return Subsets(tuple(_described(*subsystem, names)), equation.size)


def _level_names(equation: Equation, labels: Any) -> Sequence[str]:
    """Return the user's `labels`, the double dot's, or each level's index in each subsystem."""
    dims = equation.dims[0].as_list()
    if labels is not None:
        if isinstance(labels, str) or np.shape(labels) != (equation.levels,):
            raise ValueError(
                f"labels must be a list of {equation.levels} names, one for each level, "
                f"got {checks.brief(labels)}"
            )
        return list(map(str, labels))
    if dims == basis.DIMS:  # those of the double dot
        return basis.LABELS
    if math.prod(dims) != equation.levels:  # A restricted space, as of ``qutip.enr_destroy``.
        dims = [equation.levels]
    return [",".join(map(str, index)) for index in np.ndindex(*dims)]


def _described(elements: Array, links: Links, level_names: Sequence[str]) -> Iterator[Subset]:
    """Yield the subsets in the order of flow. The ends of `links` are positions in `elements`."""
    if not len(elements):
        return
    subset_of = Graph(links, len(elements)).strong_components()  # (elements,)
    sizes = np.bincount(subset_of)  # (subsets,)
    _check_cost(sizes)
    # The positions of each subset's elements, by row and then by column, and their pairs (i, j).
    j, i = np.divmod(elements, len(level_names))
    positions = np.split(np.lexsort((j, i, subset_of)), sizes.cumsum()[:-1])
    pairs = [list(zip(i[each].tolist(), j[each].tolist(), strict=True)) for each in positions]

    # The order of flow. Within a stage, subsets with populations come before the others.
    source, target = subset_of[links.source], subset_of[links.target]
    feeders, stages = _flow(source, target, len(sizes))
    lacks_population = [all(row != column for row, column in each) for each in pairs]
    order = sorted(stages, key=lambda k: (stages[k], lacks_population[k], pairs[k]))
    rank = {k: place for place, k in enumerate(order)}

    # The indices of the links within each subset.
    inner = np.flatnonzero(source == target)
    inner = inner[np.argsort(source[inner])]
    inner_by_subset = np.split(inner, source[inner].searchsorted(np.arange(1, len(sizes))))
    index_in_subset = np.empty(len(elements), int)
    for k in progress.each(order):
        index_in_subset[positions[k]] = np.arange(sizes[k])
        # The subset's own equation dρ/dt = matrix · ρ, without what feeds it.
        within = links.take(inner_by_subset[k])
        matrix = np.zeros((sizes[k], sizes[k]), complex)
        np.add.at(
            matrix, (index_in_subset[within.target], index_in_subset[within.source]), within.value
        )
        names = [_element_name(row, column, level_names) for row, column in pairs[k]]
        fed_by = sorted(rank[feeder] for feeder in feeders[k])
        yield Subset(tuple(pairs[k]), tuple(names), *_modes(matrix), tuple(fed_by), stages[k])


def _check_cost(sizes: Array) -> None:
    """Refuse subsets of these `sizes` if their eigenvalues do not fit, and warn if slow."""
    what = f"The rates of a closed subset of {sizes.max():,} elements"
    limits.require_bytes(what, _BYTES_PER_SQUARE * int(sizes.max()) ** 2)
    seconds = _SECONDS_PER_CUBE * float(np.sum(sizes**3.0))
    if seconds > progress.PATIENCE:
        progress.warn(
            f"{what} will take about {progress.duration(seconds)}, and Ctrl-C waits for that. "
            "Fewer levels show the same structure"
        )


def _flow(source: Array, target: Array, count: int) -> tuple[dict[int, set[int]], dict[int, int]]:
    """Return for each of `count` subsets those that feed it, and its stage.

    `source` and `target` hold the subsets at the two ends of each link.
    """
    feeders: dict[int, set[int]] = {k: set() for k in range(count)}
    is_outer = source != target
    for feeder, fed in zip(source[is_outer].tolist(), target[is_outer].tolist(), strict=True):
        feeders[fed].add(feeder)
    stages: dict[int, int] = {}
    for k in TopologicalSorter(feeders).static_order():
        stages[k] = 1 + max((stages[feeder] for feeder in feeders[k]), default=-1)
    return feeders, stages


def _element_name(i: int, j: int, level_names: Sequence[str]) -> str:
    return f"P({level_names[i]})" if i == j else f"|{level_names[i]}><{level_names[j]}|"


def _modes(matrix: Array) -> tuple[Array, Array]:
    """Return the decay rates and frequencies of dρ/dt = `matrix` · ρ, with rounding set to zero."""
    exponents = -np.linalg.eigvals(matrix)
    rounding = _EIGENVALUE_ROUNDING * (len(matrix) - 1) * np.abs(matrix).max()
    rates = np.where(np.abs(exponents.real) > rounding, exponents.real, 0.0)
    frequencies = np.where(np.abs(exponents.imag) > rounding, exponents.imag, 0.0)
    order = np.lexsort((frequencies, rates))
    return checks.freeze(rates[order]), checks.freeze(frequencies[order])
