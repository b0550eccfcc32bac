"""Give exported objects the path under which users import them."""

from types import FunctionType
from typing import Any


class _PublicPath(str):
    """A class's ``__module__``, which is written as its public module but finds the defining one.

    `pickle` writes the name, and so outlives any move of the code. `inspect` and `typing` look it
    up in ``sys.modules``, and need the file that holds the class. Both read this one attribute.
    """

    defining: str

    def __hash__(self) -> int:
        return hash(self.defining)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.defining)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def publish(face: dict[str, Any]) -> None:
    """Make a public module, given by its ``globals()``, the home of all that it exports."""
    for name in face["__all__"]:
        value = face.get(name)
        if isinstance(value, FunctionType):
            value.__module__ = face["__name__"]
        elif isinstance(value, type):
            path, line = _PublicPath(face["__name__"]), vars(value).get("__firstlineno__")
            path.defining = getattr(value.__module__, "defining", value.__module__)
            value.__module__ = path
            # From Python 3.13 on, setting the module forgets where the class begins.
            value.__firstlineno__ = line  # type: ignore[attr-defined]
    face["__dir__"] = lambda: [*face["__all__"], *[key for key in face if key.startswith("__")]]
