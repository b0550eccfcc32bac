"""Solve any QuTiP system by the paper's method: split it into closed subsets, and solve each.

`solver` holds `mesolve`, `sesolve` and `propagator`. `run` takes them through these steps:

===============================  ==================================================================
`reading`                        reads the operators as matrix entries times real functions of time
`closed_subsets.search`          narrows down the elements of ρ that can matter
`closed_subsets.liouvillian`     builds the sparse Liouvillian among those
`closed_subsets.blocks`          keeps what matters, and splits it into equations that do not touch
`closed_subsets.weights`         gives their weights, and with them the tables of `_linear`
`evolution`                      propagates each block, one piece of time after another
`readout`, `outputs`             turn the elements into expectation values and states
===============================  ==================================================================

`steady` and `closed_subsets.subsets` use the same blocks.
"""
