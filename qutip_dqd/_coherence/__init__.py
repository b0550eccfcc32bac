"""Coherence times and filter functions."""
