"""Solve dv/dt = v · Σₖ wₖ(t) Mₖ, piece by piece. Nothing here knows of devices or of QuTiP."""
