"""The outcome of a run: the nine 4 × 4 blocks at each time, and the ways to look at them."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import qutip

from .._experiment import basis
from .._support import checks, resources
from .._support.arrays import Array, Real, Shape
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
)


class Blocks(Protocol):
    """The density matrix in each place, which a solver may leave to be computed when asked for."""

    def array(self, traced: bool) -> Array:
        """Return (..., T, 9, 4, 4), or the sum over places (..., T, 4, 4)."""

    def take(self, members: Array) -> "Blocks":
        """Return the members with these flat indices."""


class KnownBlocks(Stored):
    """Blocks that are already computed."""

    def __init__(self, blocks: Array) -> None:
        self._blocks = blocks

    def array(self, traced: bool) -> Array:
        return self._blocks.sum(axis=-3) if traced else self._blocks

    def take(self, members: Array) -> "KnownBlocks":
        return KnownBlocks(self._blocks.reshape(-1, *self._blocks.shape[-4:])[members])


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
        t_ESR, (...).
    released : bool
        Whether the steps ended in a `Release`.
    e_data : dict
        The values (..., T) of each of ``e_ops``, by key or by position.
    stats : dict
        The method and its ``"run time"`` in seconds.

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
    ) -> None:
        # QuTiP's constructor sets up a result that grows time by time; this one comes whole.
        self.times, self.method, self.rwa, self.frame = times, method, rwa, frame
        self.esr_time, self.released, self.populations = esr_time, released, populations
        self.e_data, self.stats, self._blocks = e_data, stats, blocks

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

    def population(self, which: str | int) -> Array:
        """Return the population (..., T) of a state or a place.

        Parameters
        ----------
        which
            A label such as ``"X↑X↓"`` or ``"XuXd"``, the paper's number from 1 to 36, or a place
            such as ``"XX"``.
        """
        return self.populations[..., basis.levels(which)].sum(axis=-1)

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
        resources.require_memory("states", (len(self.times), 36, 36), 16)
        return [as_qobj(blocks) for blocks in self.blocks]

    @property
    def final_state(self) -> qutip.Qobj:
        """The density matrix at the last entry of `times`."""
        self._require_single("final_state")
        return as_qobj(self.blocks[-1])

    def _require_single(self, name: str) -> None:
        first = ", ".join("0" * len(self.shape))
        checks.unbatched(
            name,
            self.shape,
            f"pick a member with result[{first}].{name}, or use the arrays populations, spins "
            "and blocks",
        )

    def __getitem__(self, index: Any) -> "Result":
        if not self.shape:
            raise IndexError("this Result is one experiment, not a batch, so it takes no index")
        members = np.asarray(np.arange(math.prod(self.shape)).reshape(self.shape)[index])
        if not members.size:
            raise IndexError(
                f"the index {index!r} picks no member of a batch of shape {self.shape}"
            )
        where = np.unravel_index(members, self.shape)
        fields: dict[str, Any] = {name: getattr(self, name) for name in _STORED}
        fields |= {
            "populations": self.populations[where],
            "esr_time": np.asarray(self.esr_time)[where],
            "e_data": {key: values[where] for key, values in self.e_data.items()},
            "stats": dict(self.stats),
        }
        return Result(blocks=self._blocks.take(members), **fields)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("this Result is one experiment, not a batch, so it has no members")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Result"]:
        return (self[i] for i in range(len(self)))

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*_STORED, "_blocks")}

    def __repr__(self) -> str:
        parts = [self.method, "RWA" if self.rwa else "no RWA"]
        parts += ["lab frame"] * (self.frame == "lab")
        count, first, last = len(self.times), self.times.min(), self.times.max()
        parts.append(
            f"{count} times from {first:.4g} to {last:.4g}" if count > 1 else f"t = {last:.4g}"
        )
        parts += [f"batch shape {self.shape}"] * bool(self.shape)
        parts += [f"{len(self.e_data)} e_ops"] * bool(self.e_data)
        return f"<Result: {', '.join(parts)}>"


def as_qobj(blocks: Array) -> qutip.Qobj:
    """Return the 36-level density matrix with the diagonal `blocks` (9, 4, 4)."""
    rho = np.zeros((9, 4, 9, 4), complex)
    rho[np.arange(9), :, np.arange(9)] = blocks
    return qutip.Qobj(rho.reshape(36, 36), dims=[basis.DIMS, basis.DIMS], isherm=True, copy=False)
