"""The code in the README and the manual runs, and their links lead somewhere."""

import re
import runpy
from pathlib import Path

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
