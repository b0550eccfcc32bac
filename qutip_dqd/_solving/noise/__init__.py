"""The mean over noise that has a spectrum, as one layer above the solvers.

For each member of a batch, `resolution` says how finely `slices` must cut the timeline. `process`
draws the noise's integral over each slice, with the exact covariance, from the numbers of `draws`,
which are most even along the directions that `response` finds. `ensemble` has a solver take the
state through the slices of each run, `estimate` adds runs until the mean is good enough, and
`average` does all that for a request.
"""
