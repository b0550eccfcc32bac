"""The master equation in the dots, for the Pauli components r[a][b] = ⟨σa ⊗ σb⟩ of one member.

It is written from the paper's equations, never from the collapse operators, so that agreement
with ``mesolve`` is evidence. The order of the components is 1, z, y, x.

These functions use nothing but arithmetic and tuples. So `terms` can run them on arrays to get
matrices, and `kernel` can compile them. Each adds the rate of change of `r` to a sum `out`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

#: One spin's four components, and the pair's four rows of four.
Spin: TypeAlias = tuple[Any, Any, Any, Any]
Pair: TypeAlias = tuple[Spin, Spin, Spin, Spin]


class SpinRates(NamedTuple):
    """What acts on one spin."""

    #: The angular velocity at which it rotates.
    x: Any
    y: Any
    z: Any
    #: 1/T1, that times the polarization in equilibrium, and 1/T2.
    relaxation: Any
    pumping: Any
    dephasing: Any


#: One term of Bloch's equations for one spin.
Term: TypeAlias = Callable[[SpinRates, Spin, Spin], Spin]


def about_x(rates: SpinRates, r: Spin, out: Spin) -> Spin:
    _, z, y, _ = r
    return out[0], out[1] + rates.x * y, out[2] - rates.x * z, out[3]


def about_y(rates: SpinRates, r: Spin, out: Spin) -> Spin:
    _, z, _, x = r
    return out[0], out[1] - rates.y * x, out[2], out[3] + rates.y * z


def about_z(rates: SpinRates, r: Spin, out: Spin) -> Spin:
    _, _, y, x = r
    return out[0], out[1], out[2] + rates.z * x, out[3] - rates.z * y


def decay(rates: SpinRates, r: Spin, out: Spin) -> Spin:
    one, z, y, x = r
    relaxed = out[1] - rates.relaxation * z + rates.pumping * one
    return out[0], relaxed, out[2] - rates.dephasing * y, out[3] - rates.dephasing * x


BLOCH_TERMS = about_x, about_y, about_z, decay


def beside_coherence(rates: SpinRates, zero: Any, half: Any) -> SpinRates:
    """Return the uniform model's rates for a spin whose partner is in a coherence.

    Every coherence decays at the one rate Γ, flips included. Where both spins are in one, each
    brings half of that. `zero` and `half` are those numbers, in the caller's numeric type.
    """
    return SpinRates(rates.x, rates.y, rates.z, zero, zero, half * rates.dephasing)


def second_spin(term: Term, rates: SpinRates, beside: SpinRates, r: Pair, out: Pair) -> Pair:
    """One term for the spin of the second index, with the rates `beside` a coherence."""
    return (
        term(rates, r[0], out[0]),
        term(rates, r[1], out[1]),
        term(beside, r[2], out[2]),
        term(beside, r[3], out[3]),
    )


def swapped(r: Pair) -> Pair:
    """Return `r` with its two indices exchanged."""
    one, z, y, x = r
    return (
        (one[0], z[0], y[0], x[0]),
        (one[1], z[1], y[1], x[1]),
        (one[2], z[2], y[2], x[2]),
        (one[3], z[3], y[3], x[3]),
    )


def first_spin(term: Term, rates: SpinRates, beside: SpinRates, r: Pair, out: Pair) -> Pair:
    """The same for the spin of the first index."""
    return swapped(second_spin(term, rates, beside, swapped(r), swapped(out)))


def exchange(half: Any, r: Pair, out: Pair) -> Pair:
    """The term of H = J σ_L·σ_R/4, with `half` = J/2. With c = ⟨σ_L × σ_R⟩ it gives

    d⟨σ_R⟩/dt = −d⟨σ_L⟩/dt = (J/2) c,    d⟨σ_La σ_Rb⟩/dt = (J/2) Σ_k ε_abk ⟨σ_L − σ_R⟩_k
    """
    # The names are ⟨σ_L⟩ and ⟨σ_R⟩ by component, and `zy` for ⟨σz ⊗ σy⟩. `gap` is ⟨σ_L − σ_R⟩,
    # and `cross` is c.
    (
        (_, right_z, right_y, right_x),
        (left_z, _, zy, zx),
        (left_y, yz, _, yx),
        (left_x, xz, xy, _),
    ) = r
    cross_x, cross_y, cross_z = yz - zy, zx - xz, xy - yx
    gap_x, gap_y, gap_z = left_x - right_x, left_y - right_y, left_z - right_z
    one, z, y, x = out
    return (
        (one[0], one[1] + half * cross_z, one[2] + half * cross_y, one[3] + half * cross_x),
        (z[0] - half * cross_z, z[1], z[2] - half * gap_x, z[3] + half * gap_y),
        (y[0] - half * cross_y, y[1] + half * gap_x, y[2], y[3] - half * gap_z),
        (x[0] - half * cross_x, x[1] - half * gap_y, x[2] + half * gap_z, x[3]),
    )
