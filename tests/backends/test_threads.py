import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import noisy, photo, threads

from torchbm3d import BM3D, BM4D
from torchbm3d.backends import specs
from torchbm3d.backends.numba import filtering, rounds, tiles
from torchbm3d.stages.framing import frame_for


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
    barrier, original = threading.Barrier(count, timeout=30), filtering.TileFilter.__call__
    seen = set()

    def wait(*arguments):
        barrier.wait()
        seen.add(threading.get_ident())
        return original(*arguments)

    monkeypatch.setattr(filtering.TileFilter, "__call__", wait)
    with threads(count):
        BM3D(0.1, wiener=False)(torch.rand(12, 1, 16, 16))
    assert len(seen) == count


@pytest.mark.parametrize(
    ("kind", "shape"), [(BM3D, (2, 3, 140, 135)), (BM3D, (1, 1, 2, 290)), (BM4D, (1, 1, 37, 25, 6))]
)
def test_the_bits_do_not_depend_on_how_tiles_are_dealt_out(kind, shape, monkeypatch):
    z = noisy(torch.rand(shape))
    expected = kind(0.1)(z)
    monkeypatch.setattr(rounds, "SHARE", 1)  # a round then has one tile for each thread
    for count in (2, 4, 33):
        with threads(count):
            assert torch.equal(kind(0.1)(z), expected)


def test_512_squared_has_a_tile_for_each_of_32_threads():
    for step in BM3D().steps:
        frame = frame_for(step.matcher, (512, 512), *step.shifts)
        assert (
            tiles.schedule_for(specs.search_of(step.matcher), (512, 512), frame).tiles.number >= 32
        )


def test_ctrl_c_stops_a_long_call(monkeypatch):
    calls, original = [], filtering.TileFilter.__call__

    def interrupt(*arguments):
        calls.append(1)
        if len(calls) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(filtering.TileFilter, "__call__", interrupt)
    monkeypatch.setattr(rounds, "SHARE", 1)  # or the call would be one round, and over at once
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with threads(2), pytest.raises(KeyboardInterrupt):
        BM3D(0.1)(torch.rand(200, 1, 32, 32))
    signal.signal(signal.SIGINT, previous)
    assert len(calls) < 20
