"""The models, unwrapped, inside deepinv and torchvision."""

import pytest
import torch
from support import gain, noisy, photo
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchbm3d import BM3D, GBM3D, GaussianThresholdBM3D
from torchbm3d.solvers import pnp_admm

each_model = pytest.mark.parametrize("kind", [BM3D, GBM3D, GaussianThresholdBM3D])


@each_model
@pytest.mark.parametrize("algorithm", ["admm", "red", "dpir"])
def test_deepinv_solvers(kind, algorithm):
    import deepinv as dinv  # here, since every worker would wait for it at collection

    x, optim = photo(48, 48)[None], dinv.optim
    physics = dinv.physics.BlurFFT((1, 48, 48), filter=torch.ones(1, 1, 3, 3) / 9)
    y = noisy(physics.A(x), 0.03)
    if algorithm == "admm":
        solver = optim.ADMM(
            optim.L2(), optim.PnP(kind()), stepsize=4.0, sigma_denoiser=0.06, max_iter=6
        )
    elif algorithm == "red":
        solver = optim.GD(
            optim.L2(), optim.RED(kind()), lambda_reg=0.3, sigma_denoiser=0.04, max_iter=12
        )
    else:
        solver = optim.DPIR(0.03, denoiser=kind())
    assert gain(solver(y, physics), y, x) > 2


@pytest.mark.parametrize("normalize", [False, True])
def test_ct_needs_no_start(normalize):
    from deepinv.physics import Tomography

    x, levels = torch.zeros(1, 1, 32, 32), []
    x[..., 10:14, 18:22] = 1
    scanner = Tomography(angles=24, img_width=32, normalize=normalize)
    y = scanner.A(x)
    pnp_admm(y, scanner, lambda v, s: levels.append(float(s)) or v, noise_sigma=0, iterations=2)
    assert levels[0] == pytest.approx(0.16, rel=0.2)


@each_model
def test_deepinv_complex_wrapper(kind):
    import deepinv as dinv

    x = photo(40, 40)[None]
    z = torch.complex(*noisy(torch.stack([x, 1 - x])))
    y = dinv.models.ComplexDenoiserWrapper(kind())(z, 0.1)
    assert min(gain(y.real, z.real, x), gain(y.imag, z.imag, 1 - x)) > 5


@each_model
def test_torchvision_pipeline(kind):
    x = photo(40, 40, colour=True)
    z = tv_tensors.Image((noisy(x).clamp(0, 1) * 255).round().byte())
    for steps in (
        [kind(25), v2.ToDtype(torch.float32, scale=True)],
        [v2.ToDtype(torch.float32, scale=True), kind(25)],
    ):
        assert gain(v2.Compose([v2.ToImage(), *steps])(z), z / 255, x) > 5
