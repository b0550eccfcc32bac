"""The ``qutip.family`` entry point. QuTiP loads it unguarded, so it holds nothing that can fail."""

__version__ = "0.1.0"


def version() -> tuple[str, str]:
    """Return the name and version that ``qutip.about()`` lists."""
    return "qutip-dqd", __version__
