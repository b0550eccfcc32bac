"""The one place that says how Numba compiles the kernel, and how the result is cached on disk."""

import ast
import inspect
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf, and is not checked. A product and a sum may be fused into one
# instruction, but nothing is reordered.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def inner(function: Function) -> Function:
    """Compile a function for other compiled code. It allocates nothing, so counts no references."""
    return numba.njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)


def allocating(function: Function) -> Function:
    """Compile a function for other compiled code, and let it allocate arrays."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inlined(function: Function) -> Function:
    """Let compiled code call a function, with its numbers kept in registers."""
    return register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function)


def source_checksum(module_file: Path) -> int:
    """Return a checksum of a module, and of all the package's modules that it imports.

    Those that they import count as well, since a constant may be handed on from one to the next.
    """
    files, unread = {module_file}, [module_file]
    while unread:
        imported = set(_relative_imports(unread.pop())) - files
        files |= imported
        unread += imported
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(files)))


def _relative_imports(module_file: Path) -> Iterator[Path]:
    """Yield the files that a module's statements ``from .a import b`` read."""
    for node in ast.parse(module_file.read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            source = module_file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            # Either a is a module, or it is a folder and b is a module.
            candidates = [source, *[source / alias.name for alias in node.names]]
            files = [path.with_suffix(".py") for path in candidates]
            yield from filter(Path.is_file, files)


def entry_point(signature: Any) -> Callable[[Function], Function]:
    """Compile a function for Python now. It releases the GIL, and is cached where that can be."""

    def compile_now(function: Function) -> Function:
        """Return `function`, compiled for the Numba `signature` alone."""
        # Numba's cache notices changes only in the function's own file. With a checksum of the
        # other files in the function's name, it notices those too.
        function.__qualname__ += f"_{source_checksum(Path(inspect.getfile(function))):x}"
        try:
            compiled = numba.njit(function, nogil=True, cache=True, **_OPTIONS)
            try:
                compiled.compile(signature)
            except Exception:
                # A damaged cache may raise anything. This empties it.
                compiled.recompile()
                compiled.compile(signature)
        except (RuntimeError, OSError):
            # Neither the package's folder nor the user's cache can be written.
            return numba.njit(signature, nogil=True, **_OPTIONS)(function)
        compiled.disable_compile()
        return compiled

    return compile_now
