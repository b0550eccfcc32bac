"""The collapse operators of one unbatched experiment, and the times during which each acts.

A *place*, such as "CD", names the position of the left and of the right electron: its dot D, its
channel C or its exit X. An operator is a `Product` of moves between places and one letter for each
spin: "u" and "d" project on ↑ and ↓, "+" and "-" flip it up and down, "z" is σz and "1" leaves it.
Sides are k = 0 (left) and 1 (right). A *piece* is the time between two switches.

In the *uniform* model, the paper's, all coherences decay at one rate Γ in each place that keeps any
(`COHERENT_PLACES`). In the *local* model each spin has its own bath. ``on_side(k, a, b)`` is the
two letters with a on the side k, and b or else "1" on the other. `staying` gives the moves of a
projector on some places. A side's `flip_rate` is that out of ↑ (0) or ↓ (1), its `relaxation` is
1/T1, and its `local_decay` 1/T2. The *release* follows the last timed step: then tunnelling starts,
and each exit opens after its `travel_time`.

An experiment is `released` if it has a release, and its timed steps stop at the time `end`. It
`ends_coupled` if the spins stay in the dots with an exchange that never switches off.
``timeline.rows()`` yields the pieces of its `schedule` of steps, each with its terms of H, or an
`instant` map that takes no time. The `tunnel_rate` is that of D → C, the `exit_rate` that of C → X,
and ``uniform_decay`` is Γ.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from .._experiment.basis import PLACES
from .._experiment.sides import COHERENT_PLACES, uniform_decay
from .._timeline.experiment import Experiment
from .._timeline.pieces import Pieces
from .._timeline.schedule import Schedule
from .operators import Product, on_side, staying

_SPIN_STATES = ("uu", "ud", "du", "dd")


class Jump(NamedTuple):
    """The collapse operator √rate · operator."""

    operator: Product
    rate: float
    #: How long after the release it starts to act; None if it always acts.
    opens: float | None = None


def _moving(k: int, source: str, target: str) -> tuple[tuple[str, str], ...]:
    """Return the moves of electron `k` between two positions, wherever the other one is."""
    return tuple((on_side(k, source, other), on_side(k, target, other)) for other in "DCX")


def all_jumps(experiment: Experiment) -> list[Jump]:
    """Return every collapse operator that has a rate: the spins' baths, and then transport."""
    sides: Any = experiment.sides
    jumps = list(_uniform_baths(sides) if experiment.uniform else _local_baths(sides))
    for k, side in enumerate(sides if experiment.released else ()):
        jumps.append(Jump(Product(_moving(k, "D", "C"), "11"), side.tunnel_rate, opens=0.0))
        # Leaving through the exit measures both spins in the uniform model, and else only its own.
        exits = _moving(k, "C", "X")
        if experiment.uniform:
            detections = [Product((move,), spins) for move in exits for spins in _SPIN_STATES]
        else:
            detections = [Product(exits, on_side(k, spin)) for spin in "ud"]
        jumps += [Jump(product, side.exit_rate, side.travel_time) for product in detections]
    # A T2 on its bound leaves a dephasing rate of zero, give or take rounding.
    return [jump for jump in jumps if jump.rate > 0]


def _uniform_baths(sides: Any) -> Iterator[Jump]:
    """Yield the paper's model: flips out of each level, and dephasing up to one rate Γ."""
    for place, spins in itertools.product(PLACES, _SPIN_STATES):
        here, flips_out = staying([place]), 0.0
        for k, side in enumerate(sides):
            is_down = spins[k] == "d"
            rate = side.flip_rate(place[k], is_down)
            yield Jump(Product(here, on_side(k, "+" if is_down else "-", spins[1 - k])), rate)
            flips_out += rate
        # A coherence decays at the mean of its two levels' total rates. So a projector on each
        # level brings that total up to Γ.
        if place in COHERENT_PLACES:
            yield Jump(Product(here, spins), float(uniform_decay(sides, place)) - flips_out)


def _local_baths(sides: Any) -> Iterator[Jump]:
    """Yield each spin's own flips, and its pure dephasing: σz at the rate (1/T2 − 1/2T1)/2."""
    for k, side in enumerate(sides):
        for position in "DC":
            here = _moving(k, position, position)
            dephasing = (side.local_decay(position) - side.relaxation(position) / 2) / 2
            yield Jump(Product(here, on_side(k, "-")), side.flip_rate(position, spin=0))
            yield Jump(Product(here, on_side(k, "+")), side.flip_rate(position, spin=1))
            yield Jump(Product(here, on_side(k, "z")), dephasing)


class OpenPiece(NamedTuple):
    """The time between two switches, with its Hamiltonian and the jumps that act during it."""

    start: float
    duration: float
    #: None after the last timed step, unless a residual exchange still acts then.
    terms: Pieces | None
    jumps: list[Jump]

    @property
    def is_instant(self) -> bool:
        """Whether it is an instant map, which takes no time."""
        return self.terms is not None and self.terms.instant is not None


def open_pieces(experiment: Experiment) -> list[OpenPiece]:
    """Return the pieces of the steps, and then one from each opening of a jump to the next.

    The last one lasts for ever.
    """
    jumps, end = all_jumps(experiment), float(experiment.end)
    baths = [jump for jump in jumps if jump.opens is None]
    pieces = [
        OpenPiece(float(piece.start), float(piece.duration), piece, baths)
        for piece in experiment.timeline.rows()
        if piece.duration or piece.instant
    ]
    if experiment.ends_coupled:  # The residual exchange goes on, as in an endless wait.
        no_steps = Schedule(distinct=(), order=[], phases=[])
        waiting = replace(experiment, schedule=no_steps.then_wait(duration=0.0))
        wait = next(waiting.timeline.rows())._replace(start=end, duration=math.inf)
        return [*pieces, OpenPiece(end, math.inf, wait, baths)]

    openings = sorted({0.0, *[jump.opens for jump in jumps if jump.opens is not None]})
    for opening, following in itertools.pairwise([*openings, math.inf]):
        acting = [jump for jump in jumps if jump.opens is None or jump.opens <= opening]
        pieces.append(OpenPiece(end + opening, following - opening, terms=None, jumps=acting))
    return pieces
