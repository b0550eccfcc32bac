"""Noise spectra, their autocovariance, and the variance of the phase that they cause."""
