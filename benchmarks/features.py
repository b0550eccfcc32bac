"""Single shots, which have no peer but their own random numbers."""

import numpy as np

import qutip_dqd as dqd

from .timing import race, row


def shots():
    device, steps = dqd.presets.gaas_turnstile(), dqd.turnstile(np.pi / 2, np.pi / 8)
    rng = np.random.default_rng(0)
    ours, draws = race(
        lambda: dqd.sample(device, steps, 10**6, seed=0),
        lambda: (rng.random((3, 10**6)), rng.standard_exponential((4, 10**6))),
    )
    row(
        "A million shots",
        "drawing their random numbers",
        (draws.seconds, None),
        (ours.seconds, None),
    )
