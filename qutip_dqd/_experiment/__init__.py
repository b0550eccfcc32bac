"""Devices, steps and states, and the one timeline that every solver reads."""
