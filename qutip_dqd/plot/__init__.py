"""Figures, in QuTiP's manner: each function takes an optional ``ax`` and returns ``(fig, ax)``.

Those with a time axis take ``unit``, the device's unit of time. ``"s"`` picks a prefix such as ns,
any other text is printed as it is, and ``""`` prints none. The default, None, assumes seconds if
the whole axis is shorter than 1e-4, and otherwise prints none.
"""

from .curves import comparison, populations, pulses
from .maps import density_matrix, parameter_map

__all__ = ["comparison", "density_matrix", "parameter_map", "populations", "pulses"]
