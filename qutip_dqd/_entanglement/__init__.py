"""Measures of entanglement, its lifetime, and Bell tests."""
