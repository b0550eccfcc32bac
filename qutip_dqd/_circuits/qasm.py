"""Have Qiskit parse OpenQASM 2 or 3, from text or from a file as people save it.

Qiskit does all the parsing. Before that, the text is decoded, included files are put in place, and
its size is estimated, since Qiskit would open any path and expand definitions without bound. Every
statement stays on its line, so that errors name the right one.

`import_qiskit` imports a module or says how to install it. `check_gate_count` refuses a count above
one fixed limit. Errors call the program "source", as the user's argument is named.
"""

import codecs
import dataclasses
import os
import re
from pathlib import Path
from typing import Any

from .._support import checks, messages
from .from_qiskit import import_qiskit
from .instructions import check_gate_count

_HEADER = re.compile(r"\s*OPENQASM\s+(?P<version>[23])")
# Quoted text is matched too, so that a // in a file's name does not start a comment.
_COMMENT = re.compile(r'(?P<quoted>"[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r"""\binclude\s*["'](?P<file>[^"'\n]*)["']\s*;""")
_DEFINITION = re.compile(r"\bgate\s+(?P<name>\w+)[^{};]*\{(?P<body>[^{}]*)\}")
_REGISTER = re.compile(r"\b(?:[qc]reg\s+(?P<name>\w+)|qubit|bit)\s*\[\s*(?P<size>\d+)")


def parse(source: str | os.PathLike[str]) -> Any:
    """Return the ``QuantumCircuit`` of a program. A string is a path unless it looks like one."""
    if isinstance(source, str) and re.search(r"[;\n]|OPENQASM |^$", source):
        text, folder = _without_comments(source), None
    else:
        text, folder = _read(Path(source)), Path(source).resolve().parent
    header = _HEADER.match(text)
    if not header:
        raise ValueError(
            "source must begin with 'OPENQASM 2.0;' or 'OPENQASM 3.0;', got "
            + checks.brief(text.strip())
        )
    text = _with_included_files(text, folder, included=set())
    _check_size(text)
    return _parse_version_2(text) if header["version"] == "2" else _parse_version_3(text)


def _read(path: Path) -> str:
    """Return a file's text without its comments."""
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # In any other encoding the statements are ASCII or UTF-8, and the comments do not matter.
    return _without_comments(data.decode("utf-16" if is_utf16 else "utf-8", errors="replace"))


def _without_comments(text: str) -> str:
    """Drop the comments and a byte-order mark, and end each line with a plain newline."""
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff")).replace("\N{NO-BREAK SPACE}", " ")
    return _COMMENT.sub(lambda match: match["quoted"] or " " + "\n" * match[0].count("\n"), text)


def _with_included_files(text: str, folder: Path | None, included: set[Path]) -> str:
    """Replace each ``include`` by the text of its file, all on that one line.

    Only files in or below the program's `folder` are read, and a program given as text has none.
    `included` collects the files that have been read, so that none comes twice.
    """

    def contents(statement: re.Match[str]) -> str:
        """Return the text that takes the place of one ``include`` statement."""
        name = statement["file"]
        if name == "qelib1.inc":  # Its gates are built in.
            return ""
        if name == "stdgates.inc":  # Qiskit knows it by name.
            return statement[0]
        path = folder and (folder / name).resolve()
        if not (folder and path and path.is_relative_to(folder) and path.is_file()):
            messages.warn(
                f"source includes {name!r}, which is left out. An included file is read only from "
                "the folder of a program that is given as a path"
            )
            return ""
        if path in included:
            return ""
        included.add(path)
        return _with_included_files(_read(path), folder, included).replace("\n", " ")

    return _INCLUDE.sub(contents, text)


def _check_size(text: str) -> None:
    """Refuse a program with too many gates, or too large a register, without expanding it."""
    # Each statement ends in a semicolon.
    check_gate_count(text.count(";"))
    for register in _REGISTER.finditer(text):
        check_gate_count(int(register["size"]), "bits in a register")

    gate_counts: dict[str, int] = {}  # for each defined gate, how many gates it stands for

    def gates_in(statements: str) -> int:
        """Return a bound on their gates: one for each statement, plus those of definitions used."""
        words = re.findall(r"\w+", statements)
        return statements.count(";") + sum(gate_counts.get(word, 0) for word in words)

    for definition in _DEFINITION.finditer(text):
        gate_counts[definition["name"]] = gates_in(definition["body"])
        check_gate_count(gate_counts[definition["name"]])
    check_gate_count(gates_in(_DEFINITION.sub("", text)))


def _parse_version_2(text: str) -> Any:
    """Parse OpenQASM 2 with all of Qiskit's gates built in, except those that it defines itself."""
    qiskit = import_qiskit("qiskit")
    qasm2 = import_qiskit("qiskit.qasm2")
    gates = {gate.name: gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS}
    # u0(n) does nothing, and Qiskit would write it out as n identities. It has 1 parameter and 1
    # qubit.
    gates["u0"] = qasm2.CustomInstruction("u0", 1, 1, lambda _: qiskit.circuit.library.IGate())
    defined = {definition["name"] for definition in _DEFINITION.finditer(text)}
    built_in = [dataclasses.replace(gates[name], builtin=True) for name in gates.keys() - defined]
    try:
        return qasm2.loads(
            _in_standard_spelling(text, gates.keys() | defined),
            include_path=(),
            custom_instructions=built_in,
            custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
        )
    except qiskit.QiskitError as error:
        raise _syntax_error(version=2, reason=error.message) from error


def _in_standard_spelling(text: str, gate_names: set[str]) -> str:
    """Allow three things that OpenQASM 2 forbids, and that other readers accept.

    They are ``**`` for a power, names that begin with a capital or an underscore, and a register
    that is named like a gate.
    """
    text = text.replace("**", "^")
    # Prefix such names, except the language's own words and the E of a number.
    text = re.sub(r"(?<![\w.])(?!(?:U|CX|OPENQASM)\b)(?=[A-Z_])", "name_", text)
    for name in gate_names & {register["name"] for register in _REGISTER.finditer(text)}:
        # A gate's name is followed by its arguments, and a register's by one of these signs.
        text = re.sub(rf"\b{name}(?=\s*(?:[\[,;{{]|==|->))", f"name_{name}", text)
    return text


def _parse_version_3(text: str) -> Any:
    """Return the ``QuantumCircuit`` of OpenQASM 3, or raise a ValueError that names the line."""
    importer = import_qiskit("qiskit_qasm3_import")
    try:
        return importer.parse(text)
    except Exception as error:  # The parser, the importer and Qiskit share no class of error.
        # For bad syntax, the place is known only to the error of ANTLR that caused it.
        antlr_error = next(iter(getattr(error.__cause__, "args", ())), None)
        token = getattr(antlr_error, "offendingToken", None)
        reason = f"{token.line},{token.column}: unexpected {token.text!r}" if token else str(error)
        raise _syntax_error(version=3, reason=reason) from error


def _syntax_error(version: int, reason: str) -> ValueError:
    """Return the error for a `reason` that may begin with a line and a column, as Qiskit's do."""
    reason = re.sub(r"^(?:<input>:|L)?(\d+)(?:,|:C)\d+:", r"line \1:", reason)
    return ValueError(f"source cannot be read as OpenQASM {version}: {reason}")
