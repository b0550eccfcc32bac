"""The one place that says how code is compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_ALSO_COMPILED = "_pair/kernel/*.py", "_pair/equations.py", "_linear/exponential.py"


def inner(function: Function) -> Function:
    """Compile a function for other compiled code. It allocates nothing, so counts no references."""
    return numba.njit(function, error_model="numpy", no_cpython_wrapper=True, _nrt=False)


def inlined(function: Function) -> Function:
    """Let compiled code call a function, with its numbers kept in registers."""
    return register_jitable(forceinline=True, _nrt=False, error_model="numpy")(function)


def entry_point(signature: str) -> Callable[[Function], Function]:
    """Compile a function for Python now. It releases the GIL, and is cached where that can be."""

    def compile_now(function: Function) -> Function:
        # Numba's cache watches only the function's own file, so the others go into its name.
        here = Path(__file__).parent
        files = [
            *sorted(here.glob("*.py")),
            *[path for name in _ALSO_COMPILED for path in sorted(here.parent.glob(name))],
        ]
        function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, files))):x}"
        try:
            compiled = numba.njit(function, nogil=True, error_model="numpy", cache=True)
            try:
                compiled.compile(signature)
            except Exception:
                # A damaged cache may raise anything. This empties it.
                compiled.recompile()
                compiled.compile(signature)
        except (RuntimeError, OSError):
            # Neither the package's folder nor the user's cache can be written.
            return numba.njit(signature, nogil=True, error_model="numpy")(function)
        compiled.disable_compile()
        return compiled

    return compile_now
