"""QuTiP's objects as tables for the walk, by the paper's method: split them into closed subsets.

In the order in which `solver.mesolve` uses them:

=============  ==================================================================================
`equation`     reads the operators as matrix entries times `signals`, functions of time and `batch`
`formulas`     calls the user's functions with arrays, where that gives the right values
`sampling`     fits the signals by polynomials, looking closely at their `landmarks`
`pieces`       writes what acts between two switches in a few real functions
`links`        gives the links from one element of ρ to another, without building them all
`search`       finds the elements that the initial state reaches and that the outputs need
`blocks`       splits those into equations that do not touch, and gives the terms of each
`weights`      gives the terms' weights, and with them the tables
`evolution`    walks each block through its tables, one piece after another
`outputs`      turns the elements into expectation values and states
=============  ==================================================================================

`steady` and `subsets` use the same blocks and links.

Element ρ[i, j] of N levels has the number i + N·j, as in QuTiP's superoperators.
"""
