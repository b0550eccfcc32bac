"""The mean over noise that has a spectrum, as one layer above the solvers.

| Files | Job |
|---|---|
| `average`, `sampler`, `groups`, `scan` | From a request to the members that are solved together |
| `closed_form` | The exact mean, where the noise only dephases |
| `ensemble`: `resolution`, `slices`, `process` | Cut the pieces, and factorise the noise in them |
| `draws`: `response`, `directions`, `numbers` | Draw it most evenly where the spins respond |
| `estimate`: `runs`, `tally` | Have a solver take runs, until their mean is good enough |

Below `groups`, an experiment has three batch axes: (S, M, T). Its M members have one spectrum and
are set up together. Each has S sharers of its runs, which differ only in their initial state or in
the results that they select. The last axis holds T output times, or inside a solver the runs.
"""
