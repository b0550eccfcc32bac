"""The paper's method for any QuTiP system: split the master equation into closed subsets.

In the order in which `solver.mesolve` uses them:

=============  ==================================================================================
`equation`     reads QuTiP's operators as matrix entries times `signals`, which depend on time
`stretches`    probes the claim that those are constant or periodic; `panels` fits one period
`generator`    gives the links from one element of ρ to another, without building them all
`search`       finds the elements that the initial state reaches and that the outputs need
`batches`      splits those into sets that do not touch each other
`evolution`    solves each set, by a route from `constant` or `driven`, one stretch after another
`outputs`      fills QuTiP's result
=============  ==================================================================================

`driven` solves one period by `period_slices` if the set is small, and by `period_series` if not.

Element ρ[i, j] of N levels has the number i + N·j, as in QuTiP's superoperators.
"""
