"""Numbers, vectors and pointers whose values are known only when a kernel runs.

Their operators write LLVM's instructions, with Python's meaning. Whole numbers have 64 bits. Where
types differ the wider wins, a constant takes the other's, and a number fills a vector's lanes.
"""

import types
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

# Where instructions go. Kernels are written one at a time.
code: Any = types.SimpleNamespace(builder=None)

BIT, INT32, INT = ir.IntType(1), ir.IntType(32), ir.IntType(64)
FLOATS = {4: ir.FloatType(), 8: ir.DoubleType()}
ADDRESS = ir.PointerType()
_WIDTHS = [BIT, INT32, INT, *FLOATS.values()]


def is_float(kind: Any) -> bool:
    return not isinstance(getattr(kind, "element", kind), ir.IntType)


def common(*values: Any) -> Any:
    """The type in which these are combined."""
    kinds = [value.ir.type for value in values if isinstance(value, Value)]
    for kind in kinds:
        if isinstance(kind, ir.VectorType):
            return kind
    if not any(map(is_float, kinds)):
        constants = [value for value in values if not isinstance(value, Value | bool)]
        kinds += [FLOATS[8] if isinstance(value, float) else INT for value in constants]
    return max(kinds, key=_WIDTHS.index, default=BIT)


def cast(value: Any, kind: Any) -> Any:
    """LLVM's value of this type."""
    b, element = code.builder, getattr(kind, "element", kind)
    if isinstance(value, Value) and value.ir.type == kind:
        return value.ir
    if not is_float(kind) and is_float(common(value)):
        raise TypeError("a float cannot take the place of a whole number")
    if not isinstance(value, Value):
        return kind(float(value) if is_float(kind) else int(value))
    own = value.ir.type
    if isinstance(own, ir.VectorType):
        raise TypeError(f"{own} does not fit {kind}")
    if kind != element:
        first = b.insert_element(kind(None), cast(value, element), INT32(0))
        return b.shuffle_vector(first, first, ir.VectorType(INT32, kind.count)(None))
    if is_float(own):
        return (b.fpext if kind == FLOATS[8] else b.fptrunc)(value.ir, kind)
    if is_float(kind):
        return b.sitofp(cast(value, INT), kind)
    widen = b.zext if own == BIT else b.sext
    return (widen if kind.width > own.width else b.trunc)(value.ir, kind)


def _operator(whole: str, real: str = "", reverse: bool = False) -> Callable[..., Any]:
    """From the instruction for whole numbers, and that for floats."""

    def apply(a: "Value", b: Any) -> Any:
        if isinstance(b, tuple | Address):
            return NotImplemented
        kind = common(a, b, *[0 if whole else 0.0] * bool(real))  # in a sum, True counts as 1
        operands = (cast(value, kind) for value in ((b, a) if reverse else (a, b)))
        return Value(getattr(code.builder, real if is_float(kind) else whole)(*operands))

    return apply


def _comparison(sign: str) -> Callable[..., Any]:
    def apply(a: "Value", b: Any) -> "Value":
        kind, builder = common(a, b), code.builder
        real = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
        compare = real if is_float(kind) else builder.icmp_signed
        return Value(compare(sign, cast(a, kind), cast(b, kind)))

    return apply


class Value:
    """A number, or a vector of them."""

    __array_ufunc__ = None  # NumPy's numbers leave the work to this class

    def __init__(self, instruction: Any) -> None:
        self.ir = instruction

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", True)
    __truediv__, __rtruediv__ = _operator("", "fdiv"), _operator("", "fdiv", True)
    __lshift__, __rlshift__ = _operator("shl"), _operator("shl", reverse=True)
    __rshift__, __rrshift__ = _operator("ashr"), _operator("ashr", reverse=True)
    __and__ = __rand__ = _operator("and_")
    __or__ = __ror__ = _operator("or_")
    __xor__ = __rxor__ = _operator("xor")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def __floordiv__(self, divisor: Any) -> Any:
        """The divisor is positive."""
        if isinstance(divisor, int) and divisor.bit_count() == 1:
            return self >> divisor.bit_length() - 1
        return _operator("sdiv")(self - where(self < 0, divisor - 1, 0), divisor)

    def __mod__(self, divisor: Any) -> Any:
        return self - self // divisor * divisor

    def __neg__(self) -> Any:
        return -1 * self

    def __abs__(self) -> Any:
        return call("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("only the kernel will know this value: decorate the function with @inline")


class Address:
    """A pointer into an array. It can be indexed and added to."""

    def __init__(self, instruction: Any, element: Any) -> None:
        self.ir, self.element = instruction, element

    def __add__(self, count: Any) -> "Address":
        moved = code.builder.gep(self.ir, [cast(count, INT)], source_etype=self.element)
        return Address(moved, self.element)

    def __getitem__(self, index: Any) -> Any:
        value = Value(code.builder.load((self + index).ir, typ=self.element))
        return Value(cast(value, INT)) if self.element == INT32 else value

    def __setitem__(self, index: Any, value: Any) -> None:
        code.builder.store(cast(value, self.element), (self + index).ir)


def call(name: str, *values: Any) -> Any:
    """One of LLVM's functions whose arguments and result have one type."""
    kind = common(*values)
    lanes, element = getattr(kind, "count", 0), getattr(kind, "element", kind)
    name = f"llvm.{name}.{f'v{lanes}' if lanes else ''}{element.intrinsic_name}"
    return external(name, kind, *(cast(value, kind) for value in values))


def external(name: str, result: Any, *arguments: Any) -> Value:
    """Call a function with LLVM's values."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = code.builder.module.declare_intrinsic(name, (), signature)
    return Value(code.builder.call(function, arguments))


def where(condition: Any, yes: Any, no: Any) -> Any:
    """``yes if condition else no`` without a branch, and lane by lane."""
    if not isinstance(condition, Value):
        return yes if condition else no
    kind = common(yes, no)
    return Value(code.builder.select(condition.ir, cast(yes, kind), cast(no, kind)))


def across(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function to the corresponding leaves of nested tuples."""
    if not isinstance(values[0], tuple):
        return function(*values)
    parts = [across(function, *part) for part in zip(*values, strict=True)]
    return getattr(values[0], "_make", type(values[0]))(parts)


def variable(values: Sequence[Any]) -> Any:
    """A value that depends on the way by which this place was reached, and can be any of these."""
    if isinstance(values[0], Address):
        return Address(code.builder.phi(ADDRESS), values[0].element)
    return Value(code.builder.phi(common(*values)))


def arrive(target: Any, value: Any, way: Any) -> None:
    """Give a :func:`variable` its value for the way from one basic block."""
    with code.builder.goto_block(way):
        given = value.ir if isinstance(target, Address) else cast(value, target.ir.type)
    target.ir.add_incoming(given, way)
