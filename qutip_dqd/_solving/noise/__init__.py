"""The mean over noise that has a spectrum, as one layer above the solvers.

`average` takes a request. `closed_form` answers it where the noise only dephases. Elsewhere
`resolution` says how finely `slices` must cut the pieces, and `process` draws the noise in them
with its exact covariance, from the numbers of `draws`, which are most even along the directions
that `response` finds. `ensemble` has a solver take each run through the slices, and `estimate` adds
runs until the mean is good enough. `scan` lets the durations of a last step share those runs.

Below `average`, an experiment has three batch axes: (S, M, T). Its M members have one spectrum and
are set up together. Each has S sharers of its runs, which differ only in their initial state or in
the results that they select. The last axis holds T output times, or inside a solver the runs.
"""
