import os
import signal
import time
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import torch
import zarr
from dask.callbacks import Callback
from distributed import Client, LocalCluster, futures_of, wait
from distributed.protocol import dumps, loads, to_serialize
from support import barcode, blotchy, noisy, photo

from torchbm3d import BM3D, BM4D, GBM3D, GaussianThresholdBM3D, NoiseWarning, estimate_noise
from torchbm3d.distributed import denoise_blocks, grid, halo
from torchbm3d.evaluation.protocol import add_impulses
from torchbm3d.noise import (
    Bayer,
    Clipped,
    HotPixels,
    Impulse,
    PoissonGaussian,
    Rician,
    Speckle,
    Stripes,
)


@pytest.fixture
def usual_blocks():
    """Chunks are merged as they are for a user."""


@pytest.fixture(autouse=True)
def _small_blocks(request, monkeypatch):
    if "usual_blocks" not in request.fixturenames:
        monkeypatch.setattr(grid, "FEWEST", 1)
        monkeypatch.setattr(grid, "HALOS", 0)


def check(model, z, chunks, scheduler="threads", mask=None):
    array, blocks = da.from_array(z.numpy(), chunks), []
    lazy = denoise_blocks(array, model, mask=mask)
    assert (lazy.chunks, lazy.dtype) == (array.chunks, array.dtype)
    with Callback(pretask=lambda key, *_: blocks.append(key)):
        result = lazy.compute(scheduler=scheduler, optimize_graph=False)
    assert sum(key[0].startswith("_denoise") for key in blocks) > 1
    if mask is None:
        expected = model(z)
    else:
        expected = model(z, mask=mask(z.numpy()) if callable(mask) else np.asarray(mask))
    np.testing.assert_allclose(result, expected, atol=1e-6, rtol=1e-6)


def small(sigma=None, **options):
    """A model with a halo of 15."""
    profile = BM3D.profiles["default"].replace(first={"search_radius": 4})
    return BM3D(sigma, profile=profile, wiener=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape", "chunks"),
    [
        (BM3D(25), (230, 301), (101, 13)),
        (BM3D(), (30, 1101), (7, 127)),
        (BM3D(25, profile="paper"), (30, 320), (30, 107)),
        (BM3D(25, profile="best"), (30, 530), (30, 263)),
        (BM3D(profile="best", correlation=torch.ones(3, 3), sigma=25), (600, 30), (299, 30)),
        (GaussianThresholdBM3D(25), (420, 30), (209, 30)),
        (GBM3D(25), (420, 40), (201, 40)),
        (BM4D(25), (100, 12, 12), (47, 5, 12)),
        (BM4D(), (8, 24, 280), (8, 11, 139)),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, torch.nn.Module) else str(value),
)
def test_blocks_equal_the_whole(model, shape, chunks):
    x = photo(*shape)[0]
    while x.shape != shape:  # longer than the photograph
        x = torch.cat([x, x], int(x.shape[1] < shape[1]))[: shape[0], : shape[1]]
    check(model, noisy(x), chunks)


def test_the_units_of_sigma_are_settled_for_the_whole_array():
    z = noisy(photo(30, 320))[0]
    z[:, 250:] *= 255  # the first block alone would look like [0, 1] data
    check(BM3D(25), z, (30, 100), "synchronous")


@pytest.mark.slow
def test_batches_colour_complex_and_integers():
    z = noisy(torch.stack([photo(20, 220, colour=True)] * 3))
    check(BM3D(torch.tensor([0.05, 0.1, 0.2])), z, (2, 1, 20, 110))
    check(BM3D(), torch.complex(z[:, :1], z[:, 1:2]), (1, 1, 20, 110))
    check(BM3D(25), (z[0].clamp(0, 1) * 255).byte(), (3, 20, 110))


def test_real_noise_maps_and_many_bands():
    x = photo(40, 330, colour=True)
    z = blotchy(torch.cat([x, x.flip(2)] * 2, 2))
    check(BM3D(), z, (3, 40, 541))
    check(BM3D(estimate_noise(z)), torch.stack([z, z.flip(1)]), (1, 3, 40, 660))
    check(BM3D(torch.linspace(0.02, 0.2, 330).expand(40, 330)), noisy(x), (3, 40, 111))
    check(BM3D(25), noisy(x[:1]).expand(3, -1, -1), (3, 40, 111))
    check(BM3D(25, color="pca"), noisy(x.repeat(3, 1, 1)), (9, 40, 111))


@pytest.mark.slow
def test_doubts_places_and_patterns():
    with pytest.warns(NoiseWarning) as caught:
        check(small(), noisy(barcode(64, 900), 0.02), (1, 64, 450))
    assert len(caught) == 2  # one of them from the direct call
    x = photo(131, 300).repeat(1, 1, 3)
    z = x + torch.linspace(0.01, 0.12, 900) * torch.randn_like(x)
    assert "place" in str(estimate_noise(z))
    check(small(), z, (1, 67, 451))
    x = x + 0.02 * torch.arange(900).cos() * torch.arange(131).cos()[:, None]
    check(small(), blotchy(x), (1, 131, 451))


def with_gaps(z):
    """NaN across the blocks' borders: single pixels, and a hole too wide to fill from its rim."""
    z = z.clone()
    z[..., 3::17, 5::11] = z[..., :45, 70:150] = torch.nan
    return z


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.1, None])
def test_masks(sigma):
    z = with_gaps(noisy(photo(100, 230, colour=True)))
    z = z if sigma else z.repeat(1, 1, 4)  # a blind call's halo is wider
    check(small(sigma), z, (3, 50, 55), mask=np.isfinite)
    check(small(sigma), z, (1, 50, 55), mask=z[0].isfinite().numpy())
    check(small(sigma), z, (3, 50, 55), mask=da.isfinite(da.from_array(z.numpy(), 31)))


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        PoissonGaussian(small(9)),
        PoissonGaussian(small(), gain=0.02, read_sigma=0.01),
        Rician(small()),
        Rician(small(torch.tensor([0.05, 0.1]))),
        Rician(small(torch.linspace(0.05, 0.1, 321)[None])),
        Rician(small(estimate_noise(noisy(photo(64, 64))))),
        Impulse(small()),
        Speckle(small()),
        Speckle(small(), looks=20),
        Bayer(small()),
        Bayer(Rician(small(25))),
        Bayer(PoissonGaussian(small())),
    ],
    ids=lambda model: type(model).__name__,
)
def test_noise_models(model, masked):
    x = torch.stack([photo(51, 321), photo(51, 321).flip(2) / 2]) * 0.8 + 0.1
    z = torch.poisson(50 * x, torch.Generator().manual_seed(0)) / 50
    z = add_impulses(z, 0.1, 0) if isinstance(model, Impulse) else z
    check(
        model, with_gaps(z) if masked else z, (1, 1, 51, 53), mask=np.isfinite if masked else None
    )


@pytest.mark.parametrize("masked", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "model",
    [
        HotPixels(small(torch.tensor([0.03, 0.05]))),
        Clipped(small()),
        Stripes(small(torch.linspace(0.03, 0.05, 523)[None])),
        HotPixels(Clipped(Stripes(small(0.03)))),
        HotPixels(Bayer(small(torch.tensor([0.03, 0.05])))),
        Bayer(Stripes(small(0.03))),
        PoissonGaussian(HotPixels(small())),
    ],
    ids=lambda model: f"{type(model).__name__}-{type(model.denoiser).__name__}",
)
def test_corrections(model, masked):
    x = torch.cat([photo(70, 300), photo(70, 223).flip(1)], 2) ** 2
    z = noisy(torch.stack([x, x.flip(2) / 2]), 0.04) + 0.03 * torch.randn(70, 1)
    z = (z + 0.03 * torch.randn(523)).clamp_min(0) + (torch.rand(z.shape) < 0.003)
    check(
        model, with_gaps(z) if masked else z, (1, 1, 70, 87), mask=np.isfinite if masked else None
    )


@pytest.mark.parametrize("model", [HotPixels(Clipped(Stripes(small(0.03)))), Rician(small(), 4)])
def test_what_is_measured_by_place_does_not_depend_on_the_blocks(model):
    x = torch.nn.functional.pad(photo(230, 230), (30,) * 4)
    sigma = torch.linspace(0.02, 0.08, 290)
    if isinstance(model, Rician):
        z = (x / 8**0.5 + sigma * torch.randn(8, 290, 290)).norm(dim=0)
    else:
        z = (noisy(x, 0.04) + 0.03 * torch.randn(290, 1) + 0.03 * torch.randn(290)).clamp_min(0)[0]
    check(model, z, (141, 147))


@pytest.mark.parametrize("passes_it_on", [True, False])
def test_a_subclass_with_a_forward_of_its_own(passes_it_on):
    class Own(BM3D):
        def forward(self, x, sigma=None):
            return super().forward(x, sigma if passes_it_on else None)

    check(Own(0.1, wiener=False), noisy(photo(30, 230))[0], (30, 115))


def test_a_noise_model_on_a_volume():
    check(Rician(BM4D(wiener=False)), noisy(photo(120, 16, 16))[0].abs(), (59, 16, 16))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dask", "view", "zarr", "memmap"])
def test_a_block_reads_its_own_halo_from_a_store(form, tmp_path):
    z = with_gaps(noisy(photo(100, 230))[0]).numpy()
    array = zarr.create_array(tmp_path / "in.zarr", data=z, chunks=(50, 46))
    mask = zarr.create_array(tmp_path / "mask.zarr", data=np.isfinite(z), chunks=(33, 230))
    np.save(tmp_path / "in.npy", z)
    forms = {"dask": da.from_zarr(array), "memmap": np.load(tmp_path / "in.npy", "r")}
    forms["view"] = da.from_zarr(array).T[None].astype("f8")[0].T.astype("f4")
    with dask.config.set({"array.chunk-size": "10kB"}):
        lazy = denoise_blocks(forms.get(form, array), small(), mask=mask)
    assert not any(name.startswith("overlap") for name in lazy.dask.layers)
    np.testing.assert_allclose(lazy, small()(torch.tensor(z), mask=np.isfinite(z)), atol=1e-6)


@pytest.mark.slow
def test_the_passes_keep_no_chunks():
    alive, most = weakref.WeakValueDictionary(), []

    def load(block_id=None):
        alive[block_id] = chunk = np.random.default_rng(block_id).random((64, 64), np.float32)
        most.append(len(alive))
        return chunk

    array = da.map_blocks(load, chunks=((64,) * 40, (64,)), meta=np.empty((0, 0), np.float32))
    with dask.config.set(scheduler="synchronous"):
        denoise_blocks(array, small()).sum().compute()
    assert len(most) == 80
    assert max(most) < 8


def test_the_halo_allows_for_any_estimate():
    assert (halo(BM3D(25)), halo(BM4D(25))) == ((91, 91), (35, 35, 35))
    assert (halo(BM3D()), halo(BM4D())) == ((468, 468), (75, 98, 98))


def test_small_chunks_are_merged_and_planes_are_split(usual_blocks):
    def blocks(shape, chunks):
        reach = grid.Reach((42,) * 3, (6,) * 3, 0)
        return grid.Grid(da.zeros((1, 1, *shape), chunks=(1, 1, *chunks)).chunks, reach, False)

    assert blocks((384,) * 3, (32,) * 3).counts == (1, 1, 3, 3, 3)
    assert blocks((1024,) * 3, (512,) * 3).counts == (1, 1, 2, 2, 2)
    assert blocks((1260, 2048, 2048), (1, 2048, 2048)).counts == (1, 1, 10, 8, 8)
    lazy = denoise_blocks(da.ones((96,) * 3, chunks=8), BM4D())
    assert len(lazy.dask) < 5 * 12**3


def test_a_sample_that_misses_the_data_warns():
    z = np.zeros((1500, 1500), np.float32)
    z[40:50, 40:50] = np.random.default_rng(0).random((10, 10))
    with pytest.warns(UserWarning, match="sampled"):
        denoise_blocks(da.from_array(z, 500), BM3D())


def test_bad_input():
    with pytest.raises(ValueError, match=r"array\[:, None\]"):
        denoise_blocks(da.zeros((500, 32, 32)), BM3D(1))
    with pytest.raises(TypeError, match="expected BM3D"):
        denoise_blocks(da.zeros((32, 32)), abs)
    with pytest.raises(TypeError, match="got builtin"):
        denoise_blocks(da.zeros((32, 32)), Rician(abs))
    with pytest.raises(TypeError, match="boolean"):
        denoise_blocks(da.zeros((32, 32)), BM3D(1), mask=np.ones((32, 32)))
    with pytest.raises(ValueError, match="broadcast"):
        denoise_blocks(da.zeros((32, 32)), BM3D(1), mask=np.ones(31, bool))
    with pytest.raises(ValueError, match="NaN"):
        denoise_blocks(da.full((32, 32), np.nan), BM3D(1)).compute()


@pytest.mark.parametrize("model", [BM3D(25, profile="best"), GBM3D(25)])
def test_a_model_that_has_run_can_go_from_worker_to_worker(model):
    z = noisy(photo(20, 20))
    expected = model(z)  # Dask takes modules apart itself, with whatever a call left in them
    assert torch.equal(loads(dumps({"model": to_serialize(model)}))["model"](z), expected)


@pytest.mark.slow
def test_a_cluster_rechunks_and_survives_a_killed_worker(tmp_path):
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
        planes = da.from_array(z[:, :100, :50].numpy(), (1, -1, -1))
        for method in ("tasks", "p2p"):
            with dask.config.set({"array.rechunk.method": method}):
                result = denoise_blocks(planes.rechunk((12, 50, 50)), BM4D()).compute()
            np.testing.assert_allclose(result, BM4D()(z[:, :100, :50]), atol=1e-6, rtol=0)
        victim = next(iter(client.run(os.getpid).values()))
        lazy = denoise_blocks(da.from_zarr(tmp_path / "in.zarr")[None], model)[0]
        future = client.compute(da.store(lazy, target, lock=False, compute=False))
        deadline = time.monotonic() + 120
        while not target.nchunks_initialized and time.monotonic() < deadline:
            time.sleep(0.02)
        os.kill(victim, signal.SIGKILL)
        assert 0 < target.nchunks_initialized < target.nchunks
        wait(futures_of(future), timeout=120)
        client.gather(futures_of(future))
    np.testing.assert_allclose(target[:], expected, atol=1e-6, rtol=0)
