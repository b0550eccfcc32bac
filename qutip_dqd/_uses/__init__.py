"""What is done with the solvers: Bell tests, gates, shots, comparisons and sweeps."""
