"""The CPU's kernels are compiled once, and again whenever the cached code would be wrong."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from torchbm3d.backends import butterflies
from torchbm3d.backends.numba import cache, compiler, learned, target
from torchbm3d.backends.numba.threads import Phase, share
from torchbm3d.tensors.bases import basis


def scale(c, queue, before, values):
    values[0] *= c.factor


def run(factor=2.0):
    values = np.ones(1)
    share([Phase(compiler.Kernel(scale, factor=factor), 0, 0, (values,))], 1)
    assert values[0] == factor


@pytest.fixture
def is_cached(monkeypatch, tmp_path, caplog):
    """Whether a new process would find the kernel on disk."""
    run()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    caplog.set_level(logging.INFO, "torchbm3d.compiling")

    def look(factor=2.0):
        monkeypatch.setattr(compiler, "_ENGINES", {})
        compiler._environment.cache_clear()
        caplog.clear()
        run(factor)
        return not caplog.records

    yield look
    compiler._environment.cache_clear()


def refuse(*_, **__):
    raise PermissionError


def test_kernels_are_cached_and_work_where_they_cannot_be(is_cached, monkeypatch, tmp_path):
    assert [is_cached(2.0), is_cached(3.0), is_cached(2.0)] == [False, False, True]
    for failing in ("replace", "write_bytes", "mkdir"):
        monkeypatch.setattr(Path, failing, refuse)
        assert [is_cached(4.0), is_cached(4.0)] == [False, False]
    assert len(list(tmp_path.glob("*/*"))) == 2


def test_a_package_that_cannot_be_written_to_uses_the_users_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "__file__", str(Path(__file__, "cache.py")))
    cache.write("name", b"code")
    assert cache.read("name") == b"code"
    assert (tmp_path / "torchbm3d-kernels" / "name").exists()


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda x: x[:-100], lambda x: x[:99] + bytes([x[99] ^ 1]) + x[100:]]
)
def test_a_damaged_cache_file_is_replaced(damage, is_cached, tmp_path):
    assert not is_cached()
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(damage(file.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(compiler, "CPU", "generic"), (compiler, "FEATURES", ""), (learned, "KNEE", 1.25)],
)
def test_another_cpu_or_constant_has_files_of_its_own(
    module, name, value, is_cached, monkeypatch, tmp_path
):
    assert not is_cached()
    differs = getattr(module, name) != value
    monkeypatch.setattr(module, name, value)
    assert [is_cached(), is_cached()] == [not differs, True]
    assert len(list(tmp_path.glob("*/*"))) == 1 + differs


def test_one_of_several_threads_compiles(is_cached, monkeypatch, caplog):
    monkeypatch.setattr(Path, "mkdir", refuse)
    barrier = threading.Barrier(4, timeout=30)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: (barrier.wait(), run(5.0)), range(4)))
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    ("triple", "features", "expected"),
    [
        ("arm64-apple-darwin24.1.0", "", (32, 16)),
        ("aarch64-unknown-linux-gnu", "+neon", (32, 16)),
        ("x86_64-pc-windows-msvc", "+avx,+avx2,-avx512f", (16, 32)),
        ("x86_64-unknown-linux-gnu", "+avx,+avx512f", (32, 64)),
        ("x86_64-apple-darwin", "-avx,+sse2", (16, 16)),
    ],
)
def test_the_registers_of_each_kind_of_cpu(triple, features, expected):
    assert target.registers(triple, features) == expected


@pytest.mark.parametrize(
    ("name", "most"), [("haar", 64), ("hadamard", 96), ("dct", 140), ("bior1.5", 140)]
)
@pytest.mark.parametrize(("way", "taper"), [(0, 0), (1, 0), (1, 2.5)])
def test_butterflies_equal_their_matrix_in_few_operations(name, most, way, taper):
    matrix = basis(name, 16)[way] * np.kaiser(16, taper)[:, None]
    program, values = butterflies.factorise(matrix), list(np.eye(16))
    for line in program:
        values.append(sum(weight * values[index] for weight, index in line))
    np.testing.assert_allclose(values[-16:], matrix, atol=1e-10)
    assert butterflies._operations(program) <= most + 16 * bool(taper)
