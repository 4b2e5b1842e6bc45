import pytest
import torch
from support import gain, noisy, photo

from torchbm3d import BM3D, BM4D
from torchbm3d.baselines import classical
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


@pytest.mark.parametrize("known", [{}, {"gain": 3.0}, {"gain": 3.0, "read_sigma": 2.0}], ids=str)
def test_poisson_gaussian_at_ten_photons(known):
    x = photo(200, 200)
    z = 3 * torch.poisson(10 * x) + 2 * torch.randn_like(x) + 100
    model = PoissonGaussian(BM3D(25, sigma_units="8bit"), offset=100, **known)
    y = (model(z) - 100) / 30
    assert model.fit(z).gain == pytest.approx(3, rel=0.1)
    assert y.mean() == pytest.approx(float(x.mean()), rel=0.01)
    assert y[x < 0.15].mean() == pytest.approx(float(x[x < 0.15].mean()), rel=0.1)
    assert gain(y, (z - 100) / 30, x) > 9


def test_an_unknown_offset_is_found():
    z = (5 * torch.poisson(40 * photo(200, 200)) + 1000).to(torch.uint16)
    camera = PoissonGaussian(BM3D()).fit(z)
    assert camera.gain == pytest.approx(5, rel=0.1)
    assert camera.offset == pytest.approx(1000, abs=5)


@pytest.mark.parametrize("sigma", [0.09, None])
def test_rician_bias_is_removed(sigma):
    x = photo(12, 40, 40) * 0.5 + 0.4
    x[..., :20] = 0
    z = (x + 0.09 * torch.complex(torch.randn_like(x), torch.randn_like(x))).abs()
    y = Rician(BM4D(sigma))(z)
    assert gain(y, BM4D(0.09)(z), x) > 4
    assert y[..., :16].mean() < 0.2 * z[..., :16].mean()
    assert y[..., 22:].mean() == pytest.approx(float(x[..., 22:].mean()), rel=0.01)


@pytest.mark.parametrize(
    ("amount", "size", "weight"), [(0.02, 3, 0.45), (0.1, 3, 0.53), (0.5, 7, 0.9)]
)
def test_impulses_are_removed_better_than_by_classical_filters(amount, size, weight):
    x = photo(80, 80)
    z = add_impulses(x, amount, 0)
    y = Impulse(BM3D())(z)
    assert gain(y, classical.median(z, size), x) > 2
    assert gain(y, classical.l1_tv(z, weight), x) > 2
    assert gain(classical.l1_tv(z, weight), z, x) > 5


def test_impulse_keeps_regions_that_are_really_white():
    x = photo(48, 48)
    x[:, 8:40, 8:40] = 1
    y = Impulse(BM3D(0))((add_impulses(x, 0.1, 0) * 255).round().byte())
    assert y[:, 12:36, 12:36].min() >= 250


def test_rician_tissue_with_its_background_masked_to_zero():
    tissue = torch.hypot(*torch.meshgrid(*[torch.arange(-48.0, 48)] * 2, indexing="ij")) < 40
    z = (100 + 40 * torch.complex(*torch.randn(2, 96, 96))).abs() * tissue
    model = Rician(BM3D())
    for mask in (None, tissue):
        assert model.estimate_sigma(z, mask=mask) == pytest.approx(40, rel=0.06)
        assert model(z, mask=mask)[tissue].mean() == pytest.approx(100, abs=3)


@pytest.mark.parametrize("looks", [4.4, None])
def test_speckle(looks):
    x = photo(128, 128) + 0.02
    z, model = x * torch.distributions.Gamma(4.4, 4.4).sample(x.shape), Speckle(BM3D(), looks)
    y = model(z)
    assert gain(y, z, x) > 9.5
    assert gain(y, BM3D(float((z - x).std()))(z), x) > 2
    assert y.mean() == pytest.approx(float(x.mean()), rel=0.01)
    assert model.estimate_looks(z) == pytest.approx(4.4, rel=0.12)
    with pytest.raises(ValueError, match="not negative"):
        model(z - 0.5)


def test_a_raw_mosaic_of_an_odd_size():
    red, x, blue = photo(161, 159, colour=True)
    x[::2, ::2], x[1::2, 1::2] = red[::2, ::2], blue[1::2, 1::2]
    z = (8 * torch.poisson(500 * x) + 512 + 6 * torch.randn_like(x)).round().to(torch.uint16)
    model = Bayer(PoissonGaussian(BM3D(), offset=512))
    y = model(z)
    assert model.fit(z).gain == pytest.approx(8, rel=0.1)
    assert gain(*((v.float() - 512) / 4000 for v in (y, z)), x) > 4
    assert model.denoiser.denoiser.color == "auto"
    assert torch.equal(Bayer(BM3D())(z, torch.zeros(z.shape)), z)
    with pytest.raises(ValueError, match="one channel"):
        model(torch.rand(3, 8, 8))


@pytest.mark.parametrize(
    "kind", [PoissonGaussian, Rician, Impulse, Speckle, Bayer, HotPixels, Clipped, Stripes]
)
def test_wrappers_share_the_models_manners(kind):
    model, z = kind(BM3D()), noisy(photo(24, 24)).abs()
    batch = torch.stack([z, z.flip(-1) / 2]).requires_grad_()
    y = model(batch)
    torch.testing.assert_close(y[0], model(z), atol=5e-3, rtol=0)
    assert torch.autograd.grad(y.sum(), batch)[0].isfinite().all()
    assert model(z.half()).dtype == torch.float16
    for value in (0.0, 0.5):
        torch.testing.assert_close(model(torch.full_like(z, value)), torch.full_like(z, value))
    with pytest.raises(ValueError, match="NaN"):
        model(z * torch.nan)
    valid = torch.rand(z.shape) > 0.03
    y = model(z.masked_fill(~valid, torch.nan), mask=valid)
    assert torch.equal(y.isnan(), ~valid)
    assert (y - model(z))[valid].abs().mean() < 0.02
    if kind is not Bayer:
        with pytest.raises(TypeError, match="real data"):
            model(z + 0j)
    with pytest.raises(TypeError, match="a denoiser such as"):
        kind(BM3D)
