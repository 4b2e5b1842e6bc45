import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import noisy, photo, threads

from torchbm3d import BM3D
from torchbm3d.backends.numba import groups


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
def test_torch_sets_the_number_of_threads(count, monkeypatch):
    barrier, original = threading.Barrier(count, timeout=30), groups.TileFilter.__call__
    seen = set()

    def wait(*arguments):
        barrier.wait()
        seen.add(threading.get_ident())
        return original(*arguments)

    monkeypatch.setattr(groups.TileFilter, "__call__", wait)
    with threads(count):
        BM3D(0.1, wiener=False)(torch.rand(12, 1, 16, 16))
    assert len(seen) == count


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
