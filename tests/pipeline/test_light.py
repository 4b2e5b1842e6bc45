"""No light is lost: a blind call and PoissonGaussian keep the mean, in all and in each area."""

import pytest
import torch
import torch.nn.functional as F
from support import PROFILES, data_folder, gain, photo

from torchbm3d import BM3D, BM4D, NoiseWarning, estimate_noise
from torchbm3d.evaluation.protocol import load_pair, score
from torchbm3d.noise import PoissonGaussian
from torchbm3d.tensors import light

pytestmark = pytest.mark.filterwarnings("ignore::torchbm3d.NoiseWarning")


def multiplied(x):
    """Photons through a multiplier, whose pulses vary, and last into the next pixel."""
    pulses = torch.poisson(x) * torch.empty_like(x).exponential_()
    return 0.75 * pulses + 0.25 * pulses.roll(1, -1)


NOISES = {
    "photons": torch.poisson,
    "multiplied": multiplied,
    "read": lambda x: torch.poisson(x) + 0.5 * torch.randn_like(x),
    "clipped": lambda x: (x + (x + 0.3).sqrt() * torch.randn_like(x)).clamp_min(0),
    "speckle": lambda x: x * torch.empty_like(x).exponential_(),
}


def scenes(*shape):
    """In photons: flat, a photograph, and a dim half beside a bright one."""
    least, x = 0.2 + 0.8 * torch.rand(3) ** 3, photo(*shape)
    halves = torch.where(torch.arange(shape[-1]) < shape[-1] // 2, least[2], 30.0)
    return torch.stack([least[0].expand_as(x), least[1] * x / x.mean(), halves.expand_as(x)])


def assert_keeps_light(model, seed, shape):
    torch.manual_seed(seed)
    for name, noise in NOISES.items():
        z = 10 * noise(x := scenes(*shape))
        lost = model(z) - z
        assert (lost.flatten(1).mean(1).abs() < 1e-3 * z.flatten(1).mean(1)).all(), name
        variance = torch.stack([10 * noise(x) for _ in range(8)]).var(0)
        # Any filter blurs an edge a little, so the noise just beyond an area counts too.
        variance = F.avg_pool2d(variance.flatten(0, -3), 36, 32, 2, count_include_pad=False)
        errors = F.avg_pool2d(lost.flatten(0, -3), 32) / (variance.sqrt() / 32)
        assert errors.abs().max() < 4, name


@pytest.mark.parametrize("model", [BM3D(), PoissonGaussian(BM3D())], ids=["blind", "fitted"])
@pytest.mark.parametrize("shape", [(32, 32), (96, 128)], ids=str)
def test_the_default_keeps_the_light(model, shape):
    assert_keeps_light(model, 0, shape)


@pytest.mark.slow
@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize(("kind", "profile"), PROFILES)
def test_every_profile_keeps_the_light(kind, profile, wrapped):
    model, seed = kind(profile=profile), 1 + PROFILES.index((kind, profile))
    shape = (8, 32, 64) if kind is BM4D else (64, 192)
    assert_keeps_light(PoissonGaussian(model) if wrapped else model, seed, shape)


def test_colours_masks_and_an_estimate_that_is_passed_keep_it_too():
    z = torch.poisson(photo(96, 96, colour=True) * torch.tensor([0.5, 1, 4]).view(3, 1, 1))
    for y in (BM3D()(z), BM3D(color="pca")(z), BM3D()(z, 1.5 * estimate_noise(z))):
        torch.testing.assert_close(y.mean((1, 2)), z.mean((1, 2)))
    z, valid = torch.poisson(torch.full((96, 96), 0.2)), torch.rand(96, 96) > 0.2
    valid[:40, :50] = False
    for model in (BM3D(), PoissonGaussian(BM3D())):
        y = model(z.masked_fill(~valid, 100), mask=valid)
        assert y[valid].mean() == pytest.approx(float(z[valid].mean()), rel=0.02)


@pytest.mark.parametrize("shape", [(1, 1), (5, 200), (65, 129), (3, 17, 40)], ids=str)
def test_any_result_gets_the_sum_back_and_no_further_than_stated(shape):
    x, y = torch.rand(2, 3, *shape).double(), torch.randn(2, 3, *shape).double()
    kept = light.with_light_of(x, y, 24, (7,) * len(shape))
    torch.testing.assert_close(kept.flatten(2).sum(2), x.flatten(2).sum(2))
    assert torch.equal(light.with_light_of(x, x, 24), x)
    x[..., 0] += 1
    changed = (light.with_light_of(x, y, 24, (7,) * len(shape)) != kept).nonzero()[:, -1]
    assert changed.max() <= light.reach(24)


def test_data_that_is_mostly_zeros_is_fitted():
    z = 10 * multiplied(x := photo(128, 128) ** 2)
    assert (z == 0).float().mean() > 0.6
    model = PoissonGaussian(BM3D())
    y = model(z)
    assert model.fit(z).gain > 7
    assert y.min() >= 0
    assert gain(y / 10, BM3D()(z) / 10, x) > -0.3


def test_a_function_and_a_model_with_a_correlation_are_told_a_sigma_of_1():
    z, told = multiplied(photo(64, 64)), []
    PoissonGaussian(lambda x, sigma: told.append(sigma) or x)(z)
    assert told == [1.0]
    y = PoissonGaussian(BM3D(correlation=torch.ones(1, 2), backend="torch", wiener=False))(z)
    assert y.std() < z.std() / 2


@pytest.mark.parametrize("side", [32, 128])
def test_the_gain_of_a_few_photons_is_found(side):
    x = torch.tensor([0.03, 0.1, 0.5]).view(3, 1, 1, 1).repeat(1, 1, side, side)
    x[2, :, side // 2 :] = 0
    camera = PoissonGaussian(BM3D()).fit(10 * torch.poisson(x))
    torch.testing.assert_close(camera.gain, torch.full((3,), 10.0), rtol=0.2, atol=0)
    assert not camera.read_sigma.any()


def test_too_few_photons_to_fit_get_a_warning():
    z = torch.zeros(128, 128)
    z[[20, 50, 100], [70, 10, 90]] = 1
    with pytest.warns(NoiseWarning):
        PoissonGaussian(BM3D())(z)


def test_read_noise_in_the_dark_leaves_no_spots():
    x = F.pad(torch.full((20, 20), 20.0), (100, 40, 100, 40))
    assert PoissonGaussian(BM3D())(torch.poisson(x) + torch.randn_like(x))[:80].abs().max() < 0.6


@pytest.mark.slow
def test_a_real_micrograph_that_is_mostly_zeros():
    pair = load_pair(data_folder("real") / "hagen" / "noisy" / "mito-confocal.png")
    assert score(PoissonGaussian(BM3D())(pair.noisy), pair.clean) > 23.8


@pytest.mark.parametrize("model", [BM3D(), PoissonGaussian(BM3D())], ids=["blind", "fitted"])
def test_light_that_is_lost_to_rounding_gets_a_warning(model):
    counts = torch.poisson(torch.full((64, 64), 0.2)).to(torch.uint8)
    with pytest.warns(UserWarning, match=r"changes its mean by \d+%; pass floats"):
        model(counts)
    assert model(counts * 40).float().mean() == pytest.approx(
        40 * float(counts.float().mean()), rel=0.02
    )
