"""Gradients of a gate's fidelity by the samples of its pulses, and their optimisation (GRAPE)."""
