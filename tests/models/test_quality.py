"""End to end on real photographs. The figures of the other denoisers are in docs/benchmarks.md."""

import numpy as np
import pytest
import torch
from support import data_folder, gain, noisy, photo

from torchbm3d import (
    BM3D,
    BM4D,
    GBM3D,
    GaussianThresholdBM3D,
    denoise,
    estimate_noise,
    estimate_sigma,
)
from torchbm3d.evaluation import protocol
from torchbm3d.solvers import Blur


def mean_psnr(model, name, sigma):
    images = map(protocol.load_clean, protocol.image_files(data_folder(name)))
    pairs = ((x, protocol.add_gaussian(x, sigma, i)) for i, x in enumerate(images))
    return np.mean([protocol.score(model(z, sigma), x) for x, z in pairs])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options", "name", "sigma", "least"),
    [
        (BM3D, {}, "set12", 15, 32.37),
        (BM3D, {}, "set12", 25, 29.97),
        (BM3D, {}, "set12", 50, 26.76),
        (BM3D, {}, "cbsd8", 25, 29.96),
        (BM3D, {"profile": "fast"}, "set12", 25, 29.85),
        (BM3D, {"profile": "best"}, "set12", 25, 30.52),
        (GBM3D, {"wiener": False}, "set12", 25, 29.25),
        (GBM3D, {}, "set12", 25, 29.75),
    ],
)
def test_standard_sets(kind, options, name, sigma, least):
    assert mean_psnr(kind(**options), name, sigma) >= least


def test_brainweb():
    volume = np.load(data_folder("volumes") / "brainweb.npz")["volume"]
    x = torch.tensor(volume[None, 58:122, 76:140, 58:122]) / 255
    assert protocol.score(BM4D(13)(protocol.add_gaussian(x, 13, 0)), x) >= 37.53


@pytest.mark.slow
def test_each_step_and_profile_earns_its_time():
    x = photo(160, 160)
    models = (
        BM3D(0.1, wiener=False),
        BM3D(0.1, profile="fast"),
        BM3D(0.1),
        BM3D(0.1, profile="best"),
    )
    gains = [gain(model(noisy(x)), noisy(x), x) for model in models]
    assert gains == sorted(gains)
    assert gains[0] > 7


@pytest.mark.parametrize(
    "change",
    [
        {"shrinkage": "soft", "threshold": 1.5},
        {"shrinkage": "garrote", "threshold": 2.0},
        {"weighting": "std"},
        {"weighting": "none"},
        {"window": "none"},
    ],
    ids=str,
)
def test_the_papers_variants(change):
    x, profile = photo(48, 48), BM3D.profiles["default"].replace(first=change)
    y = BM3D(0.1, profile=profile, wiener=False, backend="torch")(noisy(x))
    assert gain(y, noisy(x), x) > 5
    assert (y - BM3D(0.1, wiener=False)(noisy(x))).abs().mean() > 1e-4


@pytest.mark.parametrize("option", [{"angular": False}, {"cylindrical": True}], ids=str)
def test_the_gaussian_variants(option):
    x = photo(48, 48)
    y = GaussianThresholdBM3D(0.1, backend="torch", **option)(noisy(x))
    assert gain(y, noisy(x), x) > 5
    assert (y - GaussianThresholdBM3D(0.1)(noisy(x))).abs().mean() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("colour", [False, True])
def test_correlated_noise(colour):
    x, kernel = photo(64, 64, colour=colour), torch.ones(1, 9) / 3
    z = x + Blur(kernel)(noisy(0 * x))
    y = BM3D(0.1, correlation=5 * kernel)(z)
    assert gain(y, BM3D(0.1)(z), x) > 3
    spectrum = torch.fft.fft2(kernel, (64, 64)).abs().square()
    assert abs(gain(BM3D(0.1, power_spectrum=spectrum, backend="torch")(z), y, x)) < 0.01


@pytest.mark.parametrize("shape", [(128, 128), (1, 3, 64, 64), (2, 1, 32, 32, 32)])
def test_the_estimate_of_pure_noise(shape):
    assert (estimate_sigma(0.1 * torch.randn(shape)) / 0.1 - 1).abs().max() < 0.03


def test_the_estimate_ignores_masked_and_saturated_regions():
    z = noisy(photo(200, 200) * 0.5 + 0.25, 0.03)
    z[:, :90], z[:, :, :40] = 0, noisy(torch.full((200, 40), 1.03), 0.03).clamp(0, 1)
    assert abs(estimate_sigma(z) / 0.03 - 1) < 0.08


def test_numpy_in_and_out():
    z = noisy(photo(24, 30, colour=True))
    array = z.permute(1, 2, 0).numpy().astype(">f4")
    array.flags.writeable = False
    result = denoise(array, 0.1, channel_axis=-1)
    assert result.dtype == array.dtype
    np.testing.assert_array_equal(result, BM3D(0.1)(z).permute(1, 2, 0))
    volume = noisy(photo(6, 9, 9))[0]
    np.testing.assert_array_equal(denoise(volume.numpy()[::-1], 0.1), BM4D(0.1)(volume.flip(0)))
    with pytest.raises(ValueError, match="channel_axis=-1"):
        denoise(array, 0.1)


def test_progress_is_off_unless_asked_for(capsys):
    BM3D(0.1)(photo(20, 20))
    assert not capsys.readouterr().err
    BM3D(0.1, progress=True)(photo(20, 20))
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.02, 0.1, None])
def test_best_is_as_good_as_the_default_on_stars(sigma):
    places, axis = 128 * torch.rand(2, 60, 1), torch.arange(128.0)
    rows, columns = (-((axis - places) ** 2) / torch.linspace(0.5, 4, 60)[:, None]).exp()
    x = (0.02 + (rows * torch.rand(60, 1) ** 2).T @ columns).clamp_max(1)[None]
    z = noisy(x, sigma) if sigma else torch.poisson(30 * x) / 30
    assert gain(BM3D(sigma, profile="best")(z), BM3D(sigma)(z), x) > 0


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.5, 2, 10])
def test_best_is_as_good_as_the_default_with_the_wrong_noise(factor):
    z = noisy(x := photo(160, 160), 0.06)
    for noise in (0.06 * factor, estimate_noise(z) * min(factor, 2)):
        assert gain(BM3D(profile="best")(z, noise), BM3D()(z, noise), x) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["w2s", "oct", "hagen"])
def test_best_is_as_good_as_the_default_on_skewed_noise(name):
    gains = [
        gain(BM3D(profile="best")(pair.noisy), BM3D()(pair.noisy), pair.clean)
        for pair in map(
            protocol.load_pair, protocol.image_files(data_folder("real") / name / "noisy")
        )
    ]
    assert np.mean(gains) > 0
    assert min(gains) > -0.5
