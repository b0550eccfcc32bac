"""Evaluate a function of single numbers on whole arrays, by tracing with operator overloading.

A *single call* gives the function plain Python numbers, and defines its value. To call it with
arrays can give another: True + True is 2, but for arrays it is True. So each argument is replaced
by a `Tracer`, which carries two things through the function:

- `single`: the number that one single call would have at this point. Its type tells what each
  operation means, and it answers ``isinstance``.
- `array`: those numbers for all the calls, which broadcast against each other. Integers are held
  as floats.

A tracer allows only elementwise operations: Python's arithmetic and comparisons, ufuncs, and the
NumPy functions listed below. Any other use, such as ``if``, ``float`` or an index, makes the trace
invalid, even if the function catches the exception. In a valid trace no branch has depended on a
value, so every single call runs the same operations, and depends only on the arguments they use.
"""

import dis
import operator
from collections.abc import Callable
from types import CodeType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .arrays import Array

#: The types of number that are traced, and their kinds: bool, integer, float or complex.
#: Other precisions are left out, since they round differently in arrays.
_KINDS = {bool: "b", int: "i", float: "f", complex: "c"}
_KINDS |= {np.bool_: "b", np.int64: "i", np.float64: "f", np.complex128: "c"}
#: Floats hold every integer below this.
_MAX_EXACT_INTEGER = 2.0**53
#: Where these give inf or NaN in an array, Python raises an exception or returns a complex number.
_PARTIAL_OPERATORS = {operator.truediv, operator.floordiv, operator.mod, operator.pow}
#: NumPy functions, besides the ufuncs, that are elementwise in so many leading arguments.
_ELEMENTWISE: dict[Any, int] = {np.where: 3, np.clip: 3, np.full_like: 2}
_ELEMENTWISE |= dict.fromkeys([np.real, np.imag, np.angle, np.sinc, np.round, np.around], 1)
_ELEMENTWISE |= dict.fromkeys([np.interp, np.zeros_like, np.ones_like, np.nan_to_num], 1)


class Traced(NamedTuple):
    """The outcome of a valid trace."""

    #: What the single calls return. It is NaN where one of them must be made to tell.
    values: Any
    #: The names of the arguments that the function has used.
    used: set[str]


def trace(function: Callable[[dict[str, Any]], Any], arrays: dict[str, Array]) -> Traced | None:
    """Call `function` with a tracer for each of the named `arrays`. Return None if that fails."""
    record = _Record()
    try:
        with np.errstate(all="ignore"):
            # An inner element is the least likely to be singular, as 0 is for 1/t.
            tracers = {
                name: Tracer(record.node(array.item(array.size * 5 // 8), array, name))
                for name, array in arrays.items()
            }
            result = function(tracers)
            values = record.array_of(result)
            if record.is_undecided is not False:
                values = np.where(record.is_undecided, np.nan, values)
    except (Exception, _Untraceable):
        return None
    finally:
        record.is_running = False
    return Traced(values, record.used) if record.is_valid else None


def escapes_tracing(code: CodeType) -> bool:
    """Return whether `code` has ``type`` or ``is``, the two uses that no object can notice."""
    opcodes = code.co_code[::2]  # Each is followed by one byte of argument.
    return "type" in code.co_names or dis.opmap["IS_OP"] in opcodes


class _Untraceable(BaseException):
    """Ends the function early. It passes through a handler of ``Exception``."""


class _Node(NamedTuple):
    """What a tracer carries. Only an argument has a `name`."""

    record: "_Record"
    single: Any
    array: Array
    name: str | None


def _kind(value: Any) -> str | None:
    """Return the kind of a number or an array of no axes, as in `_KINDS`, or else None."""
    is_boxed = type(value) is np.ndarray and not value.ndim
    return _KINDS.get(value.dtype.type if is_boxed else type(value))


class _Record:
    """What has happened in one trace."""

    def __init__(self) -> None:
        self.is_running, self.is_valid = True, True
        self.used = set[str]()
        #: False, or a mask of the elements in which an array may differ from a single call.
        self.is_undecided: Any = False

    def refuse(self) -> NoReturn:
        self.is_valid = False
        raise _Untraceable

    def owns(self, value: Any) -> bool:
        return type(value) is Tracer and _node_of(value).record is self

    def single_of(self, value: Any) -> Any:
        return _node_of(value).single if self.owns(value) else value

    def array_of(self, value: Any) -> Any:
        """Return a tracer's array, and note its use. Anything else is returned as it is."""
        if not self.owns(value):
            return value
        node = _node_of(value)
        if node.name is not None:
            self.used.add(node.name)
        return node.array

    def node(self, single: Any, array: Array, name: str | None = None) -> _Node:
        """Return the node of an argument or a result, which must be a number."""
        if not _kind(single) or array.dtype.type not in _KINDS:
            self.refuse()
        if _kind(single) == "i":
            array = array + 0.0  # This also turns −0.0, which no integer is, into 0.0.
            self._require((np.abs(array) < _MAX_EXACT_INTEGER) & (array == np.rint(array)))
        return _Node(self, single, array, name)

    def _require(self, holds: Array) -> None:
        if not holds.all():
            self.is_undecided = self.is_undecided | ~holds

    def apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        """Apply an elementwise operation to tracers and plain numbers."""
        singles = [self.single_of(operand) for operand in operands]
        if not self.is_running:
            # The function has kept a tracer, which from now on acts as its single number.
            return operation(*singles)
        if not all(value is None or _kind(value) for value in singles):
            self.refuse()
        try:
            single = operation(*singles)
            arrays = [self.array_of(operand) for operand in operands]
            if _kind(single) != "b":
                # The single call has counted booleans as 0 and 1.
                pairs = zip(arrays, singles, strict=True)
                arrays = [array * 1.0 if _kind(value) == "b" else array for array, value in pairs]
            array = np.asarray(operation(*arrays))
        except Exception:
            self.refuse()
        if operation in _PARTIAL_OPERATORS and type(single) in (float, complex):
            self._require(np.isfinite(array))
        return Tracer(self.node(single, array))


class Tracer:
    """Stands for a number in a traced function. Its operators are added at the end of this file."""

    __slots__ = ("node",)

    def __init__(self, node: _Node) -> None:
        self.node = node

    def __getattribute__(self, name: str) -> Any:
        record, single, _, _ = _node_of(self)
        if name == "__class__" or not record.is_running:
            return getattr(single, name)
        if name in ("real", "imag"):
            return record.apply(operator.attrgetter(name), self)
        if name in ("conj", "conjugate") and hasattr(single, name):
            return lambda: record.apply(operator.methodcaller(name), self)
        record.refuse()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        record = _node_of(self).record
        if record.is_running and (method != "__call__" or options or ufunc.signature):
            record.refuse()
        return record.apply(lambda *values: getattr(ufunc, method)(*values, **options), *operands)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        record = _node_of(self).record
        if function is np.select:
            return _select(*args, **kwargs)
        if function is np.piecewise and len(args) == 3 and not kwargs:
            return _piecewise(record, *args)
        count = _ELEMENTWISE.get(function, 0) if record.is_running else len(args)
        operands, settings = args[:count], args[count:]
        if not count or any(map(record.owns, [*settings, *kwargs.values()])):
            record.refuse()
        return record.apply(lambda *values: function(*values, *settings, **kwargs), *operands)


#: Reads a tracer's node without passing through its `__getattribute__`.
_node_of: Callable[[Tracer], _Node] = vars(Tracer)["node"].__get__


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    """Do as ``np.select``: the first condition that holds decides."""
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _piecewise(record: _Record, x: Any, conditions: Any, branches: Any) -> Any:
    """Do as ``np.piecewise`` for a float `x`: the last condition that holds decides.

    Each branch is a number or a function of `x`. One more than the conditions is the default.
    """
    x = np.positive(x)  # The branches get NumPy's type of number.
    choices = [branch(x) if callable(branch) else branch for branch in branches]
    default = choices.pop() if len(choices) > len(conditions) else 0.0
    result = _select(conditions[::-1], choices[::-1], default)
    # NumPy casts the result to the type of x.
    if _kind(record.single_of(x)) != "f" or _kind(record.single_of(result)) == "c":
        record.refuse()
    return result * 1.0


def _operator(operation: Callable[..., Any], is_reflected: bool = False) -> Callable[..., Any]:
    """Return the method for an operator, with the tracer on the right if it `is_reflected`."""

    def method(self: Tracer, *other: Any) -> Any:
        operands = (*other, self) if is_reflected else (self, *other)
        return _node_of(self).record.apply(operation, *operands)

    return method


def _in_place(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Return the method for ``+=`` or the like, which changes an array but replaces a number."""

    def method(self: Tracer, other: Any) -> Any:
        record, single, _, _ = _node_of(self)
        result = record.apply(operation, self, other)
        if type(single) is not np.ndarray or not record.is_running:
            return result
        changed = _node_of(result)
        if _kind(changed.single) != _kind(single):
            record.refuse()
        self.node = changed._replace(single=np.asarray(changed.single))
        return self

    return method


def _refusal(name: str) -> Callable[..., Any]:
    """Return a special method that is not elementwise. `__getattribute__` refuses it."""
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
