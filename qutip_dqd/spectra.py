"""Spectra for `Noise`.

A spectrum is one-sided, over ordinary frequency f in cycles per unit time: the variance of the
noise is ∫₀^∞ S(f) df. The noisy quantity keeps its own unit. An offset is an angular frequency, so
a published frequency noise in Hz²/Hz takes a factor (2π)². Spectra add with ``+``, and
scale with ``*``.
"""

from ._experiment.spectra import Lorentzian, PowerLaw, Spectrum, Static, Sum, Tabulated, from_decays
from ._support.public import publish

__all__ = ["Lorentzian", "PowerLaw", "Spectrum", "Static", "Sum", "Tabulated", "from_decays"]

publish(globals())
