"""Read QuTiP's operators and users' functions, and fit what varies by polynomials."""
