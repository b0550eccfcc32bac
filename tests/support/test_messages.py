"""Warnings find the user's line, and output suits any terminal."""

import io
import sys

import numpy as np
import pytest

import qutip_dqd as dqd
from qutip_dqd._support import messages

NOT_POSITIVE = np.diag([1.1, -0.1, 0, 0])


@pytest.mark.parametrize("names", [{}, {"__name__": "script"}])
def test_a_warning_from_code_without_a_module(names):
    code = compile("\ndqd.concurrence(rho)", "cell", "exec")
    with pytest.warns(UserWarning, match="eigenvalue") as caught:
        exec(code, {"dqd": dqd, "rho": NOT_POSITIVE, **names})
    assert (caught[0].filename, caught[0].lineno) == ("cell", 2)


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "X↑X↓ ≥ 2π µs ∂"),
        ("cp1252", "XuXd >= 2pi µs \\u2202"),
        ("ascii", "XuXd >= 2pi us \\u2202"),
    ],
)
def test_a_warning_is_spelled_for_its_stream(encoding, expected, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(io.BytesIO(), encoding))
    with pytest.warns(UserWarning, match="X") as caught:
        messages.warn("X↑X↓ ≥ 2π µs ∂")
    assert str(caught[0].message) == expected


def test_all_that_prints_itself_can_do_so_in_ascii(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr("platform.system", lambda: "Système")
    device, steps = dqd.presets.gaas_turnstile(), dqd.turnstile(1e-3, 1e-3)
    model, result = dqd.build(device, steps), dqd.solve(device, steps, [0, 1e-9], "↑↓")
    print(device, device.left, steps, result, model, model.segments, dqd.sample(device, steps, 3))
    print(dqd.compare(device, steps, [0], mesolve=False))
    dqd.cite()
    dqd.about()
    assert b"Syst\\xe8me" in stream.buffer.getvalue()
