"""The charge model: exchange, Pauli spin blockade and leakage currents, from the state S(0, 2).

It stands beside the 36-level model. `DoubleDot.exchange` gives the ``exchange`` of a `Wait`, and
the errors of `DoubleDot.ramp` are those of a `Measure`.
"""

from ._charge.charge_terms import LABELS
from ._charge.double_dot import DoubleDot
from ._support.public import publish

__all__ = ["LABELS", "DoubleDot"]

publish(globals())
