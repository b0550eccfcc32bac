"""The compiled kernel: carry members through many pieces or steps, with no Python between them.

`member` is written for one member. Its numbers are `lanes`, each of which holds several members,
and only `batch` knows about the batch. Importing `batch` loads Numba and compiles, or reads the
cache, so only `compiled.load` does it.
"""
