"""The mathematics of noise spectra. The classes that users write are in `_experiment.spectra`.

Spectra are one-sided, over the frequency f in cycles per unit time, so that the variance is ∫₀^∞ S
df.

| File | Job |
|---|---|
| `density` | One spectrum S(f), as plain numbers |
| `modes`, `contours` | Its autocovariance as a sum of exponentials, by quadrature over frequency |
| `phi` | The integrals of such exponentials over time |
| `phases` | The variance of the phase that a spin gathers under ideal π pulses |
| `decay_fit` | The spectrum that gives a measured T2* and echo time |
"""
