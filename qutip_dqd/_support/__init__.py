"""Checks, arrays, stored values and limits. Nothing here knows any physics."""
