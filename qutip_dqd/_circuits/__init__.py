"""Quantum circuits as steps."""
