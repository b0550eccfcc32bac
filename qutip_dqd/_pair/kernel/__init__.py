"""The pair's part of the compiled kernel: exponentials of constant pieces, for large batches.

`member` has the algorithms for one member, and `batch` runs them on several at once, in SIMD lanes.
Importing `batch` loads Numba and compiles, or reads the cache, so only `compiled.load` does it.
"""
