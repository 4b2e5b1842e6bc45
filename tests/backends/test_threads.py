import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numba.core import caching
from numba.core.dispatcher import Dispatcher
from support import noisy, photo, threads

from torchbm3d import BM3D
from torchbm3d.backends.numba import butterflies, compiler, groups
from torchbm3d.backends.numba.threads import in_order
from torchbm3d.stages.bases import basis


def test_one_model_from_several_threads():
    model, images = BM3D(0.1), [noisy(photo(40 + 9 * i, 120)) for i in range(8)]
    with threads(2), ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, list(pool.map(model, images)), map(model, images)))


@pytest.mark.filterwarnings("ignore:This .*process")
def test_a_forked_data_loader_worker():
    model, z = BM3D(0.1), noisy(photo(40, 200))
    with threads(2):
        expected = model(z)
        loader = torch.utils.data.DataLoader(
            [z], None, num_workers=1, collate_fn=model, multiprocessing_context="fork", timeout=60
        )
        assert torch.equal(next(iter(loader)), expected)


@pytest.mark.parametrize("count", [1, 3])
def test_torch_sets_the_number_of_threads(count):
    barrier = threading.Barrier(count, timeout=30)

    def work(job, space):
        barrier.wait()
        return threading.get_ident()

    with threads(count):
        assert len(set(in_order(work, range(12)))) == count


def test_ctrl_c_stops_a_long_call(monkeypatch):
    calls, original = [], groups.TileFilter.__call__

    def interrupt(*arguments):
        calls.append(1)
        if len(calls) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(groups.TileFilter, "__call__", interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with threads(2), pytest.raises(KeyboardInterrupt):
        BM3D(0.1)(torch.rand(200, 1, 32, 32))
    signal.signal(signal.SIGINT, previous)
    assert len(calls) < 20


def scale(c, values):
    values[0] *= c.factor


def test_kernels_are_cached_and_work_where_they_cannot_be(monkeypatch, tmp_path):
    def run(factor):
        compiler._compile.cache_clear()
        values = np.ones(1)
        compiler.Kernel(scale, factor=factor)(values)
        assert values[0] == factor
        return not isinstance(compiler._KEPT[-1], Dispatcher)

    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    assert [run(2.0), run(3.0), run(2.0)] == [False, False, True]

    def refuse(*_):
        raise PermissionError

    for kind, name in [
        (caching.IndexDataCacheFile, "save"),
        (caching._CacheLocator, "ensure_cache_path"),
    ]:
        monkeypatch.setattr(kind, name, refuse)
        assert [run(4.0), run(4.0)] == [False, False]


@pytest.mark.parametrize(
    ("name", "most"), [("haar", 64), ("hadamard", 96), ("dct", 140), ("bior1.5", 140)]
)
@pytest.mark.parametrize("way", [0, 1])
def test_butterflies_equal_their_matrix_in_few_operations(name, most, way):
    matrix = basis(name, 16)[way]
    program, values = butterflies.factorise(matrix), list(np.eye(16))
    for line in program:
        values.append(sum(weight * values[index] for weight, index in line))
    np.testing.assert_allclose(values[-16:], matrix, atol=1e-10)
    assert butterflies._operations(program) <= most
