"""The mean over a device's noise, as one layer above the solvers.

A *run* is one realisation of the noise. ``T2_star`` alone is averaged by quadrature. A `Noise` has
a closed form where it only dephases, and is otherwise averaged by randomised quasi-Monte Carlo.

| Files | Job |
|---|---|
| `average` | The means that solvers ask for, and the warning about a poor one |
| `runs` | The runs themselves, for means, gradients and shots |
| `static_noise` | Quadrature over ``T2_star`` |
| `closed_form`, `dephasing` | Gaussian dephasing between ideal pulses |
| `sampler`, `groups`, `scan` | From a batch to the members that are sampled together |
| `ensemble` | The set-up that the runs of those members share |
| `slices`, `terms`, `resolution`, `bounds` | Cut time into slices of constant noise |
| `process`, `covariance` | The Cholesky factor of the noise in those slices |
| `response`, `directions` | First-order response in the toggling frame; its leading directions |
| `draws`, `random_numbers` | Sobol points, antithetic pairs and importance sampling |
| `propagation` | Have a solver take the runs |
| `estimate`, `tally`, `goal` | Their mean with control variates, and when it is good enough |
"""
