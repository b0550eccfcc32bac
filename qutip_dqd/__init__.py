"""An entangled electron spin pair in a double quantum dot, built on QuTiP.

The model is that of M. Blaauboer, "Analytical solution of the time evolution of an entangled
electron spin pair in a double quantum dot nanostructure", which the docstrings call the paper.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import analytic, presets
from .analytic.arrival import detection_time_cdf, detection_time_pdf, mean_detection_time
from .analytic.lifetime import entanglement_lifetime
from .basis import LABELS, PLACES, SPINS, basis_state, projector
from .bell import chsh, chsh_from_counts, classical_bound, witness
from .comparison import Comparison, compare
from .device import Device, Pair
from .entanglement import concurrence, max_chsh
from .envelopes import cosine_edges, gaussian
from .family import __version__
from .model import Model, build
from .project import about, cite
from .protocol import Pulse, Release, Wait
from .resources import CostWarning, limits
from .result import Result
from .sequences import hahn_echo, rabi, ramsey, turnstile
from .shots import Shots, sample
from .solver import outcomes, solve, spin_state
from .sweeps import SweepError, sweep
from .times import esr_time, time_grid

if TYPE_CHECKING:
    from . import plot

__all__ = [
    "LABELS",
    "PLACES",
    "SPINS",
    "Comparison",
    "CostWarning",
    "Device",
    "Model",
    "Pair",
    "Pulse",
    "Release",
    "Result",
    "Shots",
    "SweepError",
    "Wait",
    "__version__",
    "about",
    "analytic",
    "basis_state",
    "build",
    "chsh",
    "chsh_from_counts",
    "cite",
    "classical_bound",
    "compare",
    "concurrence",
    "cosine_edges",
    "detection_time_cdf",
    "detection_time_pdf",
    "entanglement_lifetime",
    "esr_time",
    "gaussian",
    "hahn_echo",
    "limits",
    "max_chsh",
    "mean_detection_time",
    "outcomes",
    "plot",
    "presets",
    "projector",
    "rabi",
    "ramsey",
    "sample",
    "solve",
    "spin_state",
    "sweep",
    "time_grid",
    "turnstile",
    "witness",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is imported only for plotting.
    if name == "plot":
        return importlib.import_module(f"{__name__}.plot")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
