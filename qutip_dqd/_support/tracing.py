"""Evaluate a function of single numbers on whole arrays, by tracing with operator overloading.

A *single call* gives the function plain Python numbers, and defines its value. To call it with
arrays can give another: True + True is 2, but for arrays it is True. So the function is called
once with a `Tracer` for each argument, and what it does with them is recorded on a `Tape`, which
can then be run on arrays. A tracer also carries `single`, the number that one single call has at
that point. Its type tells what each operation means, and it answers ``isinstance``.

A tracer allows only elementwise operations: Python's arithmetic and comparisons, ufuncs, and the
NumPy functions listed below. Any other use, such as ``if``, ``float`` or an index, makes the tape
invalid, even if the function catches the exception. On a valid tape no branch has depended on a
value. So every single call runs the same operations, and depends only on the arguments they use.
"""

import copy
import dis
import operator
from collections.abc import Callable
from dataclasses import dataclass
from types import CodeType
from typing import Any, NoReturn

import numpy as np

from .arrays import Array

#: The types of number that are traced, and their kinds: bool, integer, float or complex.
#: Other precisions are left out, since they round differently in arrays.
_KINDS = {bool: "b", int: "i", float: "f", complex: "c"}
_KINDS |= {np.bool_: "b", np.int64: "i", np.float64: "f", np.complex128: "c"}
#: Arrays hold integers as floats, which do not overflow, and are exact below this.
_MAX_EXACT_INTEGER = 2.0**53
#: Where these give inf or NaN in an array, Python raises an exception or returns a complex number.
_PARTIAL_OPERATORS = {operator.truediv, operator.floordiv, operator.mod, operator.pow}
#: NumPy functions, besides the ufuncs, that are elementwise in so many leading arguments.
_ELEMENTWISE: dict[Any, int] = {np.where: 3, np.clip: 3, np.full_like: 2}
_ELEMENTWISE |= dict.fromkeys([np.real, np.imag, np.angle, np.sinc, np.round, np.around], 1)
_ELEMENTWISE |= dict.fromkeys([np.interp, np.zeros_like, np.ones_like, np.nan_to_num], 1)


def trace(function: Callable[[dict[str, Any]], Any], arguments: dict[str, Any]) -> "Tape | None":
    """Record `function`, which takes a dict. `arguments` holds one single call's numbers.

    Returns None if the function raises an exception, or does anything that is not elementwise.
    """
    tape = Tape()
    tracers = {name: Tracer(_Node(tape, x, _kind(x), name=name)) for name, x in arguments.items()}
    try:
        with np.errstate(all="ignore"):
            tape.result = tape.use(function(tracers))
    except (Exception, _Untraceable):
        return None
    finally:
        tape.is_recording = False
    return tape if tape.is_valid else None


def escapes_tracing(code: CodeType) -> bool:
    """Return whether `code` has ``type`` or ``is``, the two uses that no object can notice."""
    opcodes = code.co_code[::2]  # Each is followed by one byte of argument.
    return "type" in code.co_names or dis.opmap["IS_OP"] in opcodes


class _Untraceable(BaseException):
    """Ends the function early. It passes through a handler of ``Exception``."""


@dataclass(slots=True, eq=False)
class _Node:
    """An argument, which has a `name`, or an `operation` on nodes and plain numbers.

    `single` is its value in the recorded call, and `kind` is that value's, as in `_KINDS`.
    """

    tape: "Tape"
    single: Any
    kind: str | None
    operation: Any = None
    operands: tuple[Any, ...] = ()
    name: str = ""
    #: The last operation that needs it. After that its array is freed, unless it is the result.
    last_user: "_Node | None" = None
    #: Whether `single` is an array that shares its memory with another node's, as ``x.real`` does.
    is_shared: bool = False


def _kind(value: Any) -> str | None:
    """Return the kind of a number or an array of no axes, as in `_KINDS`, or else None."""
    if type(value) is np.ndarray and not value.ndim:
        return _KINDS.get(value.dtype.type)
    return _KINDS.get(type(value))


class Tape:
    """The operations of a function, in their order.

    Attributes
    ----------
    arguments : dict
        The node of each argument that the function has used, by its name.
    result
        The node that the function has returned, or else whatever it has returned.
    """

    def __init__(self) -> None:
        self.is_recording, self.is_valid = True, True
        self.arguments, self._operations = dict[str, _Node](), list[_Node]()
        self.result: Any = None

    def run(self, arrays: dict[str, Array]) -> Array | None:
        """Return the values of all single calls, for named `arrays` that broadcast.

        They are NaN where only a single call can tell. None means that arrays do not work at all.
        """
        try:
            with np.errstate(all="ignore"):
                result, is_exact = self._replay(arrays)
            dtype = complex if result.dtype.kind == "c" else float
            result = result.astype(dtype, casting="safe", copy=False)
        except Exception:
            return None
        return result if is_exact is True else np.where(is_exact, result, np.nan)

    def _replay(self, arrays: dict[str, Array]) -> tuple[Array, Any]:
        """Run the operations on `arrays`, which take the place of the arguments of their names.

        Returns the result, and True or a mask of its elements that equal single calls.
        """
        values: dict[_Node, Array] = {}
        is_exact: Any = True
        for node in [*self.arguments.values(), *self._operations]:
            operands = [values[x] if type(x) is _Node else x for x in node.operands]
            array = arrays[node.name] if node.name else node.operation(*operands)
            for operand in node.operands:
                if type(operand) is _Node and operand.last_user is node:
                    values.pop(operand, None)

            holds = None  # where this node's array equals single calls, if that is in doubt
            if node.kind == "i":
                array = array + 0.0  # This also turns −0.0, which no integer is, into 0.0.
                holds = (np.abs(array) < _MAX_EXACT_INTEGER) & (array == np.rint(array))
            elif type(node.single) in (float, complex) and node.operation in _PARTIAL_OPERATORS:
                holds = np.isfinite(array)
            if holds is not None and not holds.all():
                is_exact = is_exact & holds
            values[node] = array
        result = values[self.result] if type(self.result) is _Node else self.result
        return np.asarray(result), is_exact

    def refuse(self) -> NoReturn:
        """Note a use that is not allowed, and end the function."""
        if not self.is_recording:
            raise TypeError(
                "a function has kept an argument of an earlier call, which was only a stand-in for "
                "a number. Keep float(t) in place of t"
            )
        self.is_valid = False
        raise _Untraceable

    def owns(self, value: Any) -> bool:
        """Return whether `value` is a tracer of this tape."""
        return type(value) is Tracer and _node_of(value).tape is self

    def single_of(self, value: Any) -> Any:
        """Return a tracer's number in the recorded call, and anything else as it is."""
        return _node_of(value).single if self.owns(value) else value

    def use(self, value: Any, user: _Node | None = None) -> Any:
        """Return a tracer's node, and note its `user`. Anything else is returned as it is."""
        if not self.owns(value):
            return value
        node = _node_of(value)
        node.last_user = user
        if node.name:
            self.arguments[node.name] = node
        return node

    def apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        """Record an elementwise operation on tracers and plain numbers. Return its tracer."""
        singles = list(map(self.single_of, operands))
        if not self.is_recording:
            # The function has kept a tracer, which from now on acts as its single number.
            return operation(*singles)
        # None is a bound that np.clip may be given.
        kinds = [_kind(value) for value in singles if value is not None]
        if None in kinds:
            self.refuse()
        try:
            single = operation(*singles)
        except Exception:
            self.refuse()
        if not (kind := _kind(single)):
            self.refuse()
        if "b" in kinds and kind != "b" and operation is not _as_float:
            # The single call has counted booleans as 0 and 1, which arrays might not.
            operands = tuple([self._counted(operand) for operand in operands])
        node = _Node(self, single, kind, operation)
        # A plain array of no axes is copied, since the function may yet change it in place.
        node.operands = tuple(
            [x.copy() if type(x) is np.ndarray else self.use(x, node) for x in operands]
        )
        # Note views, since `_in_place` cannot follow a change that several arrays would see.
        if type(single) is np.ndarray:
            for operand in node.operands:
                if type(operand) is _Node and np.may_share_memory(single, operand.single):
                    node.is_shared = operand.is_shared = True
        self._operations.append(node)
        return Tracer(node)

    def _counted(self, value: Any) -> Any:
        """Return a traced boolean as the number 0 or 1, and anything else as it is."""
        is_boolean = self.owns(value) and _node_of(value).kind == "b"
        return self.apply(_as_float, value) if is_boolean else value


def _as_float(boolean: Any) -> Any:
    return boolean * 1.0


class Tracer:
    """Stands for a number in a traced function. Its operators are added at the end of this file."""

    __slots__ = ("node",)

    def __init__(self, node: _Node) -> None:
        self.node = node

    def __getattribute__(self, name: str) -> Any:
        """Record ``real``, ``imag`` and conjugation, and refuse any other attribute."""
        tape, single = _node_of(self).tape, _node_of(self).single
        # ``isinstance`` reads `__class__`, and so sees the type of the single number.
        if name == "__class__" or not tape.is_recording:
            return getattr(single, name)
        if name in ("real", "imag"):
            return tape.apply(operator.attrgetter(name), self)
        if name in ("conj", "conjugate") and hasattr(single, name):
            return lambda: tape.apply(operator.methodcaller(name), self)
        tape.refuse()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        """Record a NumPy ufunc that is called on a tracer, or refuse it."""
        tape = _node_of(self).tape
        # Only a plain call is elementwise, and only of a ufunc with no axes in its signature.
        if method != "__call__" or options or ufunc.signature:
            tape.refuse()
        return tape.apply(ufunc, *operands)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Record any other NumPy `function` that is called on a tracer, or refuse it."""
        tape = _node_of(self).tape
        if function is np.select:
            return _select(*args, **kwargs)
        if function is np.piecewise and len(args) == 3 and not kwargs:
            return _piecewise(tape, *args)
        count = _ELEMENTWISE.get(function, 0)  # of its elementwise arguments; 0 if not allowed
        operands, settings = args[:count], args[count:]
        if not count or any(map(tape.owns, [*settings, *kwargs.values()])):
            tape.refuse()
        # The function may yet change a table of np.interp in place, so the tape keeps a copy.
        settings, kwargs = copy.deepcopy((settings, kwargs))
        return tape.apply(lambda *values: function(*values, *settings, **kwargs), *operands)


#: Reads a tracer's node without passing through its `__getattribute__`.
_node_of: Callable[[Tracer], _Node] = vars(Tracer)["node"].__get__


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    """Do as ``np.select``: the first condition that holds decides."""
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _piecewise(tape: Tape, x: Any, conditions: Any, branches: Any) -> Any:
    """Do as ``np.piecewise`` for a float `x`: the last condition that holds decides.

    `tape` is the one that records. Each branch is a number or a function of `x`. One more than the
    conditions is the default.
    """
    x = np.positive(x)  # The branches get NumPy's type of number.
    choices = [branch(x) if callable(branch) else branch for branch in branches]
    default = choices.pop() if len(choices) > len(conditions) else 0.0
    result = _select(conditions[::-1], choices[::-1], default)
    # NumPy casts the result to the type of x.
    if _kind(tape.single_of(x)) != "f" or _kind(tape.single_of(result)) == "c":
        tape.refuse()
    return result * 1.0  # as a float


def _operator(operation: Callable[..., Any], is_reflected: bool = False) -> Callable[..., Any]:
    """Return the method for an operator, with the tracer on the right if it `is_reflected`."""

    def method(self: Tracer, *other: Any) -> Any:
        """Record the operation, and return its tracer. `other` is empty for a unary one."""
        operands = (*other, self) if is_reflected else (self, *other)
        return _node_of(self).tape.apply(operation, *operands)

    return method


def _in_place(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Return the method for ``+=`` or the like, which replaces a number but changes an array."""

    def method(self: Tracer, other: Any) -> Any:
        """Record the operation. Return a new tracer for a number, and this one for an array."""
        before = _node_of(self)
        result = before.tape.apply(operation, self, other)
        if type(before.single) is np.ndarray and before.tape.is_recording:
            # Every name for this array of no axes sees the change, and its type stays. A view
            # of it would see the change too, which the tape cannot follow.
            if before.is_shared or _node_of(result).kind != before.kind:
                before.tape.refuse()
            self.node = _node_of(before.tape.apply(np.asarray, result))
            return self
        return result

    return method


def _refusal(name: str) -> Callable[..., Any]:
    """Return a special method that is not elementwise. `Tracer.__getattribute__` refuses it."""
    return lambda self, *args: getattr(self, name)(*args)


_BINARY = "add sub mul truediv floordiv mod pow and or xor"
_UNARY_AND_COMPARISONS = "neg pos abs invert lt le gt ge eq ne"
#: Python would report a missing one of these by a TypeError, which a function may catch unnoticed.
_REFUSED = "bool int float complex index round floor ceil trunc hash repr format getitem setitem"
_REFUSED += " divmod rdivmod lshift rlshift rshift rrshift"

for _name in _BINARY.split():
    _operation = getattr(operator, f"__{_name}__")
    setattr(Tracer, f"__{_name}__", _operator(_operation))
    setattr(Tracer, f"__r{_name}__", _operator(_operation, is_reflected=True))
    setattr(Tracer, f"__i{_name}__", _in_place(_operation))
for _name in _UNARY_AND_COMPARISONS.split():
    setattr(Tracer, f"__{_name}__", _operator(getattr(operator, _name)))
for _name in _REFUSED.split():
    setattr(Tracer, f"__{_name}__", _refusal(f"__{_name}__"))
