"""The ``qutip.family`` entry point. QuTiP loads it unguarded, so it holds nothing that can fail."""

from ._support.version import __version__

__all__ = ["version"]


def version() -> tuple[str, str]:
    """Return the name and version that ``qutip.about()`` lists."""
    return "qutip-dqd", __version__
