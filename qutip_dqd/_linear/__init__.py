"""Solve linear equations dv/dt = v · Σₖ wₖ(t) Mₖ for a batch.

A problem is a `table` of pieces of time, with fixed matrices Mₖ (`terms`, `sparse`) and their
weights. `walk` takes a state through tables, and `solvers` hands each piece to one of two solvers:

`constant`   matrix exponentials, from `exponential` or, if the piece is stiff, `double_double`
`varying`    the Taylor series method (`window`, `slicing`, `stepper`, `taylor`, `taylor_kernel`),
             with Floquet's theorem for a piece that repeats

This folder knows no spins and no quantum states. It knows that a piece may have a rotating frame
and begin with an instant map, but the terms say what a rotation is. It assumes that solutions do
not grow quickly, since its error bounds are relative to the state at the start of a step.
"""
