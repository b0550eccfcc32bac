"""Have qutip-qip read OpenQASM 2, from text or from a file as people save it."""

import codecs
import os
import re
import warnings
from itertools import permutations
from pathlib import Path
from typing import Any

from .._support import checks

_HEADER = "OPENQASM 2.0;"
# Gates that Qiskit writes and qutip-qip does not know, up to a global phase.
_MORE_GATES = """
gate u(x, y, z) a { u3(x, y, z) a; }
gate p(x) a { u1(x) a; }
gate sx a { rx(pi/2) a; }
gate sxdg a { rx(-pi/2) a; }
gate cp(x) a, b { cu1(x) a, b; }
gate rzz(x) a, b { cx a, b; rz(x) b; cx a, b; }
gate swap a, b { cx a, b; cx b, a; cx a, b; }
"""


def read(source: str | os.PathLike[str]) -> Any:
    """Return the ``QubitCircuit`` of a program. A string is a path unless it looks like one."""
    qasm = checks.optional_module("qutip_qip.qasm", "circuits")
    is_text = isinstance(source, str) and re.search(r"[;\n]|OPENQASM ", source)
    text = str(source) if is_text else _decoded(Path(source).read_bytes())
    # qutip-qip wants each statement on one line, minds some spaces, and reads ^ as Python does.
    text = " ".join(re.sub(r"//[^\r\n]*", "", text.lstrip("\ufeff")).split())
    text = re.sub(r" ?(;|==) ?", r"\1", text).replace("->", " -> ").replace("^", "**")
    if not text.startswith(_HEADER):
        raise ValueError(f"source must begin with {_HEADER!r}, got {checks.brief(text)}")
    body = _MORE_GATES + text.removeprefix(_HEADER)
    _check_angles(body)
    _check_definitions(body, qasm.QasmProcessor([]).gate_names)
    try:
        with warnings.catch_warnings():
            # They are about included files and the names of registers, which are not needed.
            warnings.filterwarnings("ignore", category=UserWarning, module="qutip_qip")
            return qasm.read_qasm(f"{_HEADER}\n{body}", mode="predefined_only", strmode=True)
    except Exception as error:
        raise ValueError(
            f"qutip-qip cannot read source as OpenQASM 2: {' '.join(repr(error).split())}"
        ) from error


def _check_angles(program: str) -> None:
    """Refuse anything but arithmetic in brackets, since qutip-qip evaluates that as Python."""
    for statement in re.split(r"[;{}]", program):
        found = re.search(r"\((.*)\)", re.sub(r"^\s*if ?\(\s*\w+==\d+\s*\)", "", statement))
        if found and re.search(r"[^\w .,+\-*/()]|[\w)] ?\(", found[1]):
            raise ValueError(
                "an angle in source must be made of numbers, pi, a gate's arguments and + - * / ^, "
                f"got {checks.brief(found[1])}"
            )


def _check_definitions(program: str, built_in: set[str]) -> None:
    """Refuse the definitions of gates that qutip-qip would misread without a word."""
    known = {"barrier", *built_in}
    for name, head, inside in re.findall(r"\bgate (\w+)([^{]*)(\{[^}]*)", program):
        # It skips a gate that it does not know.
        for used in re.findall(r"[{;] ?(\w+)", inside):
            if used not in known:
                raise ValueError(f"the gate {name} in source uses {used}, which is not defined")
        # It puts in the arguments as text, so x = -1 makes -12 of x2, and -1 of x^2.
        lists = [re.findall(r"\w+", part) for part in head.split(")")]
        if "**" in inside or any(a in b for own in lists for a, b in permutations(own, 2)):
            raise ValueError(
                f"the gate {name} in source must have no ^ in it, and no argument whose name is "
                f"part of another's, got {head.strip()} {inside}}}"
            )
        known.add(name)


def _decoded(data: bytes) -> str:
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments can hold anything but ASCII, so their encoding does not matter.
    return data.decode("utf-16" if is_wide else "utf-8", errors="replace")
