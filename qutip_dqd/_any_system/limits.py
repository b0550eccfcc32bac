"""How large a problem is attempted, and when rounding is worth a warning."""

from .._support import messages

#: The most elements in a closed subset. Time grows as the cube, to about a minute here.
SUBSET = 2048
#: The largest product of the fastest rate and the period, to which a drive's cost is proportional.
SLICES = 10**6
#: Working arrays hold about this many numbers.
NUMBERS = 2**20
#: Floating-point operations in a second, for choosing routes and for warning of long calls.
SPEED = 3e10
#: A result that may be off by more than this comes with a warning.
DOUBTFUL = 1e-7


def too_large(what: str) -> ValueError:
    """Return the refusal of `what`, which ends with its number of elements."""
    return ValueError(
        f"{what} elements, over the limit of {SUBSET:,}: exponentials of that size are slower "
        "than time stepping. Use qutip.mesolve, or fewer levels"
    )


def doubt(error: float, reason: str) -> None:
    """Warn if `error`, an estimate, is large."""
    if error > DOUBTFUL:
        messages.warn(f"The result may be off by {error:.0e}, since {reason}", RuntimeWarning)
