"""Blocks: a few rows of vector lanes that a kernel holds in registers.

Numba has no vector type, and its loop vectoriser gives up on these kernels. So each operation
here emits LLVM's vector instructions itself, which LLVM maps to those of the host. Arithmetic
broadcasts numbers and single rows. Nothing is reassociated, so results are reproducible.
"""

import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..butterflies import factorise
from .private_numba import FEATURES, Address, Static

# Inside a kernel.
Block = Any

VECTOR_BYTES = 64 if "+avx512f" in FEATURES else 32 if "+avx" in FEATURES else 16
REGISTERS = 32 if "+avx512f" in FEATURES or "+neon" in FEATURES else 16

_INDEX = ir.IntType(32)


class Form(NamedTuple):
    """The shape of a block, and the bytes of a value."""

    rows: int
    lanes: int
    itemsize: int


def host(itemsize: int) -> dict[str, Any]:
    """Constants for the parts of kernels that need no others, and so compile once for all."""
    width = VECTOR_BYTES // itemsize
    return {"width": width, "vector": Form(1, width, itemsize)}


class BlockType(types.Type):
    def __init__(self, form: Form) -> None:
        self.form = form
        super().__init__(f"Block{tuple(form)}")

    @property
    def scalar(self) -> Any:
        return types.float32 if self.form.itemsize == 4 else types.float64

    @property
    def vector(self) -> ir.VectorType:
        element = ir.FloatType() if self.form.itemsize == 4 else ir.DoubleType()
        return ir.VectorType(element, self.form.lanes)


@register_model(BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: BlockType) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.form.rows))


class _Emitter:
    """The instructions that operations are made of. A block is a list of vectors here."""

    def __init__(self, context: Any, builder: ir.IRBuilder, kind: BlockType) -> None:
        self.context, self.b, self.kind, self.vector = context, builder, kind, kind.vector
        self.rows, self.lanes, self.itemsize = kind.form

    def unpack(self, value: Any, kind: Any) -> Any:
        if isinstance(kind, BlockType):
            return [self.b.extract_value(value, i) for i in range(kind.form.rows)]
        if isinstance(kind, types.Integer):
            return self.context.cast(self.b, value, kind, types.intp)
        return kind.value if isinstance(kind, Static) else value

    def pack(self, rows: list[Any]) -> Any:
        block = ir.Constant(ir.ArrayType(rows[0].type if rows else self.vector, len(rows)), None)
        for i, row in enumerate(rows):
            block = self.b.insert_value(block, row, i)
        return block

    def constant(self, value: float) -> Any:
        return ir.Constant(self.vector, [float(value)] * self.lanes)

    def splat(self, number: Any) -> Any:
        element = self.vector.element
        if isinstance(number.type, ir.IntType):
            number = self.b.sitofp(number, element)
        elif number.type != element:
            number = (self.b.fptrunc if self.itemsize == 4 else self.b.fpext)(number, element)
        first = self.b.insert_element(ir.Constant(self.vector, None), number, _INDEX(0))
        return self.shuffle(first, first, [0] * self.lanes)

    def broadcast(self, value: Any) -> list[Any]:
        rows = value if isinstance(value, list) else [self.splat(value)]
        return rows if len(rows) == self.rows else rows * self.rows

    def shuffle(self, a: Any, b: Any, lanes: Any) -> Any:
        lanes = [int(lane) for lane in lanes]
        return self.b.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))

    def step(self, pointer: Any, stride: Any, count: int) -> Any:
        return self.b.gep(pointer, [self.b.mul(stride, stride.type(count))])

    def listed(self, pointer: Any, offsets: Any, scale: Any, index: int) -> Any:
        offset = self.b.sext(self.b.load(self.b.gep(offsets, [_INDEX(index)])), scale.type)
        return self.b.gep(pointer, [self.b.mul(offset, scale)])

    def read(self, pointer: Any, lanes: int | None = None) -> Any:
        vector = ir.VectorType(self.vector.element, lanes or self.lanes)
        return self.b.load(self.b.bitcast(pointer, vector.as_pointer()), align=self.itemsize)

    def write(self, pointer: Any, row: Any) -> None:
        self.b.store(row, self.b.bitcast(pointer, row.type.as_pointer()), align=4)

    def call(self, name: str, *rows: Any) -> Any:
        signature = ir.FunctionType(self.vector, [self.vector] * len(rows))
        name = f"llvm.{name}.v{self.lanes}f{8 * self.itemsize}"
        return self.b.call(self.b.module.declare_intrinsic(name, (), signature), rows)

    def product(self, matrix: np.ndarray, rows: list[Any]) -> list[Any]:
        values = list(rows)
        for line in _factorised(matrix.tobytes(), matrix.shape):
            total = None
            for weight, index in sorted(line, key=lambda term: (term[0] != 1, term[0] != -1)):
                term = values[index]
                if total is None:
                    total = term if weight == 1 else self.b.fmul(term, self.constant(weight))
                elif abs(weight) == 1:
                    total = (self.b.fadd if weight == 1 else self.b.fsub)(total, term)
                else:
                    total = self.call("fmuladd", term, self.constant(weight), total)
            values.append(self.constant(0) if total is None else total)
        return values[-len(matrix) :]

    def switch(self, index: Any, cases: Sequence[Callable[[], list[Any]]]) -> list[Any]:
        if len(cases) == 1:
            return cases[0]()
        branches = [self.b.append_basic_block() for _ in cases]
        end = self.b.append_basic_block()
        jump, results = self.b.switch(index, branches[-1]), []
        for number, (branch, case) in enumerate(zip(branches, cases, strict=True)):
            jump.add_case(index.type(number), branch)
            self.b.position_at_end(branch)
            results.append(case())
            self.b.branch(end)
        self.b.position_at_end(end)
        merged = [self.b.phi(self.vector) for _ in results[0]]
        for branch, rows in zip(branches, results, strict=True):
            for phi, row in zip(merged, rows, strict=True):
                phi.add_incoming(row, branch)
        return merged


@functools.cache
def _factorised(data: bytes, shape: tuple[int, ...]) -> Any:
    return factorise(np.frombuffer(data).reshape(shape))


def _widest(kinds: Any) -> BlockType:
    """The block that an operation works on: its tallest argument, or the form that it names."""
    forms = [k.form for k in kinds if isinstance(k, BlockType)]
    if len({form[1:] for form in forms}) > 1:
        raise TypeError(f"blocks do not fit each other: {forms}")
    return BlockType(max(forms) if forms else next(k.value for k in kinds if isinstance(k, Static)))


def _lower(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        e = _Emitter(context, builder, _widest(signature.args))
        result = emit(e, *map(e.unpack, args, signature.args))
        if result is None:
            return context.get_dummy_value()
        return e.pack(result) if isinstance(result, list) else result

    return lower


def _operation(returns: Callable[..., Any] = lambda kind, *_: kind) -> Callable[..., Any]:
    """Make ``emit(emitter, *arguments)`` callable in kernels, as ``emit(*arguments)``."""

    def define(emit: Callable[..., Any]) -> Any:
        def typer(_: Any, *kinds: Any) -> Any:
            return returns(_widest(kinds), *kinds)(*kinds), _lower(emit)

        typer.__signature__ = inspect.signature(emit)  # type: ignore[attr-defined]
        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return define


def _nothing(*_: Any) -> Any:
    return types.none


def _number(kind: BlockType, *_: Any) -> Any:
    return kind.scalar


def _with_rows(kind: BlockType, rows: int) -> BlockType:
    return BlockType(kind.form._replace(rows=rows))


def _define_operator(function: Any, instruction: str) -> None:
    def emit(e: _Emitter, a: Any, b: Any) -> Any:
        return list(map(getattr(e.b, instruction), e.broadcast(a), e.broadcast(b)))

    def typer(a, b):  # type: ignore[no-untyped-def]
        known = all(isinstance(k, BlockType | types.Number) for k in (a, b))
        return _widest((a, b)) if known and BlockType in (type(a), type(b)) else None

    type_callable(function)(lambda _: typer)
    for kinds in ((BlockType, BlockType), (BlockType, types.Number), (types.Number, BlockType)):
        lower_builtin(function, *kinds)(_lower(emit))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


@_operation()
def fill(e: _Emitter, number: Any, form: Form) -> Any:
    """A block of one value."""
    return [e.splat(number)] * e.rows


@_operation()
def load(e: _Emitter, pointer: Address, form: Form, stride: Any) -> Any:
    """Rows that lie ``stride`` apart."""
    return [e.read(e.step(pointer, stride, i)) for i in range(e.rows)]


@_operation(_nothing)
def store(e: _Emitter, pointer: Address, block: Block, stride: Any) -> None:
    """The reverse of ``load``."""
    for i, row in enumerate(block):
        e.write(e.step(pointer, stride, i), row)


@_operation(_nothing)
def store_add(e: _Emitter, pointer: Address, block: Block, stride: Any) -> None:
    """Add to memory, row after row, so the rows may overlap."""
    for i, row in enumerate(block):
        at = e.step(pointer, stride, i)
        e.write(at, e.b.fadd(e.read(at), row))


@_operation(_nothing)
def prefetch(e: _Emitter, pointer: Any, form: Form, stride: Any) -> None:
    """Ask for the cache lines that ``load`` will need."""
    signature = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
    function = e.b.module.declare_intrinsic("llvm.prefetch.p0", (), signature)
    for i in range(e.rows):
        e.b.call(function, [e.step(pointer, stride, i), _INDEX(0), _INDEX(3), _INDEX(1)])


@_operation()
def spread(e: _Emitter, pointer: Address, form: Form) -> Any:
    """Consecutive numbers, each filling a row."""
    return [e.splat(e.b.load(e.b.gep(pointer, [_INDEX(i)]))) for i in range(e.rows)]


@_operation()
def gather(e: _Emitter, pointer: Address, offsets: Address, scale: Any, form: Form) -> Any:
    """Rows at ``scale`` times the listed offsets."""
    return [e.read(e.listed(pointer, offsets, scale, i)) for i in range(e.rows)]


@_operation(_nothing)
def scatter_add(
    e: _Emitter, pointer: Address, offsets: Address, scale: Any, block: Block, weight: Any
) -> None:
    """Add weighted rows where ``gather`` reads them, one after the other."""
    weight = e.splat(weight)
    for i, row in enumerate(block):
        at = e.listed(pointer, offsets, scale, i)
        e.write(at, e.call("fmuladd", row, weight, e.read(at)))


@_operation(_nothing)
def store_pieces(e: _Emitter, pointer: Address, block: Block, places: Sequence[int]) -> None:
    """Cut the lanes into one piece for each of the constant ``places``, with its rows together."""
    step = 2 if len(places) > 1 and e.rows % 2 == 0 else 1  # a shuffle is cheaper than a store
    for i in range(0, e.rows, step):
        for place, lanes in zip(places, np.split(np.arange(e.lanes), len(places)), strict=True):
            piece = e.shuffle(
                block[i], block[i + step - 1], [*lanes, *lanes + e.lanes][: step * len(lanes)]
            )
            e.write(e.b.gep(pointer, [_INDEX(place + i * len(lanes))]), piece)


@_operation()
def load_pieces(e: _Emitter, pointer: Address, form: Form, places: Sequence[int]) -> Any:
    """The reverse of ``store_pieces``."""
    rows, lanes = [], e.lanes // len(places)
    for i in range(e.rows):
        parts = [e.read(e.b.gep(pointer, [_INDEX(place + i * lanes)]), lanes) for place in places]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [e.shuffle(a, b, range(2 * a.type.count)) for a, b in pairs]
        rows += parts
    return rows


@_operation()
def fma(e: _Emitter, a: Block, b: Block, c: Block) -> Any:
    """``a * b + c``."""
    return [e.call("fmuladd", *rows) for rows in zip(*map(e.broadcast, (a, b, c)), strict=True)]


@_operation(lambda _, row, *__: row)
def add_products(e: _Emitter, row: Block, a: Block, b: Block) -> Any:
    """``row`` plus the products of all rows of ``a`` and ``b``."""
    pairs = zip(e.broadcast(a), e.broadcast(b), strict=True)
    return [functools.reduce(lambda total, pair: e.call("fmuladd", *pair, total), pairs, row[0])]


@_operation()
def add_squares(e: _Emitter, sums: Block, r: Address, q: Address, terms: Any) -> Any:
    """Add ``(q[j + lane] - r[i])²`` to ``sums[row]``, for each of the constant (row, i, j)."""
    for row, i, j in terms:
        reference = e.splat(e.b.load(e.b.gep(r, [_INDEX(i)])))
        difference = e.b.fsub(e.read(e.b.gep(q, [_INDEX(j)])), reference)
        sums[row] = e.call("fmuladd", difference, difference, sums[row])
    return sums


@_operation()
def ratio(e: _Emitter, a: Block, b: Block) -> Any:
    """``a / b`` to within the last bits, and exactly in row 0.

    The divider is slow, so it gets every third row. The others refine the CPU's estimate of 1 / b.
    """
    rough = functools.partial(e.b.fdiv, e.constant(1), flags=("arcp", "ninf"))
    rows = enumerate(zip(a, b, strict=True))
    return [e.b.fmul(x, rough(y)) if i % 3 else e.b.fdiv(x, y) for i, (x, y) in rows]


@_operation()
def magnitude(e: _Emitter, block: Block) -> Any:
    """The absolute value."""
    return [e.call("fabs", row) for row in block]


@_operation()
def root(e: _Emitter, block: Block) -> Any:
    """The square root."""
    return [e.call("sqrt", row) for row in block]


@_operation()
def where_less(e: _Emitter, a: Block, b: Block, yes: Block, no: Block) -> Any:
    """``yes if a < b else no``, so ``no`` for NaN."""
    rows = zip(*map(e.broadcast, (a, b, yes, no)), strict=True)
    return [e.b.select(e.b.fcmp_ordered("<", a, b), yes, no) for a, b, yes, no in rows]


@_operation(lambda *_: types.uint64)
def bits_at_most(e: _Emitter, row: Block, bound: Any) -> Any:
    """One bit for each of 64 lanes that does not exceed ``bound``."""
    return e.b.bitcast(e.b.fcmp_ordered("<=", row[0], e.splat(bound)), ir.IntType(64))


@_operation(_nothing)
def argsort(e: _Emitter, order: Address, row: Block) -> None:
    """Store the lanes' numbers from the least value up, by a bitonic network.

    Each number takes the place of its value's last bits, so values that differ in no others tie.
    """
    lanes, bits = np.arange(e.lanes), 8 * e.itemsize
    kind = ir.VectorType(ir.IntType(bits), e.lanes)

    def each(values: Any) -> Any:
        return ir.Constant(kind, np.broadcast_to(values, e.lanes).tolist())

    keys = e.b.bitcast(row[0], kind)
    keys = e.b.xor(keys, e.b.lshr(e.b.ashr(keys, each(bits - 1)), each(1)))  # orders negatives
    keys = e.b.or_(e.b.and_(keys, each(-e.lanes)), each(lanes))
    for octave in range(e.lanes.bit_length() - 1):
        for flip in [(2 << octave) - 1, *(1 << i for i in reversed(range(octave)))]:
            other = e.shuffle(keys, keys, lanes ^ flip)
            less = e.b.icmp_signed("<", keys, other)
            low, high = e.b.select(less, keys, other), e.b.select(less, other, keys)
            keys = e.shuffle(low, high, lanes + e.lanes * (lanes > lanes ^ flip))
    e.write(order, e.b.trunc(e.b.and_(keys, each(e.lanes - 1)), ir.VectorType(_INDEX, e.lanes)))


@_operation(lambda _, queue, block: block)
def add_up(e: _Emitter, queue: Block, block: Block) -> Any:
    """The sum of the blocks in a queue and one more."""
    return [functools.reduce(e.b.fadd, (queue + block)[i :: len(block)]) for i in range(len(block))]


@_operation(lambda kind, _, rows: _with_rows(kind, len(rows.value)))
def pick(e: _Emitter, block: Block, rows: Sequence[int]) -> Any:
    """Some of the rows, by constant numbers."""
    return [block[row] for row in rows]


@_operation(_number)
def total(e: _Emitter, block: Block) -> Any:
    """The sum of all values."""
    row = functools.reduce(e.b.fadd, block)
    while (half := row.type.count // 2) > 0:
        row = e.b.fadd(*(e.shuffle(row, row, range(i, i + half)) for i in (0, half)))
    return e.b.extract_element(row, _INDEX(0))


@_operation(lambda _, queue, block: queue)
def push(e: _Emitter, queue: Block, block: Block) -> Any:
    """Append a block, and drop as many rows from the front."""
    return (queue + block)[len(block) :]


def _product(kind: BlockType, _: Any, matrices: Static, *__: Any) -> BlockType:
    return _with_rows(kind, matrices.value.shape[-2])


@_operation(_product)
def mix(e: _Emitter, block: Block, matrices: np.ndarray) -> Any:
    """``matrix @ block`` for a constant matrix, or for each of a stack in turn."""
    for matrix in matrices.reshape(-1, *matrices.shape[-2:]):
        block = e.product(matrix, block)
    return block


@_operation(_product)
def mix_one(e: _Emitter, block: Block, matrices: np.ndarray, index: Any) -> Any:
    """``matrices[index] @ block``; the last matrix for any larger index."""
    return e.switch(index, [functools.partial(e.product, matrix, block) for matrix in matrices])


@_operation()
def swap_lanes(e: _Emitter, block: Block, octave: Any) -> Any:
    """Exchange the lanes that are ``2 ** octave`` apart."""

    def swap(distance: int) -> list[Any]:
        return [e.shuffle(row, row, np.arange(e.lanes) ^ distance) for row in block]

    cases = [functools.partial(swap, 1 << i) for i in range(e.lanes.bit_length() - 1)]
    return e.switch(octave, cases)


@_operation()
def interleave(e: _Emitter, block: Block) -> Any:
    """Transpose: read in order, the result holds lane 0 of every row, then lane 1, and so on."""
    halves = np.arange(2 * e.lanes).reshape(2, -1).T.reshape(2, -1)
    for _ in range(e.rows.bit_length() - 1):
        pairs = zip(block[: e.rows // 2], block[e.rows // 2 :], strict=True)
        block = [e.shuffle(a, b, half) for a, b in pairs for half in halves]
    return block


@_operation()
def deinterleave(e: _Emitter, block: Block) -> Any:
    """The reverse of ``interleave``."""
    for _ in range(e.rows.bit_length() - 1):
        pairs = list(zip(block[::2], block[1::2], strict=True))
        block = [e.shuffle(a, b, range(odd, 2 * e.lanes, 2)) for odd in (0, 1) for a, b in pairs]
    return block


def _on_bits(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, bits: (types.intp(bits), lambda _, b, __, args: emit(b, args[0])))


# The index of the lowest set bit, 64 if there is none; and how many bits are set.
lowest_bit = _on_bits(lambda builder, bits: builder.cttz(bits, ir.IntType(1)(0)))
count_bits = _on_bits(lambda builder, bits: builder.ctpop(bits))
