"""python -m qutip_dqd"""

import io
import json
import sys

import numpy as np
import pytest
from common import assert_close

import qutip_dqd as dqd
from qutip_dqd.__main__ import main


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.fixture
def run(capsys):
    """Return a function that gives a command's JSON and its standard error."""

    def run(command):
        main(["--json", "--mesolve", "no", *command.split()])
        captured = capsys.readouterr()
        return json.loads(captured.out, parse_constant=refuse), captured.err

    return run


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
        (["--T2", "1"], "--T2 must be at most"),
        (["--T2", "1"], "--T2 none for the longest allowed, or use --decoherence local"),
        (["--T1-channel", "1ns"], "Lower --T2-channel, raise --T1-channel"),
        (["--theta-left", "nan"], "--theta-left must"),
        (["--theta-left", "pi/0"], "such as 45deg"),
        (["--theta-left", "deg"], "such as 45deg"),
        (["--pulse-offset", "inf"], "--pulse-offset must"),
        (["--residual-exchange", "nan"], "--residual-exchange must"),
        (["--residual-exchange", "2ns"], "must be a frequency such as 2MHz"),
        (["--B-x", "0"], "--B-x must"),
        (["--B-z", "-1T"], "--B-z must"),
        (["--T2", "5mT"], "--T2: must be a time such as 500ns"),
        (["--T1", "none"], "--T1: must be a time"),
        (["--mesolve", "maybe"], "yes, no or auto"),
        (["--preset", "silicon"], "si_sige"),
        (["--preset", "gaas", "--exit-rate", "1GHz"], "both --tunnel-rate and --exit-rate"),
        (["--preset", "si_sige", "--decoherence", "uniform"], "7e-06 on the right"),
        (["--plot", "figure.docx"], "--plot must end in"),
        (["--plot", "no/such/figure.png"], "folder that exists"),
    ],
)
def test_bad_flags_stop_before_any_work(arguments, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    captured = capsys.readouterr()
    assert words in captured.err
    assert captured.err.isascii()
    assert not captured.out


def test_the_remedies_that_errors_name_are_flags(capsys):
    remedies = ["--T2", "None", "--decoherence", "local", "--mesolve", "False"]
    main(["--T1", "1e-7", "--theta-left=-pi/4", "--theta-right", "3pi/8", *remedies])
    out = capsys.readouterr().out
    assert "left by -0.7854 rad, ESR right by 1.178 rad" in out
    assert "mesolve_full was left out: --mesolve no" in out
    assert "nan" not in out


def test_ctrl_c_while_the_plot_is_drawn(monkeypatch, tmp_path, capsys):
    def interrupted(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr(dqd.plot, "overview", interrupted)
    with pytest.raises(SystemExit, match="130"):
        main(["--mesolve", "no", "--plot", str(tmp_path / "figure.png")])
    assert "Stopped" in capsys.readouterr().err


def test_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "--theta-right" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flag", "text", "value"),
    [
        ("T2", "500ns", 5e-7),
        ("T2", "0.5µs", 5e-7),
        ("T2", "0.5μs", 5e-7),
        ("T2", "NONE", None),
        ("T1", "inf", "inf"),
        ("B-x", "2mT", 2e-3),
        ("B-x", "20G", 2e-3),
        ("temperature", "50mK", 0.05),
        ("crosstalk", "5%", 0.05),
        ("tunnel-rate", "2/ns", 2e9),
        ("tunnel-rate", "2GHz", 2e9),
        ("residual-exchange", "1e6", 1e6),
        ("g-factor", "-3.5e-1", -0.35),
        ("theta-left", "45deg", np.pi / 4),
        ("theta-left", "-45°", -np.pi / 4),
        ("theta-left", "-pi/4", -np.pi / 4),
        ("theta-right", "3*pi/8", 3 * np.pi / 8),
        ("theta-right", "0.5rad", 0.5),
    ],
)
def test_units(flag, text, value, run):
    found, hints = run(f"--{flag} {text}")
    assert (found | found["device"])[flag.replace("-", "_")] == value
    assert not hints


@pytest.mark.parametrize("name", dqd.presets.__all__)
def test_presets_give_their_outcomes(name, run):
    found, hints = run(f"--preset {name} --readout-error-down 3%")
    device = getattr(dqd.presets, name)().replace(readout_error_down=0.03)
    steps = dqd.turnstile(np.pi / 2, np.pi / 8)[: 3 if found["released"] else 2]
    for method, rwa in (("analytic", True), ("floquet", False)):
        printed = list(found["runs"][method]["outcomes"].values())
        assert_close(printed, dqd.outcomes(device, steps, rwa=rwa), 1e-9)
    assert (found["released"], found["solver_error"], hints) == (name == "gaas_turnstile", None, "")


@pytest.mark.parametrize("preset", ["gaas_turnstile", "si_sige"])
def test_the_residual_exchange_and_the_pulses_offset(preset, run, capsys):
    flags = f"--preset {preset} --residual-exchange 2MHz --pulse-offset -500kHz"
    found, hints = run(flags)
    J, offset = 2 * np.pi * 2e6, -2 * np.pi * 5e5
    assert (found["device"]["residual_exchange"], found["pulse_offset"], hints) == (J, offset, "")
    device = getattr(dqd.presets, preset)().replace(residual_exchange=J)
    steps = dqd.turnstile(np.pi / 2, np.pi / 8)
    steps = [step.replace(offset=offset) for step in steps[:2]] + steps[2:] * found["released"]
    for method, rwa in (("analytic", True), ("floquet", False)):
        printed = list(found["runs"][method]["outcomes"].values())
        assert_close(printed, dqd.outcomes(device, steps, rwa=rwa), 1e-9)
    main([*flags.split(), "--mesolve", "no"])
    text = capsys.readouterr().out
    assert "--residual-exchange 2MHz" in text
    assert "offset of -500kHz" in text


def test_flags_change_a_preset(run):
    found, _ = run("--preset gaas --B-z 200mT --B-x 1.9mT --tunnel-rate 1/ns --exit-rate 2/ns")
    gaas = dqd.presets.gaas()
    ratios = [found["device"]["larmor"] / gaas.larmor, found["device"]["rabi"] / gaas.rabi]
    assert_close(ratios, [2, 0.5], 1e-14)
    assert found["released"]


@pytest.mark.parametrize(
    ("command", "meant"),
    [
        ("--B-z 8000", "8000mT"),
        ("--temperature 100", "100mK"),
        ("--theta-right 45", "45deg"),
        ("--tunnel-rate 2", "2/ns"),
        ("--residual-exchange 0.27", "0.27MHz"),
    ],
)
def test_implausible_values_run_with_a_hint(command, meant, run):
    found, hints = run(command)
    assert hints.startswith(f"hint: {command.split()[0]}")
    assert f"you mean {meant}?" in hints
    assert found["runs"]


@pytest.mark.parametrize(("word", "runs"), [("True", 4), ("auto", 4), ("None", 4), ("False", 2)])
def test_mesolve_words(word, runs, run):
    found, _ = run(f"--B-z 10mT --theta-left 0.1 --theta-right 0 --mesolve {word}")
    assert (len(found["runs"]), len(found["left_out"])) == (runs, 4 - runs)


def test_a_terminal_gets_a_progress_bar_beside_pure_json(run, monkeypatch, tmp_path):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.chdir(tmp_path)
    found, messages = run("--B-z 10mT --mesolve yes --plot figure.svg")
    assert "100%" in messages
    assert "Saved figure.svg" in messages
    assert found["solver_error"] < 1e-7


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_any_encoding_can_be_printed_to(encoding, monkeypatch, tmp_path):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    main(["--preset", "si_sige", "--mesolve", "no", "--plot", str(tmp_path / "↑.png")])
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    stream.seek(0)
    assert "\\u2191.png" in stream.read()
