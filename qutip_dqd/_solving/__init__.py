"""The entry points: the choice of method, averages over noise, and results."""
