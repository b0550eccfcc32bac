"""Gradients of a gate's fidelity by the adjoint method (GRAPE), and the descent along them."""
