"""The gallery runs, and finds what it says it finds."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    with pyplot.rc_context():
        yield


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*/*.py")), ids=lambda path: path.stem)
def test_examples_print_ascii_and_draw_labelled_figures(script, capsys):
    if "dqd.sweep(" in script.read_text(encoding="utf-8"):
        pytest.importorskip("xarray")
    runpy.run_path(script)
    assert capsys.readouterr().out.isascii()
    assert pyplot.get_fignums()
    for figure in map(pyplot.figure, pyplot.get_fignums()):
        figure.canvas.draw()
        assert any(ax.get_xlabel() for ax in figure.axes)
        assert any(ax.get_ylabel() for ax in figure.axes)


def test_the_fit_example_recovers_its_parameters():
    names = runpy.run_path(EXAMPLES / "1_first_steps/04_fit_rabi.py")
    assert (np.abs(names["best"] - list(names["truth"].values())) < 2 * names["errors"]).all()


def test_the_bloch_siegert_example_finds_the_shift():
    names = runpy.run_path(EXAMPLES / "3_beyond_the_rwa/03_bloch_siegert.py")
    b = names["b"]
    series = b**2 + b**4 / 4 - 35 * b**6 / 32
    assert (np.abs(names["peaks"] - series) < 3e-7 + 2 * b**8).all()
