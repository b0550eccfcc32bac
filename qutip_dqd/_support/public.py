"""Give exported objects the path under which users import them."""

from collections.abc import Mapping
from types import FunctionType
from typing import Any


def publish(face: Mapping[str, Any]) -> None:
    """Make a public module, given by its ``globals()``, the home of all that it exports.

    Pickles name an object by its ``__module__``, so they then outlive any move of the code.
    """
    for name in face["__all__"]:
        value = face.get(name)
        if not isinstance(value, type | FunctionType):
            continue
        # Methods move with their class, or doctest would skip their examples.
        members = vars(value).values() if isinstance(value, type) else ()
        for owner in (*[getattr(member, "__func__", member) for member in members], value):
            if isinstance(owner, FunctionType) or owner is value:
                owner.__module__ = face["__name__"]
