"""The gallery runs, and finds what it says it finds."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

EXAMPLES = Path(__file__).parents[1] / "examples"
FIT = EXAMPLES / "1_first_steps/04_fit_rabi.py"
BLOCH_SIEGERT = EXAMPLES / "3_beyond_the_rwa/03_bloch_siegert.py"
OTHERS = sorted(set(EXAMPLES.glob("*/*.py")) - {FIT, BLOCH_SIEGERT})


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    with pyplot.rc_context():
        yield


def run(script, capsys):
    """Return the names of a script, which must print only ASCII and draw labelled figures."""
    if "dqd.sweep(" in script.read_text(encoding="utf-8"):
        pytest.importorskip("xarray")
    names = runpy.run_path(script)
    assert capsys.readouterr().out.isascii()
    assert pyplot.get_fignums()
    for figure in map(pyplot.figure, pyplot.get_fignums()):
        figure.canvas.draw()
        assert any(ax.get_xlabel() for ax in figure.axes)
        assert any(ax.get_ylabel() for ax in figure.axes)
    return names


@pytest.mark.parametrize("script", OTHERS, ids=lambda path: path.stem)
def test_example(script, capsys):
    run(script, capsys)


def test_the_fit_example_recovers_its_parameters_in_any_unit(capsys):
    names = run(FIT, capsys)
    truth, best, errors = np.array(list(names["truth"].values())), names["best"], names["errors"]
    assert names["bursts"].max() < 1e-5, "the example itself is in seconds"
    assert (np.abs(best - truth) < 2 * errors).all()
    assert (np.abs(names["guess"] - truth) > 10 * errors).all()
    for per_second in (1e6, 1e12):
        scale = np.array([1 / per_second, per_second, 1])
        bursts, guess = names["bursts"] * per_second, names["guess"] * scale
        again = names["fit"](bursts, names["measured"], guess)
        np.testing.assert_allclose(again, [best * scale, errors * scale], rtol=1e-5)


def test_the_bloch_siegert_example_finds_the_shift(capsys):
    names = run(BLOCH_SIEGERT, capsys)
    b = names["b"]
    series = b**2 + b**4 / 4 - 35 * b**6 / 32
    assert (np.abs(names["peaks"] - series) < 3e-7 + 2 * b**8).all()
