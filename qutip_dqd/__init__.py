"""An entangled electron spin pair in a double quantum dot, built on QuTiP.

The model is that of M. Blaauboer, "Analytical solution of the time evolution of an entangled
electron spin pair in a double quantum dot nanostructure", which the docstrings call the paper.
"""

from types import ModuleType
from typing import TYPE_CHECKING

from . import _released, analytic, charge, presets, spectra, stored
from ._circuits.circuits import circuit
from ._coherence.coherence import coherence_time
from ._coherence.filters import filter_function
from ._entanglement.bell import chsh, chsh_from_counts, classical_bound, witness
from ._entanglement.lifetime import entanglement_lifetime
from ._entanglement.measures import concurrence, max_chsh
from ._experiment.basis import LABELS, PLACES, SPINS, basis_state, projector
from ._experiment.device import Device
from ._experiment.instant_steps import Measure, Operation, Reset
from ._experiment.noise import Noise
from ._experiment.pair import Pair
from ._experiment.sequences import cpmg, hahn_echo, rabi, ramsey, turnstile
from ._experiment.shapes import chirp, cosine_edges, drag, gaussian
from ._experiment.steps import Pulse, Release, Rotation, Simultaneous, Wait
from ._gates.budget import error_budget
from ._gates.calibration import cz, z_corrections
from ._gates.fidelity import as_qobj, gate_fidelity, propagator
from ._noise.average import SamplingWarning
from ._optimal_control.gradients import gate_gradient
from ._optimal_control.optimization import Optimized, optimize
from ._pair.arrival import detection_time_cdf, detection_time_pdf, mean_detection_time
from ._qutip.model import Model, build
from ._readout.events import probability
from ._readout.records import records
from ._readout.shots import Shots, sample
from ._solving.comparison import Comparison, compare
from ._solving.result import Result
from ._solving.solver import outcomes, solve, spin_state
from ._support.progress import CostWarning
from ._support.project import about, cite
from ._support.public import publish
from ._support.resources import limits
from ._support.version import __version__
from ._sweeps.sweeps import SweepError, sweep
from ._timeline.times import esr_time, time_grid

if TYPE_CHECKING:
    from . import plot

__all__ = [
    "LABELS",
    "PLACES",
    "SPINS",
    "Comparison",
    "CostWarning",
    "Device",
    "Measure",
    "Model",
    "Noise",
    "Operation",
    "Optimized",
    "Pair",
    "Pulse",
    "Release",
    "Reset",
    "Result",
    "Rotation",
    "SamplingWarning",
    "Shots",
    "Simultaneous",
    "SweepError",
    "Wait",
    "__version__",
    "about",
    "analytic",
    "as_qobj",
    "basis_state",
    "build",
    "charge",
    "chirp",
    "chsh",
    "chsh_from_counts",
    "circuit",
    "cite",
    "classical_bound",
    "coherence_time",
    "compare",
    "concurrence",
    "cosine_edges",
    "cpmg",
    "cz",
    "detection_time_cdf",
    "detection_time_pdf",
    "drag",
    "entanglement_lifetime",
    "error_budget",
    "esr_time",
    "filter_function",
    "gate_fidelity",
    "gate_gradient",
    "gaussian",
    "hahn_echo",
    "limits",
    "max_chsh",
    "mean_detection_time",
    "optimize",
    "outcomes",
    "plot",
    "presets",
    "probability",
    "projector",
    "propagator",
    "rabi",
    "ramsey",
    "records",
    "sample",
    "solve",
    "spectra",
    "spin_state",
    "stored",
    "sweep",
    "time_grid",
    "turnstile",
    "witness",
    "z_corrections",
]

publish(globals())


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is imported only for plotting.
    return _released.submodule(__name__, name, lazy=("plot", "family"))
