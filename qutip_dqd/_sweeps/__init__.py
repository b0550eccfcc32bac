"""Evaluate a function over a labelled grid, here or on a cluster."""
