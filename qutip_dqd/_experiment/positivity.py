"""The longest coherence times that a device's spin flips allow.

Spin flips destroy coherence too, so T2 has an upper bound. Beyond it the rate of pure dephasing
would be negative, and the density matrix would not stay positive.

    local model:    1/T2 ≥ 1/(2 T1), for each spin
    uniform model:  1/T2 ≥ the largest total flip rate out of any state of the pair

The same holds for T2_channel, in every place that has an electron in a channel. A batch is checked
one *tile*, or box of it, at a time.

In the local model each spin has its own bath. In the uniform model all coherences in a *place*,
such as "CD", decay at one rate. A place is each electron's position: its dot D or its channel C. A
side's `relaxation` there is 1/T1. `least` and `greatest` are the extremes over the batch.

`sides` holds the left and the right electron's numbers. T1 and T2 are the spin-flip and coherence
times in a dot, and T1_channel and T2_channel those in a channel; a T2 of None is the longest
allowed. ``polarization`` is ⟨σz⟩ in equilibrium. `uniform` chooses that model over the local one.
`least_uniform_decay` is its bound above, for one of the `COHERENT_PLACES`: those with no electron
in an exit. A *member* is one entry of the batch.
"""

from functools import partial, reduce

import numpy as np

from .._support.arrays import Real, greatest, least, map_arrays, shape_of
from .._support.tiling import TILE, in_tile, tiles
from .pair import Pair
from .sides import COHERENT_PLACES, Sides, least_uniform_decay

# Lets T2 = 2 * T1 pass, whichever way it was rounded.
_ROUNDING = 1 + 1e-12


def check_coherence_time(name: str, sides: Sides, uniform: bool) -> None:
    """Refuse a field `name`, ``"T2"`` or ``"T2_channel"``, that is beyond its bound."""
    left, right = (getattr(side, name) for side in sides)
    if uniform and left is not right and not np.all(left == right):
        raise ValueError(
            f"{name} must be one value for both sides in the uniform model, got "
            f"{Pair(left, right)}; decoherence='local' takes one for each side"
        )
    if _is_far_from_bound(name, sides):
        return

    fields = ("T1", "T1_channel", "polarization", name)
    shape = shape_of(*[getattr(side, field) for side in sides for field in fields])
    # Each tile has at most `TILE` members, and `in_tile` cuts an array down to it.
    for tile in tiles(shape, [(shape, TILE)]):
        sides_in_tile = map_arrays(partial(in_tile, tile=tile), sides)
        for spin in (0, 1):
            time = getattr(sides_in_tile[spin], name)
            if time is None:
                continue
            min_rate = _min_decay_rate(name, sides_in_tile, spin, uniform)
            if greatest(min_rate - _ROUNDING / time) > 0:
                raise ValueError(_refusal(name, time, min_rate, uniform))


def _min_decay_rate(name: str, sides: Sides, spin: int, uniform: bool) -> Real:
    """Return the smallest 1/T2 or 1/T2_channel that the left (0) or right (1) `spin` may have."""
    if not uniform:
        return sides[spin].relaxation("D" if name == "T2" else "C") / 2
    places = ["DD"] if name == "T2" else [place for place in COHERENT_PLACES if place != "DD"]
    return reduce(np.maximum, [least_uniform_decay(sides, place) for place in places])


def _is_far_from_bound(name: str, sides: Sides) -> bool:
    """Return whether even the longest time in a batch suits its quickest flips, in either model.

    Each of the two spins flips at a rate of at most 1/T1, so T2 ≤ T1/2 is always allowed.
    """
    flip_fields = ("T1",) if name == "T2" else ("T1", "T1_channel")
    shortest_flip = min(least(getattr(side, field)) for side in sides for field in flip_fields)
    times = [time for side in sides if (time := getattr(side, name)) is not None]
    return max(map(greatest, times), default=0.0) <= shortest_flip / 2


def _refusal(name: str, time: Real, min_rate: Real, uniform: bool) -> str:
    """Return the error message for the member whose `time` is furthest beyond 1/`min_rate`."""
    times, min_rates = np.broadcast_arrays(time, min_rate)
    worst = np.argmax(min_rates - _ROUNDING / times)
    flip_time = name.replace("T2", "T1")
    bound, other_model = f"2·{flip_time}", ""
    if uniform:
        bound = "1/(the largest total flip rate out of a state)"
        other_model = f", or use decoherence='local', which allows up to 2·{flip_time}"
    return (
        f"{name} must be at most {bound} = {1 / min_rates.flat[worst]:.12g} in the "
        f"{'uniform' if uniform else 'local'} model, got {times.flat[worst]:.12g}. Lower {name}, "
        f"raise {flip_time}, pass {name}=None for the longest allowed{other_model}"
    )
