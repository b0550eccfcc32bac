"""How large a problem is attempted, and when rounding is worth a warning."""

from .._support import messages

#: The most elements in a closed subset. Time grows as the cube, to about a minute here.
SUBSET = 2048
#: The largest product of the fastest rate and the time for which something varies smoothly, or for
#: which a larger chain of subsets is solved. The cost of both is proportional to it.
RADIANS = 10**6
#: The most panels that are tried in fitting a piece: some seconds, and some hundred MB.
PANELS = 800_000
#: The most samples that ``max_step`` may ask for, which take a minute or so.
SAMPLES = 10**8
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
