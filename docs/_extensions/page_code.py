"""Run the code on a Markdown page. The site and the tests share this, so it needs no Sphinx."""

import contextlib
import doctest
import io
import re
import tempfile
from dataclasses import dataclass
from unittest import mock

from matplotlib import pyplot

BLOCK = re.compile(
    r"^(?P<not_run><!-- not run[^\n]*-->\n)?```(?P<language>python|pycon)\n(?P<code>.*?)^```$",
    re.DOTALL | re.MULTILINE,
)


@dataclass
class Output:
    """What one block printed and drew, and where in the page's text the block ends."""

    end: int
    printed: str
    figures: list
    #: The page's variables, as they are after the block.
    names: dict


def run(page, text):
    """Run the blocks in order, in one namespace and an empty folder. Return their outputs."""
    names, outputs = {"__name__": "__main__"}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pyplot.style.context("default"),
        mock.patch.object(pyplot, "show"),
    ):
        for block in BLOCK.finditer(text):
            line = text.count("\n", 0, block.start("code"))
            printed = ""
            if block["language"] == "pycon":
                _check_session(block["code"], names, page, line)
            else:
                # The blank lines give a traceback the page's own line numbers.
                script = compile("\n" * line + block["code"], str(page), "exec")
                if not block["not_run"]:
                    printed = _run_script(script, names)
            figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
            pyplot.close("all")
            outputs.append(Output(block.end(), printed, figures, dict(names)))
    return outputs


def _run_script(script, names):
    # What can be printed as ASCII can be printed on any console, and into any file.
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii", newline="\n", write_through=True)
    with contextlib.redirect_stdout(console):
        exec(script, names)
    return console.buffer.getvalue().decode()


def _check_session(code, names, page, line):
    session = doctest.DocTestParser().get_doctest(code, {}, "a pycon block", str(page), line)
    session.globs = names
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    if runner.run(session, out=report.append, clear_globs=False).failed:
        raise AssertionError("".join(report))
    # The prompt escapes what a console cannot show, but print raises.
    for example in session.examples:
        if "print(" in example.source:
            example.want.encode("ascii")
