"""The parts of saved objects that have no other public name.

Nobody constructs these. They are here so that a pickle names public paths only.
"""

from ._experiment.device import DeviceSide
from ._experiment.envelopes import CosineEdges, Gaussian
from ._qutip.model import ModelSegment
from ._qutip.operators import Wave
from ._solving.fast import DeferredBlocks
from ._solving.result import KnownBlocks
from ._support.public import publish

__all__ = [
    "CosineEdges",
    "DeferredBlocks",
    "DeviceSide",
    "Gaussian",
    "KnownBlocks",
    "ModelSegment",
    "Wave",
]

publish(globals())
