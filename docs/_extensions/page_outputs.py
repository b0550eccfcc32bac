"""Show under each block of a Markdown page what it prints and draws, and offer it as a notebook."""

import doctest
import re
from pathlib import Path

import nbformat
import page_code
from matplotlib import pyplot

FOLDER = "_generated"


def add_outputs(app, docname, source):
    page, text = Path(app.env.doc2path(docname)), source[0]
    if page.suffix != ".md" or not app.config.run_pages:
        return
    outputs = page_code.run(page, text)
    if not outputs:
        return
    stem = f"{FOLDER}/{docname}"
    (app.srcdir / stem).parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook(text), app.srcdir / f"{stem}.ipynb")

    parts, start = [], 0
    for block, output in enumerate(outputs):
        parts.append(text[start : output.end])
        start = output.end
        if output.printed:
            parts.append(f"```{{code-block}} text\n:class: printed\n\n{output.printed}\n```")
        for number, figure in enumerate(output.figures):
            name = f"{stem}-{block}-{number}.png"
            figure.savefig(app.srcdir / name, dpi=110, bbox_inches="tight")
            parts.append(f"![The figure that the code above draws](/{name})")
    title, body = "\n\n".join([*parts, text[start:]]).split("\n", 1)
    download = f"{{download}}`Download this page as a Jupyter notebook </{stem}.ipynb>`"
    source[0] = f"{title}\n\n{download}\n{body}"


def notebook(text):
    """Return a page as a notebook, with a code cell for each block that runs."""
    cells, start = [], 0
    for block in page_code.BLOCK.finditer(text):
        if block["not_run"]:
            continue
        cells += _prose(text[start : block.start()])
        start = block.end()
        scripts = [block["code"]] if block["language"] == "python" else _inputs(block["code"])
        cells += [nbformat.v4.new_code_cell(script.strip()) for script in scripts]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    cells += _prose(text[start:])
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def _prose(text):
    # The manual's other pages and pictures do not travel with a notebook.
    text = re.sub(r"!\[[^\]]*\]\([^)]*\)", "", text)
    text = re.sub(r"\[([^\]]*)\]\((?!http)[^)]*\)", r"\1", text).strip()
    return [nbformat.v4.new_markdown_cell(text)] if text else []


def _inputs(session):
    """Yield the inputs of a session at the prompt, cut after each one that shows something."""
    script = ""
    for example in doctest.DocTestParser().get_examples(session):
        # An input that is meant to fail would stop "Run all".
        script += f"# Raises: {example.source}" if example.exc_msg else example.source
        if example.want:
            yield script
            script = ""
    if script:
        yield script


def setup(app):
    pyplot.switch_backend("agg")
    app.add_config_value("run_pages", True, "env", bool)
    app.connect("source-read", add_outputs)
