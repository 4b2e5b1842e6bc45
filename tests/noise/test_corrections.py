"""Hot pixels, clipping and stripes."""

import itertools

import numpy as np
import pytest
import torch
from support import assert_alike, data_folder, gain, magnitudes, noisy, photo

from torchbm3d import BM3D, BM4D
from torchbm3d.evaluation.protocol import score
from torchbm3d.noise import Bayer, Clipped, HotPixels, PoissonGaussian, Rician, Stripes

KINDS = [HotPixels, Clipped, Stripes]
X = photo(160, 160)
ROW, COLUMN = torch.meshgrid(*[torch.arange(160.0)] * 2, indexing="ij")


def hot(z, share=0.003, least=0.2, most=0.6):
    return z + (torch.rand(z.shape) < share) * (least + (most - least) * torch.rand(z.shape))


def stars(width):
    places = 10 + 20 * torch.cartesian_prod(*[torch.arange(8.0)] * 2) + torch.rand(64, 2)
    distances = torch.hypot(ROW - places[:, :1, None], COLUMN - places[:, 1:, None])
    return 0.1 + (torch.rand(64, 1, 1) * (-((distances / width) ** 2) / 2).exp()).sum(0, True) * 0.8


@pytest.mark.parametrize(
    ("name", "model", "least"),
    [
        ("parallel_mri", Rician(BM3D()), 32.8),
        ("zero_filled_mri", Rician(BM3D()), 29.0),
        ("coil_mri", Rician(BM3D(), coils=8), 33.1),
        ("hot_pixels", HotPixels(BM3D()), 39.5),
        ("clipped_black", Clipped(BM3D()), 34.7),
        ("row_banding", Stripes(BM3D()), 35.8),
    ],
)
def test_the_benchmark_cases(name, model, least):
    case = np.load(data_folder("cases") / f"{name}.npz")
    assert score(model(torch.tensor(case["noisy"])), torch.tensor(case["clean"])) >= least


@pytest.mark.parametrize(("least", "most"), [(0.2, 0.6), (-0.6, -0.2), (10, 1e6)])
def test_hot_pixels_by_any_amount(least, most):
    z = noisy(X, 0.02)
    spoiled = hot(z, 0.003, least, most)
    spoiled[0, 0, 0] = spoiled[0, 150, 150] = spoiled[0, 150, 151] = most + least
    y = HotPixels(BM3D())(spoiled)
    assert gain(y, BM3D()(z), X) > -2  # a few small ones hide in the picture's edges
    assert (y - X).abs().max() < 0.7
    assert (y - X)[0, [0, 150, 150], [0, 150, 151]].abs().max() < 0.3


def test_one_hot_pixel_without_any_noise():
    x = torch.full((40, 40), 0.5)
    assert torch.equal(HotPixels(BM3D())(x.index_put((torch.tensor(9),) * 2, x[0, 0] * 2)), x)


@pytest.mark.parametrize("width", [0.6, 1.0])
def test_stars_stay_among_hot_pixels(width):
    x = stars(width)
    z, lit = noisy(x, 0.01), x > 0.15
    y = HotPixels(BM3D(0))(torch.where(x < 0.101, hot(z), z))
    assert (y == z)[lit].float().mean() > 0.99
    assert ((y - x).abs() > 0.15).sum() <= 2


def test_a_sky_of_stars_of_one_pixel_stays():
    z = noisy(stars(0.33), 0.005)
    assert torch.equal(HotPixels(BM3D(0))(z), z)


def test_a_hot_pixel_that_is_in_every_frame():
    x = photo(6, 64, 64)
    z = noisy(x, 0.02)
    assert gain(HotPixels(BM4D())(z + hot(torch.zeros(64, 64))), BM4D()(z), x) > -1


@pytest.mark.parametrize("sigma", [0.04, 0.08])
@pytest.mark.parametrize("white", [False, True])
def test_clipped_noise_leaves_no_bias(sigma, white):
    x = 1 - X**2 if white else X**2
    z, near = (noisy(x, sigma).clamp(0, 1) * 255).round(), sigma / 2 > X**2
    y, bare = Clipped(BM3D())(z) / 255, BM3D()(z) / 255
    assert abs((y - x)[near].mean()) < 1.5 / 255 < abs((bare - x)[near].mean())
    assert gain(y, bare, x) > 0.2
    assert (
        gain(
            Clipped(BM3D(255 * sigma, sigma_units="data"))(z) / 255, BM3D(sigma)(noisy(x, sigma)), x
        )
        > -0.4
    )
    assert torch.equal(Clipped(BM3D(), 0, 255)(z) / 255, y)


@pytest.mark.parametrize("shape", [(160, 1), (160,)])
@pytest.mark.parametrize("strength", [0.02, 0.06])
def test_stripes(shape, strength):
    z = noisy(X, 0.025) + strength * torch.randn(shape)
    y, axis = Stripes(BM3D())(z), -len(shape)
    assert gain(y, BM3D()(z), X) > 1.5
    assert torch.equal(Stripes(BM3D(), axis)(z), y)
    assert torch.equal(Stripes(BM3D(), axis + 2)(z), y)
    assert torch.equal(Stripes(BM3D(), -3 - axis)(z), BM3D()(z))


@pytest.mark.parametrize("pattern", [ROW < 70, ROW % 8 < 2, ROW % 4 < 2, COLUMN % 6 < 1, ROW == 80])
def test_a_horizon_and_a_fence_stay_among_stripes(pattern):
    x = 0.2 + 0.3 * X + 0.3 * pattern
    z, model = noisy(x, 0.02), Stripes(BM3D(0))
    assert torch.equal(model(z), z)
    z = z + 0.02 * torch.randn(160, 1) * (ROW != 80)
    y = model(z) - 0.3 * X
    assert y[0, pattern].mean() - y[0, ~pattern].mean() == pytest.approx(0.3, abs=0.03)
    assert gain(model(z), z, x) > 0.8


def test_stripes_leave_a_blank_background():
    z = (noisy(X + 0.2, 0.02) + 0.03 * torch.randn(160, 1)) * (COLUMN > 90)
    y = Stripes(BM3D(0))(z)
    assert not y[..., :90].any()
    assert gain(y, z, (X + 0.2) * (COLUMN > 90)) > 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("content", ["faint", "strong", "photons", "few photons", "stars", "blank"])
def test_no_harm_without_the_fault(kind, content):
    x = {"stars": stars(0.7), "blank": X * (COLUMN > 50)}.get(content, X)
    z = {
        "faint": noisy(x, 0.005),
        "strong": noisy(x, 0.1),
        "photons": torch.poisson(4 * x) / 4,
        "few photons": torch.poisson(x / 20) * 20,
    }.get(content, noisy(x, 0.01) * (x > 0))
    model = BM3D(check_finite=False)
    assert gain(kind(model)(z), model(z), x) > -0.1


@pytest.mark.parametrize("order", itertools.permutations(KINDS))
def test_all_three_in_any_order(order):
    x, model = 0.7 * X**2, BM3D()
    z = hot((noisy(x, 0.04) + 0.03 * torch.randn(160, 1)).clamp_min(0), least=0.5, most=1)
    for kind in order:
        model = kind(model)
    assert gain(model(z), BM3D()(z), x) > 3


@pytest.mark.parametrize("outside", [False, True])
def test_hot_pixels_with_the_other_noise_models(outside):
    mosaic = X * torch.tensor([[0.5, 1], [1, 0.3]]).repeat(80, 80)
    cases = [(PoissonGaussian, X, torch.poisson(300 * X) / 300), (Rician, X, magnitudes(X, 0.03))]
    for other, x, z in [*cases, (Bayer, mosaic, noisy(mosaic, 0.02))]:
        model = HotPixels(other(BM3D())) if outside else other(HotPixels(BM3D()))
        spoiled = hot(z, least=0.6, most=1)
        y = model(spoiled)
        assert gain(y, other(BM3D())(z), x) > -2.5
        assert gain(y, other(BM3D())(spoiled), x) > 3


def test_stripes_around_a_mosaic_keep_its_colours():
    z = noisy(X * torch.tensor([[0.5, 1], [1, 0.3]]).repeat(80, 80), 0.02)
    assert torch.equal(Stripes(Bayer(BM3D()))(z), Bayer(BM3D())(z))


@pytest.mark.parametrize("kind", KINDS)
def test_the_sigma_reaches_the_model_in_its_units(kind):
    dim = (noisy(X, 0.1) * 10 + 5).round().byte()  # all below the sigma
    wide = (noisy(X, 0.1) * 30000 + 15000).to(torch.uint16)
    for model, z in [(BM3D(25), dim), (BM3D(12, sigma_units="8bit"), wide), (BM3D(25), noisy(X))]:
        assert torch.equal(kind(model)(z), model(z))
    z, model = magnitudes(X + 0.5, 0.1), BM3D(20)
    assert torch.equal(kind(Rician(model))(z), Rician(model)(z))
    assert torch.equal(Rician(kind(model))(z), Rician(model)(z))
    assert torch.equal(kind(model)(z, 0.05), model(z, 0.05))
    assert torch.equal(kind(lambda z: z.flip(-1))(z), z.flip(-1))


@pytest.mark.parametrize("kind", KINDS)
def test_a_mask_and_a_gradient_with_the_fault(kind):
    z = noisy(X**2, 0.04).double()
    z = {HotPixels: hot(z), Clipped: z.clamp_min(0), Stripes: z + 0.03 * torch.randn(160, 1)}[kind]
    valid, model = (ROW - 80).hypot(COLUMN - 80) > 20, kind(BM3D(0.04, backend="torch"))
    y = model(z.masked_fill(~valid, torch.nan), mask=valid)
    assert torch.equal(y.nan_to_num(9), model(z.masked_fill(~valid, 9), mask=valid))
    assert gain(y[0, valid], BM3D(0.04)(z)[0, valid], X[0, valid] ** 2) > 0.2
    z.requires_grad_()
    (gradient,) = torch.autograd.grad(model(z).mean(), z)
    assert gradient.sum() == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_a_compiled_program_makes_the_same_corrections():
    z = hot((noisy(X**2, 0.04) + 0.03 * torch.randn(160, 1)).clamp_min(0))
    model = HotPixels(Clipped(Stripes(BM3D(0.04)), low=0))
    assert_alike(torch.compile(model, backend="aot_eager", fullgraph=True)(z), model(z), 0.1)


@pytest.mark.parametrize("kind", [*KINDS, Rician])
@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (3, 3), (17, 40), (0, 1, 20, 20)])
def test_any_size(kind, shape):
    y = kind(BM3D())(torch.rand(shape))
    assert y.shape == shape
    assert y.isfinite().all()


@pytest.mark.parametrize("kind", [*KINDS, Rician])
def test_a_map_of_another_shape_is_refused_before_any_work(kind):
    model = kind(lambda *_: pytest.fail("it began to denoise"))
    with pytest.raises(ValueError, match="broadcast to"):
        model(X, torch.ones(7, 9))


def test_impossible_arguments():
    for low, high in [(1, 0), (1, 1), (np.nan, None), (None, -np.inf)]:
        with pytest.raises(ValueError, match="low must be below high"):
            Clipped(BM3D(), low, high)
    with pytest.raises(ValueError, match="not clipped at 0 and 1;"):
        Clipped(BM3D(), 0, 1)(255 * X)
    for model, axis in [(BM3D(), 2), (BM3D(), "rows"), (BM4D(), 0)]:
        with pytest.raises(ValueError, match="axis must be"):
            Stripes(model, axis)
