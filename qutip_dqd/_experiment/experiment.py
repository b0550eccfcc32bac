"""A device, its steps and its initial state, checked against each other and ready to solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._support import arrays, checks, resources
from .._support.arrays import Array, Real, Shape, Tile, joint, least, padded, part, shape_of
from . import pauli, states, timeline
from .device import Device
from .envelopes import Envelope
from .sides import Side, Sides
from .steps import Pulse, Steps, checked_steps, timed_steps
from .timeline import Segment, StepData, mean_over

FRAMES = ("rotating", "lab")

# The most members in a tile: of propagators with and without the RWA, of states, and of numbers in
# the output. They bound the working memory to some tens of MB a thread.
_PROPAGATORS, _PERIODIC_PROPAGATORS, _STATES, _NUMBERS = 8192, 256, 32768, 2**20


@dataclass(frozen=True)
class Experiment:
    """Plain numbers that broadcast to `shape`. Anything derived is computed tile by tile."""

    sides: Sides
    uniform: bool
    steps: tuple[StepData, ...]
    envelopes: tuple[Envelope, ...]
    released: bool
    rwa: bool
    #: Pauli components (4, 4, ...), with as many batch axes as `shape`.
    state: Array
    shape: Shape
    #: Output times, along the last axis of `shape`. None asks for the end of the last timed step.
    time: Array | None = None
    #: The device, steps and density matrices that `prepare` made it from.
    request: tuple[Any, ...] = ()

    @cached_property
    def segments(self) -> list[Segment]:
        """One segment for each timed step."""
        segments: list[Segment] = []
        for step, envelope in zip(self.steps, self.envelopes, strict=True):
            start = segments[-1].stop if segments else 0.0
            segments.append(timeline.segment(self.sides, step, envelope, start))
        return segments

    @property
    def pieces(self) -> list[Segment]:
        """The segments, split at every held sample."""
        return [piece for segment in self.segments for piece in segment.pieces()]

    @property
    def end(self) -> Real:
        """t_ESR."""
        return self.segments[-1].stop if self.segments else 0.0

    def _map(self, function: Callable[[Array], Any], **changes: Any) -> Self:
        done: dict[int, Any] = {}

        def convert(value: Any) -> Any:
            # An array that both sides share stays shared: that is how equal sides are recognised.
            if isinstance(value, np.ndarray) and id(value) not in done:
                done[id(value)] = function(value)
            return done.get(id(value), value)

        left, right = (Side(*map(convert, side)) for side in self.sides)
        steps = tuple(StepData(*map(convert, step)) for step in self.steps)
        return replace(self, sides=(left, right), steps=steps, **changes)

    def at(self, times: Array) -> Self:
        """Add output times as the last batch axis."""
        shape = (*self.shape, len(times))
        return self._map(
            lambda a: a[..., None], state=self.state[..., None], shape=shape, time=times
        )

    def cut(self, tile: Tile) -> Self:
        """Return the members in `tile`."""
        shape = tuple(len(range(n)[cut]) for n, cut in zip(self.shape, tile, strict=True))
        if shape == self.shape:
            return self
        state, time = part(self.state, tile), part(self.time, tile)
        return self._map(lambda a: part(a, tile), state=state, shape=shape, time=time)

    def take(self, members: Array) -> Self:
        """Return the members with these flat indices, in their shape and without output times."""
        where = np.unravel_index(members, self.shape) if self.shape else ()

        def gather(array: Array) -> Real:
            return arrays.plain(np.broadcast_to(array, self.shape)[where])

        index: Any = (..., *where)
        state = np.broadcast_to(self.state, (4, 4, *self.shape))[index].reshape(
            4, 4, *members.shape
        )
        return self._map(gather, state=state, shape=members.shape, time=None)

    def tiles(self, width: int) -> list[Tile]:
        """Cut the batch into tiles of bounded memory, for `width` numbers of output a member.

        A width of 0 is for a caller that bounds the memory of its output itself.
        """
        limits = []
        if math.prod(self.shape) > _PERIODIC_PROPAGATORS:
            device = shape_of(*self.sides[0], *self.sides[1])
            reached = joint(device, self.state.shape[2:])
            for step in self.steps:
                limits.append((reached, _STATES))
                reached = joint(reached, shape_of(*step))
                if step.driven or arrays.nonzero(step.exchange):
                    limits.append((joint(device, shape_of(*step)), _PROPAGATORS))
                if step.driven and not self.rwa:
                    generator = joint(
                        device, shape_of(step.amplitude, step.detuning, step.exchange)
                    )
                    limits += [(generator, _PERIODIC_PROPAGATORS), (reached, _STATES)]
            if not self.steps or not self.steps[-1].driven:
                limits.append((reached, _STATES))
            if width:
                limits.append((self.shape, _NUMBERS // width))
        return list(arrays.tiles(self.shape, limits))

    def evaluate(self, what: str, function: Callable[[Self], Real]) -> Real:
        """Return one number for each member, tile by tile; a float if there is no batch."""
        out = resources.allocate(what, self.shape)
        for tile in arrays.tiles(self.shape, [(self.shape, _PROPAGATORS)]):
            out[tile] = function(self.cut(tile))
        return arrays.plain(out)


def prepare(
    device: Device,
    steps: Steps,
    state: states.StateLike = None,
    *,
    rwa: bool = True,
    frame: str = "rotating",
) -> Experiment:
    """Check users' arguments against each other, and combine them."""
    checks.instance("device", device, Device)
    steps = checked_steps(steps)
    timed = timed_steps(steps)
    released = len(timed) < len(steps)
    rwa = checks.flag("rwa", rwa)
    checks.choice("frame", frame, FRAMES)
    if released:
        require_rates(device, "Release()")
    if device.larmor is None and (not rwa or frame == "lab"):
        raise ValueError(
            f"{'frame=' + repr(frame) if rwa else 'rwa=False'} needs the device's larmor, got "
            "larmor=None; give the Zeeman splitting as an angular frequency > 0"
        )
    rho = states.density_matrices(state)
    shapes = dict(device._shapes)
    for index, step in enumerate(timed):
        shapes |= {f"steps[{index}].{name}": shape for name, shape in step._shapes.items()}
    if rho.ndim > 2:
        shapes["state"] = rho.shape[:-2]
    shape = checks.common_shape(shapes)

    data = tuple(map(StepData.of, timed))
    for index, numbers in enumerate(data):
        _check_drive(device._sides, numbers, index, rwa)
    return Experiment(
        sides=device._sides,
        uniform=device.decoherence == "uniform",
        steps=data,
        envelopes=tuple(
            step.__dict__["envelope"] if isinstance(step, Pulse) else None for step in timed
        ),
        released=released,
        rwa=rwa,
        state=pauli.from_matrix(rho).reshape(4, 4, *padded(rho.shape[:-2], len(shape))),
        shape=shape,
        request=(device, steps, rho),
    )


def require_rates(device: Device, user: str) -> None:
    """Refuse a device that does not say how fast its electrons leave."""
    checks.instance("device", device, Device)
    missing = [
        f"{name}=None" for name in ("tunnel_rate", "exit_rate") if getattr(device, name) is None
    ]
    if missing:
        raise ValueError(
            f"{user} needs the device's tunnel_rate and exit_rate as numbers ≥ 0, "
            f"got {' and '.join(missing)}"
        )


def _check_drive(sides: Sides, step: StepData, index: int, rwa: bool) -> None:
    if not step.driven:
        return
    if step.angle is not None and least(mean_over([side.rabi for side in sides], step.driven)) == 0:
        raise ValueError(
            f"rabi must be > 0 for the angle of steps[{index}] to set its duration, got 0; "
            "give the pulse a duration instead"
        )
    if not rwa:
        larmor = mean_over([side.larmor for side in sides], step.driven)
        if least(larmor) + least(step.detuning) <= 0 and least(larmor + step.detuning) <= 0:
            raise ValueError(
                f"steps[{index}].detuning must leave a carrier larmor + detuning > 0 for "
                f"rwa=False, got a carrier of {least(larmor + step.detuning)}"
            )
