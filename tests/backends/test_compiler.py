"""Numba's kernels are compiled once, and again whenever the cached code would be wrong."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core import caching
from numba.core.dispatcher import Dispatcher

from torchbm3d.backends import butterflies
from torchbm3d.backends.numba import compiler, learned, private_numba
from torchbm3d.tensors.bases import basis


def scale(c, values):
    values[0] *= c.factor


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    yield
    compiler._environment.cache_clear()


def run(factor=2.0):
    values = np.ones(1)
    compiler.Kernel(scale, factor=factor)(values)
    assert values[0] == factor


def is_cached(factor=2.0):
    """Whether a new process would find the kernel on disk."""
    compiler._compile.cache_clear()
    compiler._environment.cache_clear()
    run(factor)
    return not isinstance(private_numba._KEPT[-1], Dispatcher)


def refuse(*_):
    raise PermissionError


def test_kernels_are_cached_and_work_where_they_cannot_be(monkeypatch):
    assert [is_cached(2.0), is_cached(3.0), is_cached(2.0)] == [False, False, True]
    monkeypatch.setattr(caching.IndexDataCacheFile, "save", refuse)
    assert [is_cached(4.0), is_cached(4.0)] == [False, False]
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert [is_cached(4.0), is_cached(4.0)] == [False, False]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.6])
def test_a_damaged_cache_file_is_replaced(suffix, share, tmp_path):
    assert not is_cached()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert [is_cached(), is_cached()] == [False, True]


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(compiler, "CPU", "other"), (compiler, "FEATURES", "+sse2"), (learned, "KNEE", 1.25)],
)
def test_another_cpu_or_constant_has_files_of_its_own(module, name, value, monkeypatch, tmp_path):
    assert not is_cached()
    monkeypatch.setattr(module, name, value)
    assert [is_cached(), is_cached()] == [False, True]
    assert len(list(tmp_path.rglob("*.nbi"))) == 2
    assert any(compiler.CPU in file.name for file in tmp_path.rglob("*.nbc"))


def test_one_of_several_threads_compiles(monkeypatch):
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    barrier, before = threading.Barrier(4, timeout=30), len(private_numba._KEPT)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: (barrier.wait(), run(5.0)), range(4)))
    assert len(private_numba._KEPT) == before + 1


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
