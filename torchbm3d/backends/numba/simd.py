"""Blocks: a few rows of vector lanes that a kernel holds in registers.

LLVM's loop vectoriser gives up on these kernels, so they name their vectors themselves. Arithmetic
broadcasts numbers and single rows. Nothing is reassociated, so results are reproducible.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from ..butterflies import factorise
from .target import ARM, VECTOR_BYTES
from .translation import Pointer
from .values import BIT, FLOATS, INT, INT32, Value, call, cast, code, external, where

# Inside a kernel.
Block = Any


class Form(NamedTuple):
    """The shape of a block, and the bytes of a value."""

    rows: int
    lanes: int
    itemsize: int


def host(itemsize: int) -> dict[str, Any]:
    """Constants for the parts of kernels that need no others."""
    width = VECTOR_BYTES // itemsize
    return {"width": width, "vector": Form(1, width, itemsize)}


def _by_rows(function: Callable[..., Any]) -> Callable[..., Block]:
    def apply(*blocks: Any) -> Block:
        rows = [block if isinstance(block, Rows) else (block,) for block in blocks]
        count = max(map(len, rows))
        each = zip(*(row if len(row) == count else [*row] * count for row in rows), strict=True)
        return Rows(function(*row) for row in each)

    return apply


class Rows(tuple[Any, ...]):
    """A block's vectors."""

    __array_ufunc__ = None
    __add__ = __radd__ = _by_rows(operator.add)
    __mul__ = __rmul__ = _by_rows(operator.mul)
    __sub__, __rsub__ = _by_rows(operator.sub), _by_rows(lambda a, b: b - a)
    __truediv__, __rtruediv__ = _by_rows(operator.truediv), _by_rows(lambda a, b: b / a)


fma = _by_rows(functools.partial(call, "fmuladd"))  # a * b + c
magnitude = _by_rows(abs)
root = _by_rows(functools.partial(call, "sqrt"))
where_less = _by_rows(lambda a, b, yes, no: where(a < b, _like(a, b, yes), no))  # ``no`` for NaN


def _like(a: Any, b: Any, value: Any) -> Value:
    return Value(cast(value, next(x.ir.type for x in (a, b) if lanes_of(x))))


def lanes_of(row: Any) -> int:
    return getattr(row.ir.type, "count", 0) if isinstance(row, Value) else 0


def shuffle(a: Value, b: Value, lanes: Iterable[int]) -> Value:
    """The listed lanes of two vectors, numbered through both."""
    listed = [int(lane) for lane in lanes]
    return Value(code.builder.shuffle_vector(a.ir, b.ir, ir.VectorType(INT32, len(listed))(listed)))


def read(pointer: Pointer, lanes: int) -> Any:
    """One vector."""
    return Value(code.builder.load(pointer.ir, typ=ir.VectorType(pointer.element, lanes), align=4))


def write(pointer: Pointer, row: Any, lanes: int = 0) -> None:
    """One vector, or a number in so many lanes."""
    kind = ir.VectorType(pointer.element, lanes or lanes_of(row))
    code.builder.store(cast(row, kind), pointer.ir, align=4)


def lesser(row: Value, other: Any) -> Value:
    """``other`` where ``row`` is NaN. Either way is one instruction on its own kind of CPU."""
    return call("minnum", row, other) if ARM else where(row < other, row, other)


def vector(numbers: Sequence[Any]) -> Any:
    """Of whole numbers in 32 bits."""
    row = ir.VectorType(INT32, len(numbers))(None)
    for i, number in enumerate(numbers):
        row = code.builder.insert_element(row, cast(number, INT32), INT32(i))
    return Value(row)


def fill(number: Any, form: Form) -> Block:
    """A block of one value."""
    return Rows([Value(cast(number, ir.VectorType(FLOATS[form.itemsize], form.lanes)))] * form.rows)


def load(pointer: Pointer, form: Form, stride: Any) -> Block:
    """Rows that lie ``stride`` apart."""
    return Rows(read(pointer + i * stride, form.lanes) for i in range(form.rows))


def store(pointer: Pointer, block: Block, stride: Any) -> None:
    """The reverse of ``load``."""
    for i, row in enumerate(block):
        write(pointer + i * stride, row)


def store_add(pointer: Pointer, block: Block, stride: Any) -> None:
    """Add to memory, row after row, so the rows may overlap."""
    for i, row in enumerate(block):
        at = pointer + i * stride
        write(at, read(at, lanes_of(row)) + row)


def prefetch(pointer: Pointer) -> None:
    """Ask for a cache line that will be needed."""
    external("llvm.prefetch.p0", ir.VoidType(), pointer.ir, *map(INT32, (0, 3, 1)))


def spread(pointer: Pointer, form: Form) -> Block:
    """Consecutive numbers, each filling a row."""
    return Rows(fill(pointer[i], form)[0] for i in range(form.rows))


def gather(pointer: Pointer, offsets: Pointer, scale: Any, form: Form) -> Block:
    """Rows at ``scale`` times the listed offsets."""
    return Rows(read(pointer + offsets[i] * scale, form.lanes) for i in range(form.rows))


def join(parts: Sequence[Value]) -> Value:
    """One vector from a power of two of them."""
    if len(parts) == 1:
        return parts[0]
    first, second = join(parts[: len(parts) // 2]), join(parts[len(parts) // 2 :])
    return shuffle(first, second, range(2 * lanes_of(first)))


def split(row: Value, count: int) -> list[Value]:
    """The reverse of ``join``."""
    return [shuffle(row, row, lanes) for lanes in np.split(np.arange(lanes_of(row)), count)]


def store_pieces(pointer: Pointer, block: Block, places: Sequence[int]) -> None:
    """Cut the lanes into one piece for each of the constant ``places``, with its rows together."""
    for i, row in enumerate(block):
        for place, piece in zip(places, split(row, len(places)), strict=True):
            write(pointer + (place + i * lanes_of(piece)), piece)


def add_products(row: Block, a: Block, b: Block) -> Block:
    """``row`` plus the products of all rows of ``a`` and ``b``."""
    for x, y in zip(a, b, strict=True):
        row = fma(x, y, row)
    return row


def ratio(a: Block, b: Block) -> Block:
    """``a / b`` to within the last bits, and exactly in row 0.

    AVX-512's divider is slow, so it gets every third row. The others refine an estimate of 1 / b.
    """

    def rough(y: Value) -> Value:
        return Value(code.builder.fdiv(y.ir.type(1.0), y.ir, flags=("arcp", "ninf")))

    rows = enumerate(zip(a, b, strict=True))
    return Rows(x * rough(y) if i % 3 and VECTOR_BYTES == 64 else x / y for i, (x, y) in rows)


def add_up(queue: Block, block: Block) -> Block:
    """The sum of the blocks in a queue and one more."""
    rows = [*queue, *block]
    return Rows(functools.reduce(operator.add, rows[i :: len(block)]) for i in range(len(block)))


def sum_rows(block: Block) -> Any:
    """In pairs, so that the additions overlap."""
    middle = len(block) // 2
    return sum_rows(block[:middle]) + sum_rows(block[middle:]) if middle else block[0]


def total(block: Block) -> Any:
    """The sum of all values."""
    row = sum_rows(block)
    while half := lanes_of(row) // 2:
        row = shuffle(row, row, range(half)) + shuffle(row, row, range(half, 2 * half))
    return Value(code.builder.extract_element(row.ir, INT32(0)))


def push(queue: Block, block: Block) -> Block:
    """Append a block, and drop as many rows from the front."""
    return Rows([*queue, *block][len(block) :])


@functools.cache
def _factorised(data: bytes, shape: tuple[int, ...]) -> Any:
    return factorise(np.frombuffer(data).reshape(shape))


def products(matrix: np.ndarray, given: Callable[[int], Value]) -> Iterator[tuple[int, Value]]:
    """The numbered rows of a constant matrix times the rows that are ``given``.

    Each row is asked for as late as can be, and each result comes as early, so few are held.
    """
    program, inputs = _factorised(matrix.tobytes(), matrix.shape), matrix.shape[1]

    @functools.cache
    def value(index: int) -> Any:
        if index < inputs:
            return given(index)
        terms = [(weight, value(source)) for weight, source in program[index - inputs]]
        result = None
        for weight, term in sorted(terms, key=lambda term: (term[0] != 1, term[0] != -1)):
            if result is None:
                result = term if weight == 1 else term * weight
            elif abs(weight) == 1:
                result = result + term if weight == 1 else result - term
            else:
                result = call("fmuladd", term, weight, result)
        return _like(value(0), None, 0) if result is None else result

    needs = [np.flatnonzero(abs(row) > 1e-12) for row in matrix]
    for i in sorted(range(len(matrix)), key=lambda i: (needs[i].max(initial=0), len(needs[i]))):
        yield i, value(inputs + len(program) - len(matrix) + i)


def mix(block: Block, matrices: np.ndarray) -> Block:
    """``matrix @ block`` for a constant matrix, or for each of a stack in turn."""
    for matrix in matrices.reshape(-1, *matrices.shape[-2:]):
        rows = dict(products(matrix, block.__getitem__))
        block = Rows(rows[i] for i in range(len(rows)))
    return block


def interleave(block: Block) -> Block:
    """Transpose: read in order, the result holds lane 0 of every row, then lane 1, and so on."""
    lanes, middle = lanes_of(block[0]), len(block) // 2
    if lanes == 8 and len(block) % 8 == 0:
        squares = [_transposed(block[i : i + 8]) for i in range(0, len(block), 8)]
        return Rows(row for rows in zip(*squares, strict=True) for row in rows)
    halves = np.arange(2 * lanes).reshape(2, -1).T.reshape(2, -1)
    for _ in range(middle.bit_length()):
        pairs = zip(block[:middle], block[middle:], strict=True)
        block = Rows(shuffle(a, b, half) for a, b in pairs for half in halves)
    return block


def deinterleave(block: Block) -> Block:
    """The reverse of ``interleave``."""
    lanes, squares = lanes_of(block[0]), len(block) // 8
    if lanes == 8 and len(block) % 8 == 0:
        return Rows(row for i in range(squares) for row in _transposed(block[i::squares]))
    for _ in range(len(block).bit_length() - 1):
        pairs = list(zip(block[::2], block[1::2], strict=True))
        block = Rows(shuffle(a, b, range(odd, 2 * lanes, 2)) for odd in (0, 1) for a, b in pairs)
    return block


def _transposed(rows: Sequence[Value]) -> Sequence[Value]:
    """An 8×8 square, by shuffles that are one instruction each in AVX2."""
    mixed, halves = np.array([0, 8, 1, 9, 4, 12, 5, 13]), np.array([0, 1, 2, 3, 8, 9, 10, 11])
    for _ in range(2):
        rows = [shuffle(rows[i], rows[i + 2], mixed + up) for i in (0, 1, 4, 5) for up in (0, 2)]
    return [shuffle(rows[i], rows[i + 4], halves + up) for up in (0, 4) for i in range(4)]


def lowest_bit(bits: Any) -> Any:
    """The index of the lowest set bit, 64 if there is none."""
    return external("llvm.cttz.i64", INT, bits.ir, BIT(0))


def count_bits(bits: Any) -> Any:
    return call("ctpop", bits) if isinstance(bits, Value) else bits.bit_count()
