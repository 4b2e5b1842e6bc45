"""Rician noise as scanners make it: from many coils, uneven, and correlated."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import gain, head, magnitudes, photo

from torchbm3d import BM3D, BM4D, estimate_noise
from torchbm3d.noise import HotPixels, Rician
from torchbm3d.tensors import chi

X = head()
BUMP = (-(torch.linspace(-1, 1, 160) ** 2) / 0.4).exp()
# Three times as strong in the middle, as parallel imaging leaves it.
MAP = 0.03 * (1 + 2 * BUMP * BUMP[:, None])
# The quarter of k-space that a scanner filled, if it doubles the matrix with zeros.
KEPT = torch.outer(*[(torch.fft.fftfreq(160).abs() < 0.25).float()] * 2)


def zero_filled(noise):
    return torch.fft.ifft2(torch.fft.fft2(noise) * KEPT).real / KEPT.mean().sqrt()


@pytest.mark.parametrize("coils", [1, 8, 64])
@pytest.mark.parametrize("signal", [1.0, 4.0, 12.0])
def test_the_tables_against_scipy(coils, signal):
    squares = stats.ncx2(2 * coils, signal**2)
    mean = torch.tensor(squares.expect(np.sqrt))
    stable = squares.expect(lambda z: np.sqrt(max(z - coils + chi.SHIFT, 0)))
    assert chi.signal(mean, coils, False) == pytest.approx(signal, abs=0.01)
    assert chi.signal(torch.tensor(stable), coils, True) == pytest.approx(signal, abs=0.01)
    assert chi.variance(mean, coils) == pytest.approx(squares.mean() - float(mean) ** 2, abs=0.002)
    assert chi.floor(coils) == pytest.approx(stats.chi(2 * coils).mean())


@pytest.mark.parametrize(("coils", "sigma"), [(4, 0.06), (8, 0.04), (32, 0.02)])
def test_coils(coils, sigma):
    z, model = magnitudes(X, sigma, coils), Rician(BM3D(), coils=coils)
    y = model(z)
    assert model.estimate_sigma(z) == pytest.approx(sigma, rel=0.02)
    assert gain(y, Rician(BM3D())(z), X) > 8
    assert gain(y, model(z, sigma), X) > -0.2
    assert y[X > 0].mean() == pytest.approx(float(X[X > 0].mean()), rel=0.01)


@pytest.mark.parametrize("depth", [None, 8])
def test_a_map_is_found(depth):
    x, model = (X, BM3D()) if depth is None else (X.repeat(depth, 1, 1), BM4D())
    z, model = magnitudes(x, MAP), Rician(model)
    told = model(z, MAP)
    assert gain(told, model(z, float(MAP.mean())), x) > 2
    assert gain(model(z), told, x) > -1


def test_a_spectrum_is_found():
    z = magnitudes(X, 0.06, shape=zero_filled)
    told = Rician(BM3D(0.06, power_spectrum=KEPT))(z)
    assert gain(told, Rician(BM3D(0.06))(z), X) > 1
    assert gain(Rician(BM3D())(z), told, X) > -0.3
    assert gain(Rician(HotPixels(BM3D()))(z), told, X) > -0.3


def test_a_noise_of_the_magnitudes_leaves_no_bias():
    z = magnitudes(X, 0.06)
    y = Rician(BM3D())(z, estimate_noise(z))
    assert gain(y, Rician(BM3D(0.06))(z), X) > -0.5
    assert y[X == 0].mean() < 0.25 * z[X == 0].mean()


@pytest.mark.parametrize("sigma", [0.01, 0.1])
def test_texture_is_no_map_and_dim_tissue_no_background(sigma):
    x = photo(192, 192) * 0.9 + sigma
    z = magnitudes(x, sigma)
    assert gain(Rician(BM3D())(z), Rician(BM3D(sigma))(z), x) > -0.2


@pytest.mark.parametrize("coils", [0, -1, 2.5, True, None, 10**6])
def test_impossible_coils(coils):
    with pytest.raises(ValueError, match="coils must be a whole number"):
        Rician(BM3D(), coils=coils)
