import signal
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import noisy, photo, threads

from torchbm3d import BM3D, BM4D, GBM3D
from torchbm3d.backends import specs
from torchbm3d.backends.numba import rounds, tiles
from torchbm3d.backends.numba import threads as sharing
from torchbm3d.backends.numba.compiler import Kernel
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


def meet(c, queue, before, seats):
    """Each job waits until all are taken, so there has to be a thread for each."""
    job = sharing.take(queue)
    seats[job] = 1
    sharing.finish(queue, job)
    for other in range(queue[1]):
        sharing.wait(queue, other)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems start threads of their own")
def test_torchs_own_threads_are_found():
    program = "from torchbm3d.backends.numba import threads; assert all(threads._OPENMP)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_run_side_by_side(openmp, monkeypatch):
    monkeypatch.setattr(sharing, "_OPENMP", sharing._OPENMP * openmp)
    seats = np.zeros(5, np.int64)
    with threads(5):
        sharing.share([sharing.Phase(Kernel(meet), 0, 3, (seats,))], 3)
    assert seats.tolist() == [1, 1, 1, 0, 0]


@pytest.mark.parametrize("count", [1, 3])
def test_torch_sets_the_number_of_threads(count, monkeypatch):
    seen = []
    monkeypatch.setattr(rounds, "share", lambda *given: seen.append(given[1]))
    with threads(count):
        BM3D(0.1, wiener=False)(torch.rand(12, 1, 16, 16))
    assert seen == [count]


def test_the_bits_are_the_same_without_openmp(monkeypatch):
    z = noisy(photo(40, 200))
    with threads(2):
        expected = BM3D(0.1)(z)
        monkeypatch.setattr(sharing, "_OPENMP", [])
        assert torch.equal(BM3D(0.1)(z), expected)


def count_visits(c, queue, before, visits):
    visits[0] += 1


def test_a_helper_that_could_not_be_started_never_runs_later(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    z, visits = noisy(photo(40, 200)), np.zeros(1, np.int64)
    with threads(2), ThreadPoolExecutor(1) as pool:
        expected = BM3D(0.1)(z)
        monkeypatch.setattr(sharing, "_OPENMP", [])
        monkeypatch.setattr(sharing, "_pool", lambda: pool)
        with monkeypatch.context() as crowded:
            crowded.setattr(threading.Thread, "start", refuse)
            assert torch.equal(BM3D(0.1)(z), expected)
            sharing.share([sharing.Phase(Kernel(count_visits), 0, 0, (visits,))], 2)
        pool.submit(int)  # a thread at last, which finds all that the pool had queued
    assert visits[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("openmp", [True, False])
def test_a_thread_that_outlives_the_main_one(openmp):
    program = f"""
import threading, torch, torchbm3d
def work():
    threading.main_thread().join()
    from torchbm3d.backends.numba import threads
    threads._OPENMP *= {openmp}
    torch.set_num_threads(2)
    for model in torchbm3d.BM3D(), torchbm3d.GBM3D(25), torchbm3d.BM3D(50, profile="paper"):
        print(model(torch.rand(300, 300)).isfinite().all().item())
threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("True\n" * 3, "")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_child_that_makes_the_first_call():
    program = """
import os, signal, torch, torchbm3d
model = torchbm3d.BM3D(0.1)
torch.set_num_threads(2)
torch.rand(2000, 2000).sum()
if not os.fork():
    signal.alarm(60)
    print(model(torch.rand(64, 64)).isfinite().all().item())
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True\n"


def test_a_waiting_thread_yields_on_windows(monkeypatch):
    libraries = {"kernel32": types.SimpleNamespace(SwitchToThread="found")}
    monkeypatch.setattr(sharing.ctypes, "CDLL", libraries.get)
    assert sharing.yielder("nt") == "found"


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        (GBM3D, (2, 1, 150, 300)),
        (BM3D, (2, 3, 140, 135)),
        (BM3D, (1, 1, 2, 290)),
        (BM4D, (1, 1, 37, 25, 6)),
    ],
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
        spec, shape = specs.search_of(step.matcher), (512, 512)
        assert (
            tiles.schedule_for(spec, shape, frame, tiles.tile_size(spec, shape)).tiles.number >= 32
        )


def test_ctrl_c_stops_a_long_call(monkeypatch):
    calls, original = [], rounds.share

    def interrupt(*arguments):
        calls.append(1)
        if len(calls) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(rounds, "share", interrupt)
    monkeypatch.setattr(rounds, "SHARE", 1)  # or the call would be one round, and over at once
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with threads(2), pytest.raises(KeyboardInterrupt):
        BM3D(0.1)(torch.rand(200, 1, 32, 32))
    signal.signal(signal.SIGINT, previous)
    assert len(calls) < 20
