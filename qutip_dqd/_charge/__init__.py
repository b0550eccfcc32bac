"""The charge model, with the state S(0, 2)."""
