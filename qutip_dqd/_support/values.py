"""The base classes of what users save: `Stored` is pickled by name, and `Value` is also immutable.

Devices, steps and pairs are values.
"""

import dataclasses
import html
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from . import checks, units
from .messages import MAX_SHOWN_ENTRIES

#: The version of what is pickled. A change of layout raises it and migrates the older ones.
FORMAT = 4


class Stored:
    """An object that is pickled as plain, named data with a format version."""

    def _fields(self) -> dict[str, Any]:
        return dict(vars(self))

    def _restore(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            self._set(name, value)

    def _set(self, name: str, value: Any) -> None:
        """Set a field while the object is being made, though it is frozen."""
        object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "fields": self._fields()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(
                f"this was saved in format {state['format']} by a newer qutip-dqd, and this one "
                f"reads formats up to {FORMAT}: upgrade to open it"
            )
        self._restore(state["fields"])


def short(value: object) -> str:
    """Return a field's value for display, with numbers to six digits."""
    if type(value) is np.ndarray and value.ndim > 0 and value.size <= MAX_SHOWN_ENTRIES:
        return f"[{', '.join(map(short, value))}]"
    if isinstance(value, float | complex):
        return f"{value:.6g}"
    return repr(value) if isinstance(value, Value) else checks.brief(value)


def html_table(rows: Sequence[Sequence[str]], caption: str) -> str:
    """Return a table for notebooks, headed by its first row. All text is escaped."""
    lines = [
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
    ]
    text = html.escape(caption).replace("\n", "<br>")
    return f"<table>{''.join(lines)}</table><p>{text}</p>"


def _content(value: Any) -> Any:
    """Return what stands for a field in comparisons and hashes."""
    if value is None or isinstance(value, float | str):
        return value
    numbers, unit = units.split(value)  # The unit's name is "" if there is none.
    if isinstance(numbers, np.ndarray):
        # Adding 0 turns −0.0 into 0.0, which it equals.
        return numbers.shape, (numbers + 0.0).tobytes(), unit
    return (numbers, unit) if unit else numbers


class Value(Stored):
    """A frozen dataclass that may hold arrays: compared by content and printed briefly."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    __match_args__: ClassVar[tuple[str, ...]]
    #: Arguments that users expect here, each with where it belongs.
    _ELSEWHERE: ClassVar[dict[str, str]] = {}

    def __new__(cls, *values: Any, **named: Any) -> Self:
        """Refuse a wrong call, since Python's errors for one do not say what is allowed.

        `values` are its positional arguments, and `named` its keyword arguments.
        """
        fields = cls.__dataclass_fields__
        for name in named.keys() - fields.keys():
            if name in cls._ELSEWHERE:
                raise TypeError(f"{cls.__name__} takes no {name}: {cls._ELSEWHERE[name]}")
            # This raises, with a list of the fields and the closest one.
            checks.choice(f"an argument of {cls.__name__}", name, fields, error=TypeError)
        # A dataclass lists its positional fields in __match_args__.
        if len(values) > len(cls.__match_args__):
            surplus = values[len(cls.__match_args__)]
            keywords = [f"{name}=" for name, field in fields.items() if field.kw_only]
            raise TypeError(
                f"{cls.__name__} got {checks.brief(surplus)} without a name; its keyword arguments "
                f"are: {', '.join(keywords) or 'none'}"
            )
        return super().__new__(cls)

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _key(self) -> tuple[Any, ...]:
        return tuple(map(_content, self._fields().values()))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Value) and type(other) is type(self) and self._key() == other._key()
        )

    def __hash__(self) -> int:
        return hash(self._key())

    def _changed(self) -> dict[str, Any]:
        """Return the fields that differ from their defaults."""
        defaults = {name: field.default for name, field in self.__dataclass_fields__.items()}
        return {
            name: value
            for name, value in self._fields().items()
            if defaults[name] is dataclasses.MISSING or _content(value) != defaults[name]
        }

    def __repr__(self) -> str:
        shown = [
            f"{name}={short(value)}" if self.__dataclass_fields__[name].kw_only else short(value)
            for name, value in self._changed().items()
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _restore(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            self._set(name, checks.freeze(value) if type(value) is np.ndarray else value)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, checked like a new one."""
        return dataclasses.replace(self, **changes)
