"""Have qutip-qip read OpenQASM 2, from text or from a file as people save it."""

import codecs
import os
import re
import warnings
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
    # qutip-qip wants each statement on one line, and reads ^ as Python does.
    text = " ".join(re.sub(r"//[^\r\n]*", "", text.lstrip("\ufeff")).split())
    text = text.replace(" ;", ";").replace("^", "**")
    if not text.startswith(_HEADER):
        raise ValueError(f"source must begin with {_HEADER!r}, got {checks.brief(text)}")
    body = _MORE_GATES + text.removeprefix(_HEADER)

    # Inside a definition, it would skip a gate that it does not know.
    known = {"barrier", *qasm.QasmProcessor([]).gate_names}
    for name, inside in re.findall(r"\bgate (\w+)[^{]*(\{[^}]*)", body):
        for used in re.findall(r"[{;] ?(\w+)", inside):
            if used not in known:
                raise ValueError(f"the gate {name} in source uses {used}, which is not defined")
        known.add(name)
    try:
        with warnings.catch_warnings():
            # They are about included files and the names of registers, which are not needed.
            warnings.filterwarnings("ignore", category=UserWarning, module="qutip_qip")
            return qasm.read_qasm(f"{_HEADER}\n{body}", mode="predefined_only", strmode=True)
    except Exception as error:
        raise ValueError(
            f"qutip-qip cannot read source as OpenQASM 2: {' '.join(repr(error).split())}"
        ) from error


def _decoded(data: bytes) -> str:
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments can hold anything but ASCII, so their encoding does not matter.
    return data.decode("utf-16" if is_wide else "utf-8", errors="replace")
