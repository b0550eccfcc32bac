"""The code in the README and the manual runs, and their links lead somewhere."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/tasks/*.md"))]
page_code = runpy.run_path(ROOT / "docs/_extensions/page_code.py")
run = page_code["run"]


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page_code["BLOCK"].search(read(page))], ids=lambda p: p.name
)
def test_pages_run_with_ascii_output_and_label_their_figures(page):
    for output in run(page, read(page)):
        for figure in output.figures:
            figure.draw_without_rendering()
            assert any(ax.get_xlabel() or ax.get_title() for ax in figure.axes)


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ('python\nprint("↑")', UnicodeEncodeError),
        ('pycon\n>>> print("↑")\n↑', UnicodeEncodeError),
        ("pycon\n>>> 1 + 1\n3", AssertionError),
    ],
)
def test_a_wrong_page_fails(block, error):
    with pytest.raises(error):
        run("page.md", f"```{block}\n```\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page_code["BLOCK"].sub("", read(page))
    paths = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    paths += [ROOT / name for name in re.findall(r"`((?:examples|tests)/[^`]*)`", text)]
    assert [path for path in paths if not path.exists()] == []


def test_the_recipe_for_fits_works_in_seconds_and_in_other_units():
    page = ROOT / "docs/tasks/shots-and-fits.md"
    names = run(page, read(page))[-1].names
    truth = np.array([names["true_device"].rabi, names["true_device"].T2])
    durations, guess, best, errors = (
        names[key] for key in ("durations", "guess", "best", "errors")
    )
    assert durations.max() < 1e-5, "the page itself is in seconds"
    assert (np.abs(best - truth) < 3 * errors).all()
    assert (np.abs(guess - truth) > 10 * errors).all()
    for per_second in (1e-3, 1e6, 1e12):
        scale = np.array([1 / per_second, per_second])
        again = names["fit"](durations * per_second, names["measured"], guess * scale)
        np.testing.assert_allclose(again, [best * scale, errors * scale], rtol=1e-5)
