"""Steps as a gate: its propagator, fidelity, error budget and calibration."""
