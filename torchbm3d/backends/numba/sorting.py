"""Comparing and sorting the lanes of a vector, which may span several registers."""

from typing import Any

import numpy as np
from llvmlite import ir

from .simd import lanes_of, shuffle, write
from .target import VECTOR_BYTES
from .translation import Pointer
from .values import FLOATS, INT, INT32, Value, call, code


def bits_at_most(row: Value, bound: Any) -> Any:
    """One bit for each of 64 lanes that does not exceed ``bound``."""
    return Value(code.builder.bitcast((row <= bound).ir, INT))


def ranked(row: Value, rank: int) -> Value:
    """The value that has so many below it."""
    keys = _bitonic(_ordered(row))
    lane = Value(code.builder.extract_element(_ordered(keys, row.ir.type).ir, INT32(rank)))
    return lane


def argsort(order: Pointer, row: Value) -> None:
    """Store the lanes' numbers from the least value up.

    Each number takes the place of its value's last bits, so values that differ in no others tie.
    """
    keys, count = _ordered(row), lanes_of(row)
    keys = _bitonic(keys & -count | Value(keys.ir.type([*range(count)]))) & count - 1
    write(order, Value(code.builder.trunc(keys.ir, ir.VectorType(INT32, count))))


def _bits(row: Value) -> int:
    return 32 if row.ir.type.element in (FLOATS[4], INT32) else 64


def _ordered(row: Value, back: Any = None) -> Any:
    """Floats as whole numbers in the same order; or those ``back`` as floats of this type."""
    bits = _bits(row)
    keys: Any = Value(code.builder.bitcast(row.ir, ir.VectorType(ir.IntType(bits), lanes_of(row))))
    keys ^= keys >> bits - 1 & (1 << bits - 1) - 1
    return Value(code.builder.bitcast(keys.ir, back or keys.ir.type))


def _bitonic(keys: Value) -> Any:
    """Sort. Neighbours are compared most often, so they are kept in different registers."""
    count, width = lanes_of(keys), min(8 * VECTOR_BYTES // _bits(keys), lanes_of(keys))
    lanes = np.arange(count)
    place = lanes // width + lanes % width * (count // width)  # of each lane in the order
    lane = np.argsort(place)
    for octave in range(count.bit_length() - 1):
        for flip in [(2 << octave) - 1, *(1 << i for i in reversed(range(octave)))]:
            other = shuffle(keys, keys, lane[place ^ flip])
            low, high = call("smin", keys, other), call("smax", keys, other)
            keys = shuffle(low, high, lanes + count * (place > place ^ flip))
    return shuffle(keys, keys, lane)
