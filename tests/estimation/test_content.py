"""Content that looks like noise, noise that follows place, and repeated shots."""

import warnings

import pytest
import torch
from astropy.io import fits
from skimage import data
from support import barcode, blotchy, data_folder, gain, noisy, photo

from torchbm3d import BM3D, BM4D, NoiseWarning, estimate_noise
from torchbm3d.evaluation import protocol
from torchbm3d.noise import Bayer, HotPixels, Impulse, PoissonGaussian, Rician, Speckle
from torchbm3d.solvers import Blur

Y, X = torch.meshgrid(*[torch.arange(192.0)] * 2, indexing="ij")
doubts = pytest.mark.filterwarnings("ignore::torchbm3d.NoiseWarning")


def smooth(x):
    return Blur(torch.outer(*[torch.tensor([1.0, 4, 6, 4, 1])] * 2) / 256)(x)


def letters():
    glyphs = (torch.rand(20, 7, 5) < 0.45).float()
    page = torch.nn.functional.pad(glyphs, (0, 1, 0, 1))[torch.randint(20, (24, 32))]
    return 0.9 - 0.8 * page.transpose(1, 2).reshape(1, 192, 192)


def stars():
    points = torch.rand(1, 192, 192) ** -0.8 * (torch.rand(1, 192, 192) < 0.15)
    return (0.1 + 0.2 * smooth(points)).clamp_max(1)


CONTENT = {
    "letters": letters,
    "barcode": lambda: barcode(192, 192),
    "halftone": lambda: 0.1 + 0.8 * (photo(192, 192) > 0.5 + (X + Y).sin() * (X - Y).sin() / 2),
    "lattice": lambda: 0.5 + 0.1 * (X.cos() + (X / 2 + Y).cos() + (X / 2 - Y).cos())[None],
    "mosaic": lambda: photo(192, 192) * (0.4 + 0.3 * (X % 2 + Y % 2)),
    "stars": stars,
    "boxes": lambda: 0.5 + Blur(torch.ones(3, 3) / 30)(torch.randn(1, 192, 192)),
    "texture": lambda: 0.5 + 0.4 * smooth(torch.randn(1, 192, 192)),
}


def assert_content_is_kept(x):
    assert protocol.score(BM3D()(x), x.clamp(0, 1)) >= 40
    for sigma in (3, 10, 25):
        z = protocol.add_gaussian(x, sigma, 0)
        y = BM3D()(z)
        assert gain(y, BM3D(sigma / 255)(z), x) > -1.5
        assert gain(y, z, x) > -0.1


@doubts
@pytest.mark.parametrize("kind", CONTENT)
def test_fine_content_is_kept(kind):
    assert_content_is_kept(CONTENT[kind]())


@doubts
@pytest.mark.slow
def test_the_pictures_that_look_like_noise():
    files = sorted(data_folder("content").glob("*.png"))
    assert files
    for file in files:
        assert_content_is_kept(protocol.load_clean(file))


@pytest.mark.slow
def test_a_crowded_sky_keeps_its_stars():
    x = torch.tensor(fits.getdata(data_folder("content") / "2mass_k.fits").astype("f4"))[None]
    with pytest.warns(NoiseWarning):
        x, y = x - x.median(), BM3D()(x) - x.median()
    peaks = (torch.max_pool2d(x, 5, 1, 2) == x) & (x > 100)
    assert (y > 0.8 * x)[peaks].float().mean() > 0.9


@doubts
@pytest.mark.slow
def test_content_in_colour_and_in_a_volume():
    x = barcode(128, 128) * torch.tensor([1, 0.5, 0.2]).view(3, 1, 1)
    assert gain(BM3D()(noisy(x, 0.02)), BM3D(0.02)(noisy(x, 0.02)), x) > -1.5
    density = torch.randn(1, 30, 70, 70)
    for _ in range(3):
        density = torch.nn.functional.avg_pool3d(density, 3, 1)
    assert (BM4D()(density) - density).std() < 0.05 * density.std()


def test_one_warning_names_the_ways_out():
    z = noisy(torch.stack([CONTENT["texture"](), photo(192, 192), barcode(192, 192)]), 0.02)
    with pytest.warns(NoiseWarning, match="in 2 of 3 images.* a sigma.*repeats=True") as caught:
        y = BM3D()(z)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert torch.equal(BM3D(check_finite=False)(z), y)
        BM3D()(z[1])
        BM3D()(blotchy(photo(192, 192)))


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [Rician, Impulse, PoissonGaussian, Speckle, Bayer, HotPixels])
def test_wrappers_keep_content_and_warn(wrapper):
    x = 0.2 + 0.6 * (torch.rand(1, 192, 192) < 0.5)
    z = noisy(x, 0.01)
    with pytest.warns(NoiseWarning) as caught:
        assert gain(wrapper(BM3D())(z), z, x) > -0.5
    assert len(caught) == 1


def test_a_weave_beneath_coarse_noise_stays():
    weave = 0.04 * (0.9 * X + 0.2 * Y).cos() * (0.9 * Y - 0.2 * X).cos()
    x = smooth(smooth(photo(192, 192)))
    kept = BM3D()(blotchy(x + weave)) - BM3D()(blotchy(x))
    assert (kept * weave).sum() / weave.square().sum() > 0.5  # the steps alone keep a tenth


@pytest.mark.parametrize(
    "sigma",
    [0.02 + 0.06 * ((X / 96 - 1) ** 2 + (Y / 96 - 1) ** 2) / 2, 0.02 + 0.06 * (Y > 85)],
    ids=["smooth", "step"],
)
@pytest.mark.parametrize("colour", [False, True])
def test_noise_that_follows_place(sigma, colour):
    x = photo(192, 192, colour=colour)
    z = x + sigma * torch.randn_like(x)
    noise = estimate_noise(z)
    assert "varying with place" in str(noise)
    assert noise.sigma.mean() == pytest.approx(float(sigma.square().mean().sqrt()), rel=0.12)
    assert gain(BM3D()(z), BM3D(sigma)(z), x) > -0.6
    assert torch.equal(BM3D(strength=2)(z), BM3D()(z, 2 * noise))
    assert (BM3D(strength=0.3)(z) - z).std() < 0.5 * (BM3D()(z) - z).std()


@pytest.mark.slow
def test_noise_that_follows_time():
    x, sigma = photo(16, 96, 96), 0.02 + 0.06 * (torch.arange(16) > 6).view(16, 1, 1)
    z = x + sigma * torch.randn_like(x)
    assert gain(BM4D()(z), BM4D(sigma)(z), x) > -0.6


@pytest.mark.parametrize("name", ["camera", "grass", "gravel", "moon"])
@pytest.mark.parametrize("sigma", [0.02, 0.1])
def test_even_noise_stays_even(name, sigma):
    z = noisy(torch.tensor(getattr(data, name)()) / 255, sigma)
    assert "place" not in str(estimate_noise(z))


@pytest.mark.parametrize("kind", ["texture", "barcode", "white"])
@pytest.mark.parametrize("count", [2, 9])
def test_repeats_settle_any_texture(kind, count):
    x = torch.rand(1, 192, 192) if kind == "white" else CONTENT[kind]()
    flicker = 1 + 0.03 * torch.randn(count, 1, 1)
    shots = x * flicker + 0.04 * torch.randn(count, 192, 192)
    noise = estimate_noise(shots, repeats=True)
    assert noise.sigma.shape == (1, 1)
    assert noise.sigma == pytest.approx(0.04, rel=0.03)
    assert gain(BM3D(noise)(shots[0]), BM3D(0.04)(shots[0]), x * flicker[0]) > -0.3


def test_repeats_find_colour_spectrum_and_place():
    x = CONTENT["texture"]().expand(3, -1, -1)
    shots = x + 0.2 * smooth(torch.randn(2, 3, 192, 192))
    noise = estimate_noise(shots, repeats=True)
    assert str(noise).startswith("coarse noise")
    torch.testing.assert_close(noise.sigma[0], (shots - x).std((0, 2, 3)), rtol=0.1, atol=0)

    x, sigma = barcode(192, 192), 0.02 + 0.15 * (X > 100)
    shots = x + sigma * torch.randn(2, 192, 192)
    noise = estimate_noise(shots, repeats=True)
    assert gain(BM3D(noise)(shots[0]), BM3D(sigma)(shots[0]), x) > -0.3
    with pytest.raises(ValueError, match=r"varies over an image of \(192, 192\)"):
        BM3D(noise)(x[:, :100])


def test_repeats_of_volumes_small_shots_and_masked_ones():
    x = photo(8, 48, 48)
    for shots, dims in ((x[None].expand(2, -1, -1, -1, -1), None), (x.expand(3, -1, -1, -1), 3)):
        noise = estimate_noise(noisy(shots, 0.05), spatial_dims=dims, repeats=True)
        assert noise.sigma == pytest.approx(0.05, rel=0.05)
    small = noisy(torch.rand(12, 12).expand(40, 12, 12), 0.05)
    assert estimate_noise(small, repeats=True).sigma == pytest.approx(0.05, rel=0.1)
    shots = noisy(barcode(192, 192).expand(2, -1, -1), 0.05)
    shots[0, 30:90], shots[1, :, 7::13] = torch.nan, torch.inf
    noise = estimate_noise(shots, mask=shots.isfinite(), repeats=True)
    assert noise.sigma == pytest.approx(0.05, rel=0.08)


@pytest.mark.parametrize("shape", [(64, 64), (1, 64, 64), (1, 3, 64, 64), (0, 64, 64)])
def test_one_shot_is_no_repeat(shape):
    with pytest.raises(ValueError, match="two or more shots"):
        estimate_noise(torch.rand(shape), repeats=True)


@pytest.mark.parametrize("scene", [lambda: photo(192, 192), letters, CONTENT["barcode"]])
def test_different_scenes_are_no_repeats(scene):
    x = scene()
    with pytest.raises(ValueError, match="show different scenes"):
        estimate_noise(noisy(torch.cat([x, x.flip(1, 2)]), 0.03), repeats=True)
