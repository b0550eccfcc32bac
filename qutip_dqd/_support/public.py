"""Give exported objects the path under which users import them."""

from types import FunctionType
from typing import Any


class _PublicPath(str):
    """A class's ``__module__``, which is written as its public module but finds the defining one.

    `pickle` writes the name, and so outlives any move of the code. `inspect` and `typing` look it
    up in ``sys.modules``, and need the file that holds the class. Both read this one attribute.
    """

    #: The module that holds the class's source. As a key of a dict, the string stands for that.
    defining: str

    def __hash__(self) -> int:
        return hash(self.defining)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.defining)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def publish(namespace: dict[str, Any]) -> None:
    """Set the ``__module__`` of all that a public module exports. `namespace` is its globals()."""
    for name in namespace["__all__"]:
        value = namespace.get(name)
        if isinstance(value, FunctionType):
            value.__module__ = namespace["__name__"]
        elif isinstance(value, type):
            # `line` is the first line of the class in its file, which `inspect` needs.
            path, line = _PublicPath(namespace["__name__"]), vars(value).get("__firstlineno__")
            # A class that another module has published already knows where it was defined.
            path.defining = getattr(value.__module__, "defining", value.__module__)
            value.__module__ = path
            # From Python 3.13 on, setting the module forgets where the class begins.
            value.__firstlineno__ = line  # type: ignore[attr-defined]
    # dir() and tab completion then show only the exported names, and Python's special ones.
    exported = namespace["__all__"]
    namespace["__dir__"] = lambda: [*exported, *[key for key in namespace if key.startswith("__")]]
