"""The parts of saved objects that have no other public name.

Nobody constructs these. They are here so that a pickle names public paths only.
"""

from ._experiment.device import DeviceSide
from ._experiment.shapes import Chirp, CosineEdges, Drag, Gaussian
from ._qutip.model import ModelSegment
from ._qutip.waves import Wave
from ._solving.fast import DeferredBlocks
from ._solving.result import KnownBlocks
from ._support.public import publish

__all__ = [
    "Chirp",
    "CosineEdges",
    "DeferredBlocks",
    "DeviceSide",
    "Drag",
    "Gaussian",
    "KnownBlocks",
    "ModelSegment",
    "Wave",
]

publish(globals())
