import os
import signal
import time

import dask
import dask.array as da
import numpy as np
import pytest
import torch
import zarr
from distributed import Client, LocalCluster, futures_of, wait
from distributed.protocol import dumps, loads, to_serialize
from support import blotchy, noisy, photo

from torchbm3d import BM3D, BM4D, GBM3D, GaussianThresholdBM3D, estimate_noise
from torchbm3d.distributed import denoise_blocks, first_pass


def check(model, z, chunks, scheduler="threads"):
    array = da.from_array(z.numpy(), chunks)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("the call has to be lazy")):
        lazy = denoise_blocks(array, model)
    assert (lazy.chunks, lazy.dtype) == (array.chunks, array.dtype)
    np.testing.assert_allclose(lazy.compute(scheduler=scheduler), model(z), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("model", "shape", "chunks"),
    [
        (BM3D(25), (230, 301), (101, 13)),
        (BM3D(), (60, 301), (7, 127)),
        (BM3D(25, profile="paper"), (30, 320), (30, 107)),
        (BM3D(25, profile="best"), (30, 530), (30, 263)),
        (BM3D(profile="best", correlation=torch.ones(3, 3), sigma=25), (530, 30), (263, 30)),
        (GaussianThresholdBM3D(25), (320, 30), (107, 30)),
        (GBM3D(25), (420, 40), (201, 40)),
        (BM4D(25), (100, 12, 12), (47, 5, 12)),
        (BM4D(), (8, 90, 90), (8, 44, 46)),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, torch.nn.Module) else str(value),
)
def test_blocks_equal_the_whole(model, shape, chunks):
    check(model, noisy(photo(*shape))[0], chunks)


def test_the_units_of_sigma_are_settled_for_the_whole_array():
    z = noisy(photo(30, 320))[0]
    z[:, 250:] *= 255  # the first block alone would look like [0, 1] data
    check(BM3D(25), z, (30, 100), "synchronous")


def test_batches_colour_complex_and_integers():
    z = noisy(torch.stack([photo(20, 220, colour=True)] * 3))
    check(BM3D(torch.tensor([0.05, 0.1, 0.2])), z, (2, 1, 20, 110))
    check(BM3D(), torch.complex(z[:, :1], z[:, 1:2]), (1, 1, 20, 110))
    check(BM3D(25), (z[0].clamp(0, 1) * 255).byte(), (3, 20, 110))


def test_real_noise_maps_and_many_bands():
    x = photo(40, 330, colour=True)
    z = blotchy(torch.cat([x, x.flip(2)], 2))
    check(BM3D(), z, (3, 40, 221))
    check(BM3D(estimate_noise(z)), torch.stack([z, z.flip(1)]), (1, 3, 40, 330))
    check(BM3D(torch.linspace(0.02, 0.2, 330).expand(40, 330)), noisy(x), (3, 40, 111))
    check(BM3D(25), noisy(x[:1]).expand(3, -1, -1), (3, 40, 111))
    check(BM3D(25, color="pca"), noisy(x.repeat(3, 1, 1)), (9, 40, 111))


def test_a_sample_that_misses_the_data_warns():
    z = np.zeros((1500, 1500), np.float32)
    z[40:50, 40:50] = np.random.default_rng(0).random((10, 10))
    with pytest.warns(UserWarning, match="sampled"):
        first_pass(da.from_array(z[None, None], 500), BM3D()).compute()


def test_bad_input():
    with pytest.raises(ValueError, match=r"array\[:, None\]"):
        denoise_blocks(da.zeros((500, 32, 32)), BM3D(1))
    with pytest.raises(TypeError, match="expected BM3D"):
        denoise_blocks(da.zeros((32, 32)), abs)
    with pytest.raises(ValueError, match="NaN"):
        denoise_blocks(da.full((32, 32), np.nan), BM3D(1)).compute()


@pytest.mark.parametrize("model", [BM3D(25, profile="best"), GBM3D(25)])
def test_a_model_that_has_run_can_go_from_worker_to_worker(model):
    z = noisy(photo(20, 20))
    expected = model(z)  # Dask takes modules apart itself, with whatever a call left in them
    assert torch.equal(loads(dumps({"model": to_serialize(model)}))["model"](z), expected)


def test_a_cluster_survives_a_killed_worker(tmp_path):
    z, model = noisy(photo(12, 150, 150))[0], BM4D(25)
    expected = model(z)
    zarr.create_array(tmp_path / "in.zarr", data=z.numpy(), chunks=(12, 50, 50))
    target = zarr.create_array(
        tmp_path / "out.zarr", shape=z.shape, dtype="f4", chunks=(12, 50, 50)
    )
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),  # to the dead worker
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        lazy = denoise_blocks(da.from_zarr(tmp_path / "in.zarr"), model)
        future = client.compute(da.store(lazy, target, lock=False, compute=False))
        deadline = time.monotonic() + 120
        while not target.nchunks_initialized and time.monotonic() < deadline:
            time.sleep(0.02)
        os.kill(victim, signal.SIGKILL)
        assert 0 < target.nchunks_initialized < target.nchunks
        wait(futures_of(future), timeout=120)
        client.gather(futures_of(future))
    np.testing.assert_allclose(target[:], expected, atol=1e-6, rtol=0)
