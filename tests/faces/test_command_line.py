"""python -m qutip_dqd"""

import numpy as np
import pytest
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd.__main__ import main


@pytest.mark.parametrize("tunnel_rate", [2e9, 1e6])
def test_every_method_prints_the_detector_probabilities(tunnel_rate, capsys, tmp_path):
    figure = tmp_path / "figure.png"
    main(
        [
            "--B-z",
            "0.1",
            "--theta-left",
            "-1",
            "--tunnel-rate",
            str(tunnel_rate),
            "--plot",
            str(figure),
        ]
    )
    out = capsys.readouterr().out
    rows = out.split("detected")[1].splitlines()[1:5]
    printed = {row.split()[0]: [float(word) for word in row.split()[1:]] for row in rows}
    device = dqd.Device.from_si(**dqd.presets.TURNSTILE | {"B_z": 0.1, "tunnel_rate": tunnel_rate})
    for rwa, names in ((True, ("analytic", "mesolve_rwa")), (False, ("floquet", "mesolve_full"))):
        expected = dqd.outcomes(device, dqd.turnstile(-1, np.pi / 8), rwa=rwa)
        assert_close([printed[name] for name in names], [expected] * 2, 1e-8)
    assert "solver_error" in out
    assert figure.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--T2", "1"], "T2 must be at most"),
        (["--theta-left", "nan"], "theta_left"),
        (["--B-x", "0"], "B_x"),
        (["--plot", "figure.docx"], "--plot must end in"),
        (["--plot", "no/such/figure.png"], "folder that exists"),
    ],
)
def test_bad_flags_stop_before_any_work(arguments, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    captured = capsys.readouterr()
    assert words in captured.err
    assert not captured.out


def test_the_remedies_that_errors_name_are_flags(capsys):
    remedies = ["--T2", "None", "--decoherence", "local", "--mesolve", "False"]
    main(["--T1", "1e-7", "--theta-left=-pi/4", "--theta-right", "3pi/8", *remedies])
    out = capsys.readouterr().out
    assert "left by -0.7854 rad, ESR right by 1.178 rad" in out
    assert "mesolve_full was left out" in out


def test_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "--theta-right" in capsys.readouterr().out
