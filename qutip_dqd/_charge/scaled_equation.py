"""A master equation for a whole batch, in a scaled time that all its members share.

A *segment* is a stretch of time whose duration d_k may differ between the members. In the scaled
time s, segment k lasts from s = k to k + 1 for every member. Since dt = d_k ds there, H is
multiplied by d_k, and each collapse operator by √d_k.

Shapes: (...) is the batch, of which a *member* is one set of parameters, and a last axis of
`segments` runs over k.
"""

from typing import Any

import numpy as np
import qutip

from .._support.arrays import Array, Real
from .charge_terms import Terms


class ScaledEquation:
    """The arguments ``H``, ``c_ops`` and ``batch`` of `analytic.mesolve` or `analytic.steadystate`.

    `hamiltonian` and `jumps` map names to (weight, matrix) and to (rate, matrix), per unit of real
    time. `durations` has the shape (..., segments).
    """

    def __init__(self, hamiltonian: Terms, jumps: Terms, durations: Array) -> None:
        """Scale each term by the durations, or each jump by the root of its rate times those."""
        #: The arrays that reach the coefficients as keyword arguments, by name.
        self.batch: dict[str, Array] = {}
        self.H: list[Any] = []
        self.c_ops: list[Any] = []
        for name, (weight, matrix) in hamiltonian.items():
            self.H.append(self.term(name, _in_every_segment(weight) * durations, matrix))
        for name, (rate, matrix) in jumps.items():
            self.c_ops.append(self.term(name, np.sqrt(_in_every_segment(rate) * durations), matrix))

    def term(self, name: str, weights: Array, matrix: Array, *, is_ramp: bool = False) -> Any:
        """Return a term in QuTiP's list form, and enter the arrays that it needs into `batch`.

        In segment k it is ``weights[..., k] * matrix``, and if `is_ramp` that times s − k. The keys
        of its arrays begin with `name`.
        """
        operator, segments = qutip.Qobj(matrix), weights.shape[-1]
        if weights.shape == (1,) and not is_ramp:  # one segment and no batch: a constant
            return weights[0] * operator
        if weights.ndim == 1 and segments > 1:
            # All members share the weights, so they are QuTiP's samples, each held until the next.
            samples = np.append(weights, weights[-1])  # The end needs a sample too.
            held = qutip.coefficient(samples, tlist=np.arange(segments + 1.0), order=0)
            return [operator, held * qutip.coefficient(_since_start) if is_ramp else held]

        # Otherwise each segment's weights (...) are one array of the batch.
        keys = [f"{name}_{k}" for k in range(segments)]
        self.batch.update(zip(keys, np.moveaxis(weights, -1, 0), strict=True))

        def coefficient(t: Any, **args: Any) -> Any:
            """Return the factor (...) of the matrix, from the weights that `args` holds by key."""
            # QuTiP calls the time t; here it is s. Plain arithmetic works on whole batches at once.
            values = [args[key] * (t - k) if is_ramp else args[key] for k, key in enumerate(keys)]
            if segments == 1:
                return values[0]
            return sum((k <= t) * (t < k + 1) * value for k, value in enumerate(values))

        return [operator, coefficient]


def _in_every_segment(weight: Real) -> Array:
    """Return `weight` (...) as (..., 1), which broadcasts along the segments."""
    return np.expand_dims(weight, -1)


def _since_start(t: Any) -> Any:
    """Return s − k, the scaled time since the start of its segment."""
    return t - np.floor(t)
