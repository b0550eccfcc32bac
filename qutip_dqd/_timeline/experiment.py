"""A device, its steps and its initial state, checked against each other and ready to solve.

Any number may be an array, and all broadcast to one *batch*, written ``...`` in shapes. One index
of it is a *member*, and a *tile* is a box of members. Sides are 0 (left) and 1 (right). The state
is held as Pauli components, r[a, b] = ⟨σa ⊗ σb⟩. t_ESR is the time at which the last step ends.

The `Schedule` holds each `distinct` step once, and their `order`. A step has *parts*, the pulses
and waits that start together, or else an `instant` map, which takes no time. A part's `driven`
lists the sides that it is aimed at, and is empty for a wait. `least` and `greatest` are the
extremes over the batch.

`device` has the physical parameters, `steps` is the protocol, and `state` is the spins' initial
state, or None for the default. `rwa` makes the rotating-wave approximation. Results are in the
`frame` "lab", or in the one "rotating" with each spin. The device's `decoherence` names its model:
"uniform", with one decay rate Γ for all coherences, or "local", with a bath for each spin. Its
`noise` holds spectra of classical noise, and ``_sides`` and ``_shapes`` are its numbers by side and
its arrays' shapes. A final `Release` lets the electrons leave the dots.

A side's `larmor` is its spin's resonance frequency, `offset` a shift of that, `rabi` the Rabi
frequency at a pulse `amplitude` of 1, and `crosstalk` the share of its drive that reaches the other
spin. A pulse's *carrier* is its frequency, `detuning` above the mean `larmor` of the driven sides.
Its `offset` and `exchange` add to the device's while it lasts, and its `angle`, unless None, sets
its duration. An envelope has sampled `values`, whose largest magnitude is `peak`. ``padded(shape,
ndim)`` gives a shape leading ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._experiment import pauli, states
from .._experiment.device import Device
from .._experiment.noise import Noise
from .._experiment.sides import Decay, Sides, decays_in_dots, uniform_decay
from .._experiment.steps import Step, Steps, checked_steps, timed_steps
from .._support import arrays, checks, messages, progress, resources, tiling
from .._support.arrays import (
    Array,
    Real,
    Shape,
    Tile,
    greatest,
    least,
    magnitude,
    map_arrays,
    padded,
)
from .._support.lazy import lazy
from .._support.tiling import in_tile
from .resolved_parts import mean_over
from .schedule import Part, Schedule, schedule
from .timeline import Timeline

FRAMES = ("rotating", "lab")
#: A carrier this many Rabi frequencies from a spin flips it with a chance of less than 4%.
_FAR_OFF = 5.0


class Request(NamedTuple):
    """The checked arguments that an experiment was made from."""

    device: Device
    steps: list[Step]
    state: Array


@dataclass(frozen=True)
class Experiment:
    """Plain numbers that broadcast to `shape`. Anything derived is computed tile by tile."""

    sides: Sides
    #: Whether all coherences decay at one rate Γ, or else each spin has its own bath.
    uniform: bool
    #: The timed steps, and whether a `Release` follows them.
    schedule: Schedule
    released: bool
    rwa: bool
    #: Pauli components (4, 4, ...), with as many batch axes as `shape`.
    state: Array
    shape: Shape
    request: Request
    #: Output times, along the last axis of `shape`. None asks for the end of the last timed step.
    time: Array | None = None
    #: The sides whose spins evolve; see `alone`.
    spins: tuple[int, ...] = (0, 1)
    #: None unless it has a spectrum.
    noise: Noise | None = None
    #: Whether the fast paths use the compiled kernel. It is chosen once for a request.
    on_kernel: bool = False
    #: A mean over noise keeps its relative accuracy for a trace down to this, as a likelihood must.
    least_trace: float = 1.0
    #: Whether such a mean must be accurate only in its trace, so that no runs go into the rest.
    only_trace: bool = False

    @lazy
    def timeline(self) -> Timeline:
        """The steps on this device."""
        return Timeline(self.sides, self.schedule, self.rwa, self.members, self.spins)

    @lazy
    def decays(self) -> tuple[Decay, Decay]:
        """The rates at which each spin decays in its dot."""
        return decays_in_dots(self.sides, self.uniform)

    @lazy
    def decay_norm(self) -> Real:
        """A bound on the 2-norm of what those rates add to the generator."""
        left, right = self.decays
        dephasing = left.dephasing if self.uniform else left.dephasing + right.dephasing
        # A spin's flips add 1/T1 and polarization/T1 to one column, whose norm is below 1.5/T1.
        return 1.5 * (left.relaxation + right.relaxation) + dephasing

    @property
    def members(self) -> Shape:
        """The batch shape, with all output times of a member counted as one."""
        return self.shape if self.time is None else (*self.shape[:-1], 1)

    @property
    def residual_exchange(self) -> Real:
        """The device's exchange that never switches off."""
        return self.sides[0].residual_exchange

    @property
    def ends_coupled(self) -> bool:
        """Whether the spins stay in the dots after the last step, with an exchange between them."""
        return not self.released and arrays.nonzero(self.residual_exchange)

    @property
    def end(self) -> Real:
        """t_ESR."""
        return self.timeline.end

    def are_spins_independent(self, after_release: bool) -> bool:
        """Return whether each spin evolves on its own: in the dots, or also after a release."""
        parts = (part for step in self.schedule.distinct for part in step.parts)
        exchanges = [self.residual_exchange, *[part.exchange for part in parts]]
        if any(map(arrays.nonzero, exchanges)):
            return False
        # A local map acts on each spin separately.
        if any(step.instant and not step.instant.is_local for step in self.schedule.distinct):
            return False
        # The uniform model ties the spins together through Γ, its one rate for all coherences, and
        # through detection, which measures both. "DD" is the place with both electrons in the dots.
        if not self.uniform:
            return True
        is_detected = after_release and self.released
        return not (is_detected or arrays.nonzero(uniform_decay(self.sides, "DD")))

    def alone(self, side: int) -> Self:
        """Return the experiment of one independent spin, whose result is that spin's linear map.

        Its partner stands still, and the state is the unit matrix. So the partner's index of the
        result says which component of the spin went in.
        """
        left, right = (self.sides[k] if k == side else self.sides[k].at_rest() for k in (0, 1))
        unit = np.eye(4).reshape(4, 4, *padded((), len(self.shape)))
        return replace(self, sides=(left, right), uniform=False, state=unit, spins=(side,))

    def _map(self, function: Callable[[Array], Any], **changes: Any) -> Self:
        """Apply `function` to each array of the device and the steps, and make other `changes`."""
        sides, distinct = map_arrays(function, (self.sides, self.schedule.distinct))
        mapped = replace(self.schedule, distinct=distinct)
        noise = self.noise and self.noise._map(function)
        return replace(self, sides=sides, schedule=mapped, noise=noise, **changes)

    def at(self, times: Array) -> Self:
        """Add output times as the last batch axis.

        Solvers take the spins to be uncoupled after the last step. Where they are not, a wait is
        added that outlasts every output.
        """
        if self.ends_coupled and greatest(times) > 0:
            self = replace(self, schedule=self.schedule.then_wait(greatest(times)))
        shape = (*self.shape, len(times))
        return self._map(
            lambda a: a[..., None], state=self.state[..., None], shape=shape, time=times
        )

    def cut(self, tile: Tile) -> Self:
        """Return the members in `tile`."""
        shape = tuple(len(range(n)[cut]) for n, cut in zip(self.shape, tile, strict=True))
        if shape == self.shape:
            return self
        state, time = in_tile(self.state, tile), in_tile(self.time, tile)
        return self._map(lambda a: in_tile(a, tile), state=state, shape=shape, time=time)

    def take(self, members: Array) -> Self:
        """Return the members with these flat indices, in their shape and without output times."""
        where = np.unravel_index(members, self.shape) if self.shape else ()

        def gather(array: Array) -> Real:
            return arrays.plain(np.broadcast_to(array, self.shape)[where])

        state = np.broadcast_to(self.state, (4, 4, *self.shape))[(slice(None),) * 2 + where]
        state = state.reshape(4, 4, *members.shape)
        return self._map(gather, state=state, shape=members.shape, time=None)

    def tiles(self) -> list[Tile]:
        """Cut the batch into tiles of few enough members to derive numbers for each."""
        return list(tiling.tiles(self.shape, [(self.shape, tiling.TILE)]))

    def evaluate(self, what: str, function: Callable[[Self], Real]) -> Real:
        """Return one number for each member, tile by tile; a float if there is no batch."""
        out = resources.allocate(what, self.shape)
        with progress.watched(what):
            for tile in progress.each(self.tiles()):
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
    """Check the arguments of `solve` and its kin against each other, and combine them."""
    checks.instance("device", device, Device)
    steps = checked_steps(steps)
    # All steps but a final `Release`.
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
    rho = states.density_matrices(state)  # (..., 4, 4)
    scheduled, step_shapes = schedule(timed)
    shapes = device._shapes | step_shapes  # of every array, by the name that an error gives it
    if rho.ndim > 2:
        shapes["state"] = rho.shape[:-2]
    shape = checks.common_shape(shapes)

    for number, step in enumerate(scheduled.distinct):
        for pulse in step.parts:
            if pulse.driven and (fault := _drive_fault(device._sides, pulse, rwa)):
                raise ValueError(fault.format(step=f"steps[{scheduled.order.index(number)}]"))
            if len(pulse.driven) == 2:
                _warn_if_between_spins(device._sides, pulse)
    return Experiment(
        sides=device._sides,
        uniform=device.decoherence == "uniform",
        schedule=scheduled,
        released=released,
        rwa=rwa,
        state=pauli.from_matrix(rho).reshape(4, 4, *padded(rho.shape[:-2], len(shape))),
        shape=shape,
        request=Request(device, steps, rho),
        # A `Noise` with no spectrum counts as none.
        noise=device.noise if device.noise and device.noise._spectra() else None,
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


def _drive_fault(sides: Sides, pulse: Part, rwa: bool) -> str | None:
    """Return what is wrong with a pulse on this device, with ``{step}`` for the step's name."""
    rabi = mean_over([side.rabi for side in sides], pulse.driven)
    if pulse.angle is not None and least(rabi) == 0:
        return (
            "rabi must be > 0 for the angle of {step} to set its duration, got 0; "
            "give the pulse a duration instead"
        )
    if not rwa:
        larmor = mean_over([side.larmor for side in sides], pulse.driven)
        # The first test is weaker, and spares most batches an array of all their carriers.
        if least(larmor) + least(pulse.detuning) <= 0 and least(larmor + pulse.detuning) <= 0:
            return (
                "{step}.detuning must leave a carrier larmor + detuning > 0 for rwa=False, "
                f"got a carrier of {least(larmor + pulse.detuning)}"
            )
    return None


def _warn_if_between_spins(sides: Sides, pulse: Part) -> None:
    """Warn if a pulse on both spins is far from each, in every member of the batch.

    Its carrier lies midway between them, so compare half their gap with the Rabi frequency.
    """
    left, right = sides
    if left.larmor is None or right.larmor is None or arrays.is_equal(left.larmor, right.larmor):
        return
    # An envelope whose phase moves by π or more, such as a chirp, can bring the frequency to the
    # spins.
    if pulse.envelope is not None and np.ptp(np.angle(pulse.envelope.values)) >= math.pi:
        return

    def largest(*values: Real) -> float:
        return max(greatest(magnitude(value)) for value in values)

    half_gap = least(magnitude(right.larmor - left.larmor)) / 2
    # A bound on the drive at either spin: its own, plus the crosstalk from the other.
    rabi = max(greatest(side.rabi) * (1 + greatest(side.crosstalk)) for side in sides)
    rabi *= greatest(pulse.amplitude) * (pulse.envelope.peak if pulse.envelope else 1.0)
    # All that could bring the carrier and a transition closer together.
    shifts = largest(pulse.detuning) + largest(left.offset, right.offset) + largest(*pulse.offset)
    shifts += largest(pulse.exchange) + largest(left.residual_exchange)
    if half_gap - shifts > _FAR_OFF * rabi > 0:
        messages.warn(
            "a Pulse on 'both' has one carrier, midway between the two spins. Here they are "
            f"{2 * half_gap / rabi:.3g} Rabi frequencies apart, so it turns neither. To drive each "
            "at its own frequency, use Simultaneous(Pulse('left', ...), Pulse('right', ...))",
            UserWarning,
        )
