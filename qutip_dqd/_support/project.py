"""Versions for a bug report, and references for a publication."""

import io
import platform
from contextlib import redirect_stdout
from importlib import metadata
from pathlib import Path

import qutip

from . import messages, resources
from .version import __version__

_PAPER = """\
@misc{blaauboer2005,
  author = {Blaauboer, M.},
  title = {Analytical solution of the time evolution of an entangled electron spin pair in a
           double quantum dot nanostructure},
  year = {2005},
  eprint = {cond-mat/0508662},
  archivePrefix = {arXiv},
}"""


def about() -> None:
    """Print the versions of this package and of what it uses, and its limits here."""
    print(f"qutip-dqd {__version__}: built on QuTiP, but not an official QuTiP project")
    rows = {"Python": platform.python_version()}
    for name in ("qutip", "numpy", "scipy", "matplotlib", "numba", "sympy", "xarray", "dask"):
        try:
            rows[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            rows[name] = "not installed"
    rows["Platform"] = f"{platform.system()} ({platform.machine()})"
    rows["Threads"] = str(resources.thread_count())
    rows["Largest result"] = resources.format_bytes(resources.memory_limit())
    rows["Installed in"] = str(Path(__file__).parents[1])
    for name, value in rows.items():
        print(messages.printable(f"{name + ':':<16}{value}"))


def cite() -> None:
    """Print BibTeX entries for the paper and for QuTiP."""
    print(_PAPER, end="\n\n")
    # Its authors' names have accents, which not every console can show.
    with redirect_stdout(io.StringIO()) as entry:
        qutip.cite()
    print(messages.printable(entry.getvalue()), end="")
