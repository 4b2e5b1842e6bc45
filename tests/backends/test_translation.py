"""A kernel's Python means what it would if Python ran it."""

import itertools

import numpy as np
import pytest

from torchbm3d.backends.interface import KernelError
from torchbm3d.backends.numba import simd, sorting
from torchbm3d.backends.numba.compiler import Kernel
from torchbm3d.backends.numba.threads import Phase, share
from torchbm3d.backends.numba.translation import unrolled


def run(kernel, *arguments):
    share([Phase(kernel, 0, 0, arguments)], 1)


def arithmetic(c, queue, before, out, a, b, x):
    results = a // b, a % b, a // 4, a % 3, a / b, 7 - a, a >> 1, 1 << b, -a, a * x, 2 / x, abs(x)
    results += min(a, x), max(a, 2), (a > 0) + (b > 1), not a, 0 <= a < b, a & 5 | b ^ 1, a != x
    for i, value in enumerate(results):
        out[i] = value


def control(c, queue, before, out, a, b, x):
    pair, total = (0, 1.0), 0
    for i in range(a, 9, b):
        if i % 2 or (i > 2 and x > 0):
            pair = pair[0] + i, pair[1] * x
        elif i < 0:
            total -= 1
        else:
            total = 7
        for j in range(i, 0, -2):
            total += j if j > b else 1
    while (a := a + b) < 20:
        for k in unrolled(3):
            out[3 + k] += a * k
    for _ in range(0):
        total = 0
    for once in range(5, 6):
        total += once
    out[0], out[1], out[2] = *pair, total


@pytest.mark.parametrize("function", [arithmetic, control])
def test_a_kernel_gives_what_python_does(function):
    kernel = Kernel(function)
    for arguments in itertools.product(range(-7, 11), (1, 2, 3), (-1.5, 2.0)):
        found, expected = np.zeros((2, 20))
        run(kernel, found, *arguments)
        function(None, None, None, expected, *arguments)
        assert found.tolist() == expected.tolist(), arguments


def returns_early(c, queue, before, n):
    if n:
        return


def returns_from_a_loop(c, queue, before, n):
    while n:
        return


def leaves_a_loop(c, queue, before, n):
    while n:
        break


def becomes_a_float(c, queue, before, n):
    while n:
        n = n / 2


def asks_python(c, queue, before, n):
    sorted([n, n + 1])


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (returns_early, "branch in line .* returns"),
        (returns_from_a_loop, "loop in line .* returns"),
        (leaves_a_loop, "break"),
        (becomes_a_float, "float cannot take the place"),
        (asks_python, "only the kernel will know"),
    ],
)
def test_what_cannot_be_translated_is_refused(function, cause):
    with pytest.raises(KernelError, match=cause):
        run(Kernel(function), 1)


def transpose(c, queue, before, values, there, back):
    simd.store(there, simd.interleave(simd.load(values, c.form, c.form.lanes)), c.form.lanes)
    simd.store(back, simd.deinterleave(simd.load(there, c.form, c.form.lanes)), c.form.lanes)


@pytest.mark.parametrize("shape", [(8, 8), (16, 8), (4, 8), (8, 16), (16, 4)])
def test_transposes_for_vectors_of_any_width(shape):
    values, there, back = np.random.default_rng(0).random((3, *shape), np.float32)
    run(Kernel(transpose, form=simd.Form(*shape, 4)), values, there, back)
    assert (there.ravel() == values.T.ravel()).all()
    assert (back == values).all()


def sort(c, queue, before, values, order, sixth):
    sorting.argsort(order, simd.read(values, c.count))
    sixth[0] = sorting.ranked(simd.read(values, c.count), 5)


@pytest.mark.parametrize(("count", "dtype"), [(32, "f4"), (64, "f4"), (32, "f8")])
def test_sorting_in_registers(count, dtype):
    kernel, order, sixth = Kernel(sort, count=count), np.zeros(count, "i4"), np.zeros(1, dtype)
    for seed in range(20):
        values = np.random.default_rng(seed).permutation(count).astype(dtype) - seed
        run(kernel, values, order, sixth)
        assert order.tolist() == values.argsort().tolist()
        assert sixth[0] == 5 - seed
