"""How large a problem is attempted, and when rounding is worth a warning."""

from .._support import messages, resources

#: Up to this many unknowns, dense matrices take at most about a minute. Time grows as the cube.
QUICK_DENSE_SIZE = 2048
#: The largest product of the fastest rate and the time for which something varies smoothly. The
#: cost is proportional to it.
RADIANS = 10**6
#: The most panels that are tried in fitting a piece: some seconds, and some hundred MB.
PANELS = 800_000
#: The most samples that ``max_step`` may ask for, which take a minute or so.
SAMPLES = 10**8
#: A result that may be off by more than this comes with a warning.
DOUBTFUL = 1e-7

#: Peak bytes for each non-zero entry of the equations, with all its copies; and for each unknown,
#: which has some 50 Taylor terms. Both are measured by ``python -m benchmarks large_systems``.
_ENTRY_BYTES, _UNKNOWN_BYTES = 200, 800
#: Exponentials in double-double arithmetic hold about this many dense matrices at once.
_DENSE_COPIES = 24
#: Working arrays take this many bytes in any call, so less than this is never refused.
_ALWAYS_ALLOWED_BYTES = 2**25


def _fits(size: float) -> bool:
    """Return whether `size` bytes are within the limit on memory."""
    return size <= _ALWAYS_ALLOWED_BYTES or size <= resources.memory_limit()


def dense_bytes(unknowns: int, itemsize: int) -> int:
    """Return the memory that the methods with dense matrices need for one equation."""
    return _DENSE_COPIES * unknowns**2 * itemsize


def fits_dense(unknowns: int, itemsize: int) -> bool:
    """Return whether the methods with dense matrices stay within the limit on memory."""
    return _fits(dense_bytes(unknowns, itemsize))


def require_bytes(what: str, size: float) -> None:
    """Refuse `what` if its `size` in bytes is over the limit on memory."""
    if not _fits(size):
        raise MemoryError(
            f"{what} would take about {resources.format_bytes(size)}, over the limit of "
            f"{resources.format_bytes(resources.memory_limit())}. Keep fewer levels, ask for fewer "
            "e_ops in place of states, follow kets with qutip.mcsolve, or raise the limit with "
            "qutip_dqd.limits(memory=...)"
        )


def require_equations(unknowns: int, entries: int = 0) -> None:
    """Refuse sparse equations with so many `unknowns` and non-zero `entries`, if too large."""
    size = _UNKNOWN_BYTES * unknowns + _ENTRY_BYTES * entries
    require_bytes(f"The equations of at least {unknowns:,} coupled elements", size)


def doubt(error: float, reason: str) -> None:
    """Warn if `error`, an estimate, is large."""
    if error > DOUBTFUL:
        messages.warn(f"The result may be off by {error:.0e}, since {reason}", RuntimeWarning)
