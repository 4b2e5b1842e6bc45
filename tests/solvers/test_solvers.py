import functools
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
import torch.nn.functional as F
from support import data_folder, gain, noisy, photo
from torch._subclasses.fake_tensor import FakeTensorMode

from torchbm3d import BM3D
from torchbm3d.evaluation import protocol
from torchbm3d.solvers import Blur, Downsample, Inpainting, MaskedFourier, pnp_admm, red

SOLVERS = pytest.mark.parametrize(
    "solve",
    [pnp_admm, red, functools.partial(red, form="gradient")],
    ids=["admm", "red", "gradient"],
)
NAMES = pytest.mark.parametrize("name", ["blur", "downsample", "inpainting", "fourier"])
BELL = torch.exp(-(torch.arange(-6.0, 7) ** 2) / (2 * 1.6**2))
GAUSSIAN = torch.outer(BELL, BELL) / BELL.sum() ** 2


def operator(name, side):
    draw = torch.rand(side, side, generator=torch.Generator().manual_seed(2))
    if name == "fourier":
        frequency = torch.fft.fftfreq(side).abs()
        return MaskedFourier((draw < 0.3) | (frequency[:, None] + frequency < 0.1))
    kernel = draw[:4, :5] / draw[:4, :5].sum()
    return {
        "blur": Blur(kernel),
        "downsample": Downsample(2),
        "inpainting": Inpainting(draw < 0.4),
    }[name]


def smooth(x, sigma):
    return 0.5 * x + 0.25 * (x.roll(1, -1) + x.roll(-1, -1))


@NAMES
def test_adjoint_and_data_step(name):
    a = operator(name, 12)
    x = torch.randn(2, 3, 12, 12, dtype=torch.complex128 if name == "fourier" else torch.float64)
    y = torch.randn_like(a(x))
    torch.testing.assert_close((a(x).conj() * y).sum(), (x.conj() * a.adjoint(y)).sum())
    best = a.data_step(y, x, 0.3)
    assert (a.adjoint(a(best) - y) + 0.3 * (best - x)).abs().max() < 1e-10


def test_blur_convolves_and_downsample_averages():
    x, kernel = torch.rand(12, 9), torch.rand(3, 5)
    np.testing.assert_allclose(
        Blur(kernel)(x), scipy.ndimage.convolve(x, kernel, mode="wrap"), atol=1e-5
    )
    torch.testing.assert_close(Downsample(3)(x[None]), F.avg_pool2d(x[None], 3))


@NAMES
@SOLVERS
def test_the_defaults_reconstruct(name, solve):
    x, a = photo(64, 64), operator(name, 64)
    y = noisy(a(x), 0.01)
    assert gain(solve(y, a, BM3D(), noise_sigma=0.01).real, a.first_guess(y).real, x) > 0.5


@SOLVERS
def test_batches_gradients_and_any_operator(solve):
    a, levels = operator("blur", 16), torch.tensor([0.02, 0.05])
    y, weight = torch.rand(2, 1, 16, 16, requires_grad=True), torch.tensor(1.0, requires_grad=True)
    options = {"iterations": 4, "weight": weight, "start": y}
    batch = solve(y, a, smooth, noise_sigma=levels, **options)
    alone = solve(y[1], a, smooth, noise_sigma=0.05, **options | {"start": y[1]})
    torch.testing.assert_close(batch[1], alone)
    plain = solve(
        y, SimpleNamespace(forward=a, adjoint=a.adjoint), smooth, noise_sigma=levels, **options
    )
    torch.testing.assert_close(plain, batch, atol=2e-3, rtol=0)
    for result in (batch, plain):
        assert all(
            g.isfinite().all() and g.any()
            for g in torch.autograd.grad(result.square().sum(), (y, weight))
        )


def scaled(a, factor):
    return SimpleNamespace(forward=lambda x: a(x) * factor, adjoint=lambda y: a.adjoint(y) * factor)


@pytest.mark.slow
@NAMES
@SOLVERS
def test_the_units_do_not_matter(name, solve):
    a, x = operator(name, 24), photo(24, 24)
    y, run = noisy(a(x), 0.02), functools.partial(solve, denoiser=blend, iterations=4)
    expected = run(y, scaled(a, 1), noise_sigma=0.02)
    for gain_, unit in [(49, 1), (1e4, 1), (1e-8, 1), (1e8, 1e-8), (3, 1e-6)]:
        both = gain_ * unit
        found = run(y * both, scaled(a, gain_), noise_sigma=0.02 * both)
        torch.testing.assert_close(found / unit, expected, atol=2e-3, rtol=0)


def blend(x, sigma):
    """Smooths by how sigma compares with the image, so a wrong schedule shows."""
    return x + (smooth(x, sigma) - x) * (
        5 * sigma.view(-1, *[1] * (x.ndim - 1)) / x.abs().max()
    ).clamp_max(1)


@pytest.mark.parametrize("factor", [1e-5, 10, 49])
def test_a_scaled_kernel_deblurs_alike(factor):
    x = photo(64, 64)
    y = noisy(Blur(GAUSSIAN)(x), 0.01)
    one, other = (
        pnp_admm(y * f, Blur(GAUSSIAN * f), BM3D(), noise_sigma=0.01 * f) for f in (1, factor)
    )
    assert gain(one, y, x) > 2
    assert abs(gain(other, one, x)) < 0.05


@NAMES
def test_operators_of_unit_gain_keep_their_schedule(name):
    a, levels = operator(name, 24), []
    for each in (a, scaled(a, 1)):
        y = a(photo(24, 24))
        pnp_admm(y, each, lambda x, s: levels.append(float(s)) or x, noise_sigma=0.02, iterations=1)
    assert levels == [float(4 * torch.tensor(0.02))] * 2


def test_each_sample_has_its_own_gain():
    factors, x = torch.tensor([1.0, 30.0]).view(2, 1, 1, 1), photo(24, 24).expand(2, 1, 24, 24)
    a = Blur(GAUSSIAN * factors)
    y = pnp_admm(a(x), a, blend, noise_sigma=0.02 * factors.flatten(), iterations=4)
    torch.testing.assert_close(y[0], y[1], atol=1e-4, rtol=0)


def test_a_blur_with_an_unknown_boundary():
    kernel, scene = torch.rand(4, 5, dtype=torch.float64) / 10, torch.rand(2, 15, 18).double()
    a, y = Blur(kernel, boundary="unknown"), torch.rand(2, 12, 14).double()
    np.testing.assert_allclose(a(scene)[0], scipy.signal.convolve2d(scene[0], kernel, "valid"))
    torch.testing.assert_close(a(scene), a.frame(Blur(kernel)(scene)))
    torch.testing.assert_close((a(scene) * y).sum(), (scene * a.adjoint(y)).sum())
    best = a.data_step(y, scene, 0.1)
    assert (a.adjoint(a(best) - y) + 0.1 * (best - scene)).abs().max() < 1e-4
    seen = []
    for start in (None, y, scene):
        options = {"iterations": 2, "start": start, "callback": lambda _, x: seen.append(x.shape)}
        assert pnp_admm(y, a, smooth, noise_sigma=0.1, **options).shape == y.shape
    assert set(seen) == {y.shape}


@pytest.mark.slow
@SOLVERS
def test_a_photograph_whose_scene_does_not_wrap_round(solve):
    inner = np.s_[:, 10:74, 10:74]
    x, y = photo(84, 84)[inner], noisy(Blur(GAUSSIAN)(photo(84, 84))[inner], 0.01)
    assert gain(solve(y, Blur(GAUSSIAN, boundary="unknown"), BM3D(), noise_sigma=0.01), y, x) > 2


def test_a_kernel_from_a_picture_warns(recwarn):
    picture = (GAUSSIAN / GAUSSIAN.max() * 255).round()
    for kernel in (picture.byte().numpy(), picture, picture / 255, (picture * 0.8).round() / 255):
        with pytest.warns(UserWarning, match=f"sums to {int(kernel.sum())}"):
            Blur(kernel)
    for kernel in (picture / picture.sum(), 49 * GAUSSIAN, torch.tensor([[1, -1]])):
        Blur(kernel)
    assert not recwarn


@pytest.mark.slow
@NAMES
def test_the_solvers_stay_on_the_device(name):
    a = operator(name, 16)
    with FakeTensorMode(allow_non_fake_inputs=True):
        y = a(torch.empty(2, 1, 16, 16, device="cuda"))
        for solve in (pnp_admm, red):
            assert solve(y, a, smooth, noise_sigma=0.01, iterations=2).is_cuda


@SOLVERS
def test_schedule_callback_tolerance_and_progress(solve, capsys):
    y, a, levels, seen = photo(16, 16), operator("blur", 16), [], []

    def denoiser(x, sigma):
        levels.append(float(sigma))
        return smooth(x, sigma)

    solve(y, a, denoiser, noise_sigma=0, sigma=[0.2, 25.5], iterations=2, progress=True)
    assert levels == pytest.approx([0.2, 0.1])
    assert "2/2" in capsys.readouterr().err
    solve(
        y,
        a,
        smooth,
        noise_sigma=0.05,
        sigma=0.05,
        iterations=500,
        tolerance=1e-3,
        callback=lambda k, x: seen.append(k),
    )
    assert 1 < len(seen) < 500


def test_bad_arguments():
    y, a = photo(16, 16), operator("blur", 16)
    for call, error, cause in [
        (lambda: pnp_admm(y, abs, smooth, noise_sigma=0.1), TypeError, "adjoint"),
        (lambda: pnp_admm(y, a, smooth, noise_sigma=-1), ValueError, "negative"),
        (lambda: pnp_admm(y, a, smooth, noise_sigma=0.1, sigma=[0.1]), ValueError, "iterations=1"),
        (lambda: pnp_admm(y, a, smooth, noise_sigma=0.1, iterations=0), ValueError, "iterations"),
        (lambda: red(y, a, smooth, noise_sigma=0.1, form="admm"), ValueError, "form"),
        (lambda: Blur(torch.ones(20, 20))(y), ValueError, "larger than the image"),
        (lambda: Blur(GAUSSIAN, boundary="mirror"), ValueError, "boundary"),
        (lambda: Downsample(3)(y), ValueError, "does not divide"),
        (lambda: Inpainting(torch.ones(5, 5))(y), ValueError, "does not fit"),
    ]:
        with pytest.raises(error, match=cause):
            call()


@pytest.mark.slow
def test_deblurring_with_levins_kernel():
    blur = Blur(np.load(data_folder("inverse") / "levin09.npz")["k1"])
    images = list(map(protocol.load_clean, protocol.image_files(data_folder("set12"))[:3]))
    y = torch.stack([protocol.add_gaussian(blur(x), 2.55, i) for i, x in enumerate(images)])
    admm, fixed = (
        np.mean(list(map(protocol.score, solve(y, blur, BM3D(), noise_sigma=0.01), images)))
        for solve in (pnp_admm, red)
    )
    assert admm >= 33.4
    assert fixed >= admm - 0.6
