"""The outcome of a run: the nine 4 × 4 blocks at each time, and the ways to look at them.

The pair has 36 levels: four spin states in each of nine *places*, which say whether each electron
is in its dot, channel or exit. A *block* is the density matrix within one place. One index of the
batch is a *member*. A *tile* is a box of members and times.

`basis.levels` gives the indices of the levels that a label names. A *Bell label* names a
superposition of the spins, whose projector (4, 4) is in `basis.SPIN_PROJECTORS`. `progress.watched`
and `progress.each` track a long call. A `Stored` object is pickled as the dict from `_fields`, and
loaded by `_restore`. A saved file's *format* is the version of that layout.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import qutip
from qutip.solver.result import ExpectOp

from .._experiment import basis
from .._support import checks, progress, resources
from .._support.arrays import Array, Real, Shape, Tile
from .._support.tiling import tiles
from .._support.values import Stored

_STORED = (
    "times",
    "method",
    "rwa",
    "frame",
    "esr_time",
    "released",
    "populations",
    "e_data",
    "stats",
    "options",
)
# The most bytes of density matrices that are held at once, to get something smaller out of them.
_PART_BYTES = 8e6


class Blocks(Protocol):
    """The density matrix in each place, which a solver may leave to be computed when asked for."""

    def array(self, traced: bool) -> Array:
        """Return (..., T, 9, 4, 4), or the sum over places (..., T, 4, 4)."""

    def take(self, members: Array) -> "Blocks":
        """Return the members with these flat indices."""

    def during(self, columns: slice) -> "Blocks":
        """Return the times with these indices."""


class KnownBlocks(Stored):
    """Blocks that are already computed."""

    def __init__(self, blocks: Array) -> None:
        self._blocks = blocks

    def array(self, traced: bool) -> Array:
        return self._blocks.sum(axis=-3) if traced else self._blocks

    def take(self, members: Array) -> "KnownBlocks":
        return KnownBlocks(self._blocks.reshape(-1, *self._blocks.shape[-4:])[members])

    def during(self, columns: slice) -> "KnownBlocks":
        return KnownBlocks(self._blocks[..., columns, :, :, :])


class Result(Stored, qutip.Result):
    """What `solve` returns. Below, ``...`` is the batch shape and T the number of times.

    ``result[i]`` indexes the batch as NumPy would, and gives a `Result` again.

    Attributes
    ----------
    times : ndarray
        (T,), in the order that they were given.
    populations : ndarray
        ρ_1 to ρ_36, real, (..., T, 36).
    method, solver : str
        The method that ran.
    rwa : bool
        Whether the rotating-wave approximation was made.
    frame : str
        The frame of `spins`, `states` and `expect`.
    esr_time : float or ndarray
        The time t_ESR at which the last timed step ends, (...).
    released : bool
        Whether the steps ended in a `Release`.
    e_data : dict
        The values (..., T) of each of ``e_ops``, by key or by position. A function's values that
        do not form an array of numbers are kept as they are, in an array of objects.
    options : dict
        The ``options`` that were given, and QuTiP's general ones as they hold here.
    stats : dict
        The method and its ``"run time"`` in seconds. With a `Noise`, also the largest number of
        ``"runs"`` that a member took, and the largest ``"standard error"`` of a probability of the
        spins.

    Examples
    --------
    >>> device = dqd.Device(rabi=1, T2=[10, 100], tunnel_rate=2, exit_rate=5)
    >>> result = dqd.solve(device, dqd.turnstile(np.pi / 2, np.pi / 8), np.linspace(0, 6, 50))
    >>> result
    <Result: analytic, RWA, 50 times from 0 to 6, batch shape (2,)>
    >>> result.population("X↑X↓").shape, result[0].final_state.dims[0]
    ((2, 50), [9, 2, 2])
    """

    def __init__(
        self,
        *,
        times: Array,
        method: str,
        rwa: bool,
        frame: str,
        esr_time: Real,
        released: bool,
        populations: Array,
        blocks: Blocks,
        e_data: dict[Any, Array],
        stats: dict[str, Any],
        e_ops: Mapping[Any, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Keep the attributes above. `blocks` supplies the density matrices when asked."""
        # QuTiP's constructor sets up a result that grows time by time; this one comes whole.
        self.times, self.method, self.rwa, self.frame = times, method, rwa, frame
        self.esr_time, self.released, self.populations = esr_time, released, populations
        self.e_data, self.stats, self._blocks = e_data, stats, blocks
        self._operators = dict(e_ops or {})
        self.options = {**_general_options(), **(options or {})}

    @property
    def solver(self) -> str:
        """The method that ran, under QuTiP's name for it."""
        return self.method

    @property
    def shape(self) -> Shape:
        """The batch shape."""
        return self.populations.shape[:-2]

    @property
    def expect(self) -> list[Array]:
        """The values (..., T) of each of ``e_ops``, in order."""
        return list(self.e_data.values())

    @property
    def e_ops(self) -> dict[Any, ExpectOp]:
        """The ``e_ops``, keyed as `e_data`: ``e_ops[k].op``, and its value ``e_ops[k](t, state)``.

        Functions and ``QobjEvo`` are code, and are not saved: once loaded, their ``op`` is None.
        """
        operators = {key: self._operators.get(key) for key in self.e_data}
        return {key: ExpectOp(op, partial(_value, op), None) for key, op in operators.items()}

    def population(self, which: str | int) -> Array:
        """Return the population (..., T) of a state, a place or a state of the spins.

        Parameters
        ----------
        which
            A label such as ``"X↑X↓"`` or ``"XuXd"``, or the paper's number from 1 to 36; a place
            such as ``"XX"``; or a label of the spins alone, such as ``"ud"`` or ``"singlet"``,
            wherever the electrons are. A Bell state is read in the result's `frame`.
        """
        if not basis.is_bell_label(which):
            return self.populations[..., basis.levels(which)].sum(axis=-1)
        out = np.empty((math.prod(self.shape), len(self.times)))  # (members, T)
        with progress.watched("population"):
            for tile, part in self._parts(traced=True):
                values = np.einsum("ij,...ji", basis.SPIN_PROJECTORS[str(which)], part.spins).real
                out[tile] = values.clip(0, 1).reshape(out[tile].shape)
        return out.reshape(self.populations.shape[:-1])

    def _parts(self, traced: bool) -> Iterator[tuple[Tile, "Result"]]:
        """Cut the result into parts whose `blocks`, or if `traced` whose `spins`, are small.

        Each comes with its slices of (members, T), for the batch as one flat axis.
        """
        shape = (math.prod(self.shape), len(self.times))
        state_bytes = np.dtype(complex).itemsize * 4 * 4 * (1 if traced else 9)
        # `affordable` lowers a size to the user's limit on memory.
        part_bytes = resources.affordable(min(_PART_BYTES, math.prod(shape) * state_bytes))
        max_states = int(part_bytes // state_bytes)
        if math.prod(shape) <= max_states:
            yield (slice(None), slice(None)), self
            return
        populations = self.populations.reshape(*shape, 36)
        # Each tile has at most `max_states` entries: `rows` of members, and `columns` of times.
        for rows, columns in progress.each(list(tiles(shape, [(shape, max_states)]))):
            members, blocks = np.arange(*rows.indices(shape[0])), self._blocks.during(columns)
            # A part with only some members has one flat batch axis. One with all keeps the batch's.
            if len(members) < shape[0]:
                blocks, kept = blocks.take(members), populations[rows, columns]
            else:
                kept = self.populations[..., columns, :]
            part = self._with(blocks, times=self.times[columns], populations=kept, e_data={})
            yield (rows, columns), part

    def _with(self, blocks: Blocks, **changes: Any) -> "Result":
        """Return a copy with other `blocks`, and with `changes` to other attributes."""
        fields = {name: getattr(self, name) for name in _STORED} | changes
        return Result(blocks=blocks, e_ops=self._operators, **fields)

    @cached_property
    def spins(self) -> Array:
        """The spin pair traced over place: complex, (..., T, 4, 4). Computed on first use."""
        return self._blocks.array(traced=True)

    @cached_property
    def blocks(self) -> Array:
        """The density matrix within each of `PLACES`: complex, (..., T, 9, 4, 4).

        There is no coherence between places, so this is the whole state. Computed on first use.
        """
        blocks = self._blocks.array(traced=False)
        self._blocks = KnownBlocks(blocks)
        return blocks

    @cached_property
    def states(self) -> list[qutip.Qobj]:
        """The density matrix at each time, with dims ``[9, 2, 2]``. Built on first use."""
        self._require_single("states")
        resources.require_memory("states", (len(self.times), 36, 36), np.dtype(complex).itemsize)
        return [density_matrix(blocks) for blocks in self.blocks]

    @cached_property
    def final_state(self) -> qutip.Qobj:
        """The density matrix at the last entry of `times`."""
        self._require_single("final_state")
        return density_matrix(self._blocks.during(slice(-1, None)).array(traced=False)[0])

    def _require_single(self, name: str) -> None:
        first = ", ".join("0" * len(self.shape))
        checks.unbatched(
            name,
            self.shape,
            f"pick a member with result[{first}].{name}, or use the arrays populations, spins "
            "and blocks",
        )

    def __getitem__(self, index: Any) -> "Result":
        """Return the members that a NumPy `index` picks from the batch."""
        if not self.shape:
            raise IndexError("this Result is one experiment, not a batch, so it takes no index")
        # Their flat indices, in the shape of the new batch, and their indices along each old axis.
        members = np.asarray(np.arange(math.prod(self.shape)).reshape(self.shape)[index])
        if not members.size:
            raise IndexError(
                f"the index {index!r} picks no member of a batch of shape {self.shape}"
            )
        where = np.unravel_index(members, self.shape)
        return self._with(
            self._blocks.take(members),
            populations=self.populations[where],
            esr_time=np.asarray(self.esr_time)[where],
            e_data={key: values[where] for key, values in self.e_data.items()},
            stats=dict(self.stats),
        )

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("this Result is one experiment, not a batch, so it has no members")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Result"]:
        return (self[i] for i in range(len(self)))

    def _fields(self) -> dict[str, Any]:
        """Return what is pickled, by name."""
        fields = {name: getattr(self, name) for name in (*_STORED, "_blocks")}
        # Only plain data is saved: no code, no stream of a progress bar, no class of QuTiP's.
        fields["options"] = self.options | {"progress_kwargs": {}}
        fields["e_ops"] = {
            key: {"matrix": operator.full(), "dims": operator.dims}
            for key, operator in self._operators.items()
            if isinstance(operator, qutip.Qobj)
        }
        return fields

    def _restore(self, fields: dict[str, Any]) -> None:
        """Set the attributes from what `_fields` gave."""
        # Format 1 has neither e_ops nor options.
        fields = {"options": _general_options()} | fields
        self._operators = {
            key: qutip.Qobj(saved["matrix"], dims=saved["dims"])
            for key, saved in fields.pop("e_ops", {}).items()
        }
        super()._restore(fields)

    def __repr__(self) -> str:
        """Return one line with the method, the times and the batch shape."""
        parts = [self.method, "RWA" if self.rwa else "no RWA"]
        if self.frame == "lab":
            parts.append("lab frame")
        count, first, last = len(self.times), self.times.min(), self.times.max()
        parts.append(
            f"{count} times from {first:.4g} to {last:.4g}" if count > 1 else f"t = {last:.4g}"
        )
        if self.shape:
            parts.append(f"batch shape {self.shape}")
        if self.e_data:
            parts.append(f"{len(self.e_data)} e_ops")
        return f"<Result: {', '.join(parts)}>"


def _general_options() -> dict[str, Any]:
    """Return QuTiP's general options as they hold here, where the caller names none."""
    return {
        "progress_bar": "",
        "progress_kwargs": {},
        "store_final_state": True,
        "store_states": True,
        "normalize_output": False,
    }


def _value(operator: Any, t: float, state: qutip.Qobj) -> Any:
    """Return one of ``e_ops`` for one state. An operator on the spins acts in every place."""
    if operator is None:
        raise ValueError(
            "this one of e_ops was not saved with the result; its values are in e_data"
        )
    if isinstance(operator, qutip.QobjEvo):
        operator = operator(t)
    if not isinstance(operator, qutip.Qobj):
        return operator(t, state)
    matrix = np.kron(np.eye(state.shape[0] // operator.shape[0]), operator.full())
    return qutip.expect(qutip.Qobj(matrix, dims=[state.dims[0]] * 2), state)


def density_matrix(blocks: Array) -> qutip.Qobj:
    """Return the 36-level density matrix with the diagonal `blocks` (9, 4, 4)."""
    rho = np.zeros((9, 4, 9, 4), complex)
    rho[np.arange(9), :, np.arange(9)] = blocks
    return qutip.Qobj(rho.reshape(36, 36), dims=[basis.DIMS, basis.DIMS], isherm=True, copy=False)
