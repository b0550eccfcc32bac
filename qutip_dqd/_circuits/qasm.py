"""Have qutip-qip read OpenQASM 2, from text or from a file as people save it."""

import codecs
import os
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from .._support import checks

_HEADER = "OPENQASM 2.0;"
# Gates that Qiskit writes and qutip-qip does not know, up to a global phase. Its own cu3 is that of
# an early qelib1.inc, which lacks the control's phase.
_MORE_GATES = """
gate u(x, y, z) a { u3(x, y, z) a; }
gate p(x) a { u1(x) a; }
gate sx a { rx(pi/2) a; }
gate sxdg a { rx(-pi/2) a; }
gate cp(x) a, b { cu1(x) a, b; }
gate crx(x) a, b { cu3(x, -pi/2, pi/2) a, b; }
gate cry(x) a, b { cu3(x, 0, 0) a, b; }
gate rzz(x) a, b { cx a, b; rz(x) b; cx a, b; }
gate swap a, b { cx a, b; cx b, a; cx a, b; }
gate cu3_(x, y, z) a, b { u1((y + z)/2) a; cu3(x, y, z) a, b; }
"""
#: The gates that qutip-qip knows, by their numbers of angles and of qubits.
_BUILT_IN = {
    (0, 1): "id x y z h s sdg t tdg",
    (1, 1): "u1 rx ry rz",
    (2, 1): "u2",
    (3, 1): "U u3",
    (0, 2): "CX cx cy cz ch",
    (1, 2): "crz cu1",
    (3, 2): "cu3",
    (0, 3): "ccx",
}
_CONDITION = re.compile(r"^\s*if ?\(\s*\w+==\d+\s*\)")
_DEFINITION = re.compile(r"\bgate ([^{]*)\{([^}]*)\}")
_CALL = re.compile(r"\s*(?P<name>\w*) ?(?:\((?P<angles>.*)\))?(?P<qubits>.*)")


def read(source: str | os.PathLike[str]) -> Any:
    """Return the ``QubitCircuit`` of a program. A string is a path unless it looks like one."""
    qasm = checks.optional_module("qutip_qip.qasm", "circuits")
    is_text = isinstance(source, str) and re.search(r"[;\n]|OPENQASM |^$", source)
    text = str(source) if is_text else _decoded(Path(source).read_bytes())
    # qutip-qip wants each statement on one line, minds some spaces, and reads ^ as Python does.
    text = " ".join(re.sub(r"//[^\r\n]*", "", text.lstrip("\ufeff")).split())
    text = re.sub(r" ?(;|==) ?", r"\1", text).replace("->", " -> ").replace("^", "**")
    if not text.startswith(_HEADER):
        raise ValueError(f"source must begin with {_HEADER!r}, got {checks.brief(text)}")
    body = _MORE_GATES + re.sub(r"\bcu3\b", "cu3_", text.removeprefix(_HEADER))
    _check_angles(body)
    _check_calls(body)
    body = _DEFINITION.sub(_with_safe_names, body)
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
        found = re.search(r"\((.*)\)", _CONDITION.sub("", statement))
        if found and re.search(r"[^\w .,+\-*/()]|[\w)] ?\(", found[1]):
            raise ValueError(
                "an angle in source must be made of numbers, pi, a gate's arguments and + - * / ^, "
                f"got {checks.brief(found[1])}"
            )


def _parts(statement: str) -> tuple[str, list[str], list[str]]:
    """Return a gate's name, its angles and its qubits."""
    found = _CALL.match(_CONDITION.sub("", statement))
    assert found
    angles, qubits = (re.findall(r"[^,\s][^,]*", part or "") for part in found.groups()[1:])
    return found["name"], angles, qubits


def _check_calls(program: str) -> None:
    """Refuse what qutip-qip drops without a word: spare arguments, and unknown gates in a gate."""
    takes = {name: counts for counts, names in _BUILT_IN.items() for name in names.split()}

    def check(statements: str, within: str | None) -> None:
        for statement in statements.split(";"):
            name, angles, qubits = _parts(statement)
            if name in takes and takes[name] != (len(angles), len(qubits)):
                raise ValueError(
                    f"the gate {name} in source takes {takes[name][0]} angle(s) and "
                    f"{takes[name][1]} qubit(s), got {checks.brief(statement.strip())}"
                )
            if within and name not in ("", "barrier", *takes):
                raise ValueError(f"the gate {within} in source uses {name}, which is not defined")

    for head, inside in _DEFINITION.findall(program):
        name, angles, qubits = _parts(head)
        check(inside, name)
        takes[name] = len(angles), len(qubits)
    check(_DEFINITION.sub("", program), None)


def _with_safe_names(definition: re.Match[str]) -> str:
    """Rename a gate's arguments, since qutip-qip puts in their values as text.

    It would make -12 of x2 where x is -1, -1 of x^2, and nonsense of 1e-3 where one is called e.
    """
    _, angles, qubits = _parts(definition[1])
    safe = {own.strip(): f"_{k}_" for k, own in enumerate([*angles, *qubits])}

    def renamed(statement: str, form: str) -> str:
        name, *lists = _parts(statement)
        angles, qubits = (
            re.sub(r"[\w.]+", partial(_replaced, safe, own), ", ".join(items))
            for items, own in zip(lists, (form, "{}"), strict=True)
        )
        return f"{name}({angles}) {qubits}" if angles else f"{name} {qubits}"

    inside = [renamed(own, "({})") + ";" for own in definition[2].split(";") if own.strip()]
    return f"gate {renamed(definition[1], '{}')} {{ {' '.join(inside)} }}"


def _replaced(names: dict[str, str], form: str, word: re.Match[str]) -> str:
    return form.format(names[word[0]]) if word[0] in names else word[0]


def _decoded(data: bytes) -> str:
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments can hold anything but ASCII, so their encoding does not matter.
    return data.decode("utf-16" if is_wide else "utf-8", errors="replace")
