"""The φ functions of exponential integrators, which are the repeated integrals of an exponential.

    φ₀(x) = eˣ,    φₖ(x) = ∫₀¹ exp(xu) (1 − u)ᵏ⁻¹ / (k − 1)! du = Σⱼ xʲ / (j + k)!

They obey φₖ = 1/k! + x φₖ₊₁. That recursion is stable upwards for |x| ≥ 1, and downwards below.
"""

import math

import numpy as np

from .._support.arrays import Array

# The downward recursion starts from φₖ = 1/k! at this k, which is 5e-14.
_START_ORDER = 16


def phi(x: Array, max_order: int) -> list[Array]:
    """Return φ₀(x) to φₖ(x) for k = `max_order`, each with the shape of `x`, for Re x ≤ 0."""
    is_small = np.abs(x) < 1
    inverse = 1 / np.where(is_small, 1.0, x)
    phis = [np.exp(x)]
    for k in range(max_order):
        phis.append((phis[k] - 1 / math.factorial(k)) * inverse)

    small_x = x[is_small]
    phi_k = np.zeros_like(small_x)
    for k in range(_START_ORDER, 0, -1):
        phi_k *= small_x
        phi_k += 1 / math.factorial(k)
        if k <= max_order:
            phis[k][is_small] = phi_k
    return phis
