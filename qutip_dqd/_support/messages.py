"""Text for users: brief values, warnings, and symbols that any terminal can print."""

import inspect
import reprlib
import sys
import warnings
from typing import TextIO

import numpy as np

#: An array with more entries is shown by its shape, and a longer repr is cut.
MAX_SHOWN_ENTRIES, _MAX_CHARACTERS = 6, 80
#: This package, and those whose frames can lie between two of its frames, as in Device.replace.
_NOT_THE_USER = ("qutip_dqd", "qutip", "contextlib", "dataclasses", "functools")
_SPELLED_OUT = {
    "↑": "u",
    "↓": "d",
    "→": "->",
    "≥": ">=",
    "≤": "<=",
    "−": "-",
    "×": "x",
    "·": "*",
    "√": "sqrt",
    "∞": "inf",
    "µ": "u",
    "π": "pi",
    "ρ": "rho",
    "σ": "sigma",
    "ω": "omega",
    "Γ": "Gamma",
    "Δ": "Delta",
}


def brief(value: object) -> str:
    """Return a one-line, bounded repr."""
    if isinstance(value, np.ndarray) and value.size > MAX_SHOWN_ENTRIES:
        return f"<array of shape {value.shape}>"
    if type(value) is np.ndarray:
        value = value.tolist()
    shortener = reprlib.Repr()
    shortener.maxother = shortener.maxstring = _MAX_CHARACTERS
    return " ".join(shortener.repr(value).split())


def printable(text: str, stream: TextIO | None = None) -> str:
    """Return `text` with the symbols spelled out that `stream`, or standard output, cannot take."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    spelled = {
        ord(symbol): letters
        for symbol, letters in _SPELLED_OUT.items()
        if not symbol.encode(encoding, "ignore")
    }
    # Any other symbol that it cannot take becomes an escape such as \u2026.
    return text.translate(spelled).encode(encoding, "backslashreplace").decode(encoding)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line of the user's code that called into the package."""
    # Go outwards to the first frame of the user's. `level` counts frames, and 1 is this one.
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back:
        # Code run by exec() may have no module name.
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in _NOT_THE_USER:
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message, sys.stderr), category, stacklevel=level)
