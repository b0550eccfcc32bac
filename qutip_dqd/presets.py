"""Published devices, as ordinary `Device` values in seconds.

Each docstring says which figures are published and which are assumed. A field that it does not
mention has its default, so no preset has a ``residual_exchange``.
Change any of them with ``.replace(...)``.
"""

from math import pi

from ._experiment.device import Device
from ._experiment.pair import Pair

__all__ = ["gaas", "gaas_turnstile", "si_mos", "si_sige"]

#: The arguments of `Device.from_si` for `gaas_turnstile`; the command line starts from them too.
TURNSTILE = {
    "g_factor": -0.44,
    "B_z": 8.0,
    "B_x": 1e-3,
    "temperature": 0.1,
    "crosstalk": 0.1,
    "T1": 0.85e-3,
    "T2": 1e-6,
    "T1_channel": 1e-7,
    "T2_channel": 5e-8,
    "tunnel_rate": 1e9,
    "exit_rate": 1e10,
    "travel_time": 1e-10,
}
#: The same for `gaas`, as far as they cannot be read back from the device.
GAAS = {"g_factor": -0.35, "temperature": 0.1}


def gaas_turnstile() -> Device:
    """Return the paper's GaAs turnstile.

    From the paper: T1 = 0.85 ms at B_z = 8 T, which it quotes from Elzerman et al. (2004); and
    W_T = 1e9/s, W_E = 1e10/s and a travel time of 0.1 ns, from its figure of ρ33 and ρ34.

    Assumed: g = −0.44 as in bulk GaAs, B_x = 1 mT, 0.1 K, a crosstalk of 0.1, T2 = 1 µs, and in
    the channels T1 = 100 ns and T2 = 50 ns. Like the paper, it has no ``T2_star``, and its
    decoherence is ``"uniform"``.

    Examples
    --------
    >>> round(dqd.chsh(dqd.presets.gaas_turnstile()), 2)
    2.67
    """
    return Device.from_si(**TURNSTILE)


def gaas() -> Device:
    """Return a GaAs double dot driven by ESR, after Koppens et al. (2006).

    From Koppens et al.: abs(g) = 0.35 and B_x = 3.8 mT, for a Rabi period of 108 ns; T2* of 10 to
    20 ns, taken as 15 ns; and an echo time above 1 µs, taken as T2 = 1 µs. From Elzerman et al.
    (2004): T1 = 0.85 ms, measured at 8 T.

    Assumed: B_z = 0.1 T (490 MHz, within the published 10 to 750 MHz), the same T1 at that field,
    0.1 K, independent baths, and no crosstalk.
    """
    return Device.from_si(
        **GAAS,
        B_z=0.1,
        B_x=3.8e-3,
        T1=0.85e-3,
        T2=1e-6,
        T2_star=15e-9,
        decoherence="local",
    )


def si_sige() -> Device:
    """Return the Si/SiGe double dot of Watson et al. (2018).

    From Watson et al., left and right: 18.4 and 19.7 GHz; a Rabi frequency of 2 MHz; T1 above 50 ms
    (taken as 50 ms) and of 3.7 ms; T2* of 1.0 and 0.6 µs; echo times of 19 and 7 µs, taken as T2;
    and readout fidelities of 73% and 81%. Its exchange of 6 to 10 MHz when on belongs to the
    steps. That of 0.27 MHz when off is left out: add it with
    ``.replace(residual_exchange=2 * np.pi * 0.27e6)``.

    Assumed: equal readout errors for ↑ and ↓, full polarization, independent baths, and no
    crosstalk.
    """
    return Device(
        rabi=2 * pi * 2e6,
        larmor=Pair(2 * pi * 18.4e9, 2 * pi * 19.7e9),
        T1=Pair(50e-3, 3.7e-3),
        T2=Pair(19e-6, 7e-6),
        T2_star=Pair(1.0e-6, 0.6e-6),
        readout_error_up=Pair(0.27, 0.19),
        readout_error_down=Pair(0.27, 0.19),
        decoherence="local",
    )


def si_mos() -> Device:
    """Return the Si-MOS double dot of Veldhorst et al. (2015).

    From Veldhorst et al.: 39.14 GHz at 1.4 T, 40 MHz between the dots, and T2* of 120 and 61 µs.

    Assumed: the right dot is the higher one; a Rabi frequency of 0.4 MHz; one ESR line that reaches
    both spins equally, so a crosstalk of 1; independent baths; and no other decay.
    """
    return Device(
        rabi=2 * pi * 0.4e6,
        larmor=Pair(2 * pi * 39.14e9, 2 * pi * 39.18e9),
        crosstalk=1,
        T2_star=Pair(120e-6, 61e-6),
        decoherence="local",
    )
