"""Noise that is not one white sigma: estimated, or given for each channel, place or frequency."""

import io
import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data
from support import PROFILES, assert_alike, blotchy, data_folder, gain, noisy, photo, threads

from torchbm3d import BM3D, BM4D, denoise, estimate_noise
from torchbm3d.evaluation import protocol
from torchbm3d.noise import Rician
from torchbm3d.solvers import Blur


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "every", "least"), [("cc15", 1, 37.7), ("polyu", 8, 38.4), ("fmd", 4, 34.2)]
)
def test_real_sets(name, every, least):
    files = protocol.image_files(data_folder("real") / name / "noisy")[::every]
    pairs = map(protocol.load_pair, files)
    assert np.mean([protocol.score(p.stored(BM3D()(p.noisy)), p.clean) for p in pairs]) >= least


def test_a_noisy_jpeg():
    x, file = photo(192, 192, colour=True), io.BytesIO()
    pixels = (noisy(x, 0.04).clamp(0, 1) * 255).round().byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=85)
    z = np.array(Image.open(file))
    y, z = (torch.tensor(v).permute(2, 0, 1) / 255 for v in (denoise(z, channel_axis=-1), z))
    assert gain(y, z, x) > 3.5


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "profile"), PROFILES)
def test_every_profile_takes_an_estimate(kind, profile):
    x = photo(*((96, 96) if kind.ndim == 2 else (8, 64, 64)), colour=True)
    assert gain(kind(profile=profile)(blotchy(x)), blotchy(x), x) > 3.5


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [torch.ones(1, 15), torch.ones(3, 3)], ids=["streaks", "blur"])
def test_blind_is_near_the_known_kernel(kernel):
    x = photo(192, 192)
    z = x + Blur(kernel / kernel.norm())(noisy(0 * x))
    assert gain(BM3D()(z), BM3D(0.1, correlation=kernel)(z), x) > -0.5


@pytest.mark.slow
def test_best_takes_a_kernel_and_warns_of_a_diagonal_one():
    x, kernel = photo(96, 96), torch.ones(1, 9) / 3
    z = x + Blur(kernel)(noisy(0 * x))
    ours, usual = (BM3D(0.1, profile=name, correlation=kernel)(z) for name in ("best", "default"))
    assert gain(ours, usual, x) > 0.1
    with pytest.warns(UserWarning, match="diagonal"):
        BM3D(0.1, profile="best", correlation=torch.eye(9))


def test_photon_noise_is_followed():
    x = photo(192, 192) ** 2
    z = torch.poisson(40 * x) / 40
    assert "varying with brightness" in str(estimate_noise(z))
    assert gain(BM3D()(z), BM3D(float((z - x).std()))(z), x) > 1


@pytest.mark.parametrize("value", [1e4, -1e3])
def test_hot_pixels_do_not_sway_the_estimate(value):
    z = blotchy(photo(160, 160, colour=True))
    expected = estimate_noise(z).sigma
    z[0, 20::50, 20::50] = value
    torch.testing.assert_close(estimate_noise(z).sigma, expected, rtol=0.15, atol=0)


def test_data_that_the_sampling_misses_is_reported():
    x = torch.zeros(64, 40000)
    x[:, 50:90] = torch.rand(64, 40)
    with pytest.warns(UserWarning, match="all masked or constant"):
        estimate_noise(x)


def test_still_texture_in_a_video_is_content():
    x = noisy(photo(64, 64), 0.1)[:, None].expand(-1, 8, -1, -1)
    z = x + 0.05 * torch.randn_like(x)
    assert estimate_noise(z, spatial_dims=3).sigma == pytest.approx(0.05, rel=0.08)


def test_the_estimate_is_a_value():
    z = blotchy(photo(96, 96, colour=True))
    noise = estimate_noise(z)
    torch.testing.assert_close(
        noise.sigma[0], (z - photo(96, 96, colour=True)).std((1, 2)), rtol=0.2, atol=0
    )
    torch.testing.assert_close(noise.covariance[0].diag().sqrt(), noise.sigma[0])
    assert str(noise).startswith("coarse noise")
    assert str(estimate_noise(0.1 * torch.randn(256, 256))).startswith("white noise, sigma 0.")
    y = BM3D()(z)
    assert torch.equal(BM3D()(z, pickle.loads(pickle.dumps(noise))), y)
    assert torch.equal(BM3D(noise)(z), y)
    assert torch.equal(BM3D(strength=2)(z), BM3D()(z, 2 * noise))
    assert torch.equal(BM3D()(z, noise * 0), z)
    assert_alike(BM3D()(torch.stack([z, z]), estimate_noise(torch.stack([z / 2, z]))[1])[0], y)
    assert gain(Rician(BM3D())(z + 5, estimate_noise(z + 5)) - 5, z, y) > 6
    with pytest.raises(ValueError, match="from 0 up"):
        noise * -1
    with pytest.raises(ValueError, match="spatial_dims=3"):
        BM4D()(torch.rand(3, 8, 8, 8), noise)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(300, 330), (8, 70, 70)])
def test_the_estimate_has_the_same_bits_on_any_thread_count(shape):
    z, fields = blotchy(photo(*shape, colour=True)), []
    for count in (1, 2, 3, 8):
        with threads(count):
            fields.append(vars(estimate_noise(z, spatial_dims=len(shape))))
    for other in fields[1:]:
        torch.testing.assert_close(other, fields[0], atol=0, rtol=0)


@pytest.mark.slow
def test_an_image_without_noise_comes_back_unchanged():
    y, x = torch.meshgrid(*[torch.arange(-64.0, 64)] * 2, indexing="ij")
    disc = 0.2 + 0.5 * (y.hypot(x) < 40) + 0.1 * (x > 10)
    for image in (disc, disc[32:72, 32:60], torch.tensor(data.shepp_logan_phantom()), x + 2 * y):
        torch.testing.assert_close(BM3D()(image), image, atol=1e-4, rtol=0)
    assert str(estimate_noise(disc)) == "no noise, sigma 0"


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_texture_is_not_taken_for_noise(name):
    x = torch.tensor(getattr(data, name)()[:256, :256]) / 255
    assert (BM3D()(x) - x).std() < 0.1 * x.std()


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("channels", [3, 5])
def test_no_channel_is_worse_than_alone(known, channels):
    x = photo(128, 128, colour=True)[[0, 1, 2, 0, 1][:channels]]
    sigma = torch.tensor([3, 10, 30, 20, 5.0])[:channels, None, None] / 255
    z = x + sigma * noisy(0 * x, 1.0)
    y, alone = (BM3D(color=color)(z, sigma if known else None) for color in ("auto", "independent"))
    assert min(map(gain, y, alone, x)) > -0.1
    assert gain(y[2], alone[2], x[2]) > 2


@pytest.mark.parametrize("sigma", [0.08, None])
def test_grey_in_three_channels_is_as_grey(sigma):
    z = noisy(photo(96, 96), 0.08)
    assert_alike(BM3D(sigma)(z.expand(3, -1, -1)), BM3D(sigma)(z).expand(3, -1, -1))


@pytest.mark.parametrize("side", [6, 48])
def test_a_coloured_mark_does_not_hide_the_noise_in_grey(side):
    x = photo(128, 128)
    x, z = (image.repeat(3, 1, 1) for image in (x, noisy(x, 0.04)))
    x[:, :side, :side] = z[:, :side, :side] = torch.tensor([1, 0.8, 0]).view(3, 1, 1)
    y = BM3D()(z)
    assert gain(y, z, x) > 3
    assert (y - x)[:, :side, :side].abs().mean() < 0.01


def test_a_kernel_for_each_channel():
    x, kernels = photo(64, 64, colour=True), torch.zeros(3, 9, 9)
    kernels[0, 4], kernels[1, :, 4], kernels[2, 4, 4] = 1 / 3, 1 / 3, 1
    z = x + torch.stack([Blur(k)(n) for k, n in zip(kernels, noisy(0 * x), strict=True)])
    y = BM3D(0.1, correlation=kernels)(z)
    assert gain(y, BM3D(0.1)(z), x) > 2
    with pytest.raises(ValueError, match="for 3 channels, and x has 2"):
        BM3D(0.1, correlation=kernels)(z[:2])


def test_correlated_noise_in_a_volume():
    x, kernel = photo(16, 64, 64), torch.ones(3, 2, 1) / 6**0.5
    z = x + torch.conv3d(noisy(torch.zeros(1, 18, 65, 64)), kernel[None, None])
    y = BM4D(0.1, correlation=kernel)(z)
    assert gain(y, BM4D(0.1)(z), x) > 2
    assert gain(BM4D()(z), y, x) > -0.5
    assert_alike(BM4D(0.1, power_spectrum=torch.fft.fftn(kernel, (8, 8, 8)).abs() ** 2)(z), y)


def test_many_bands_and_a_spectrum_that_one_pixel_has():
    x = torch.einsum("kc,chw->khw", torch.rand(40, 3) / 2, photo(64, 64, colour=True))
    x[:, 30, 30] = torch.rand(40)
    z = noisy(x, 0.05)
    y = BM3D(0.05, color="pca")(z)
    assert gain(y, BM3D(0.05, color="joint")(z), x) > 4
    assert gain(BM3D(color="pca")(z), y, x) > -0.7
    assert (y - x)[:, 30, 30].std() < 0.08
    np.testing.assert_allclose(
        denoise(z.permute(1, 2, 0).numpy(), 0.05, channel_axis=2), y.permute(1, 2, 0), atol=1e-6
    )


def test_a_mask_does_not_cost_weak_components():
    spectra = torch.linalg.qr(torch.randn(24, 8))[0]
    parts = torch.stack([photo(64, 64)[0].roll(8 * i, 0).rot90(i) for i in range(8)])
    x = torch.einsum("ck,khw->chw", spectra, parts * 0.5)
    z, model = noisy(x, 0.05), BM3D(0.05, color="pca")
    y = model(torch.nn.functional.pad(z, (0, 576)), mask=torch.arange(640) < 64)[..., :64]
    assert (y - x).std() < 1.15 * (model(z) - x).std()


def test_jasper():
    x = torch.tensor(np.load(data_folder("volumes") / "jasper.npz")["volume"].astype("f4"))
    z = protocol.add_gaussian(x / x.max(), 25.5, 0)
    assert protocol.score(BM3D(0.1, color="pca")(z), x / x.max()) >= 38.2


def test_numpy_takes_maps_and_masks_with_or_without_the_channel_axis():
    z, sigma = noisy(photo(24, 30, colour=True)), 0.05 + 0.1 * torch.rand(24, 30)
    valid, array = torch.rand(z.shape) > 0.1, z.permute(1, 2, 0).numpy()
    result = denoise(array, sigma.numpy(), mask=valid.permute(1, 2, 0).numpy(), channel_axis=-1)
    np.testing.assert_allclose(result, BM3D()(z, sigma, mask=valid).permute(1, 2, 0), atol=1e-6)


def test_a_pilot_in_other_units_warns():
    z = noisy(photo(20, 20))
    with pytest.warns(UserWarning, match="ranges of x and the pilot differ"):
        BM3D(0.1)(z, pilot=(photo(20, 20) * 255).byte())


def test_the_lags_of_coarse_noise_do_not_depend_on_the_threads():
    z, found = blotchy(photo(128, 128))[0], []
    for count in (1, 2, 5):
        with threads(count):
            found.append(estimate_noise(z).lags)
    assert all(torch.equal(lags, found[0]) for lags in found)
