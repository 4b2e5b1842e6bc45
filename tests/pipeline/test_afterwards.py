"""``refilter`` and ``sharpen``, the passes that follow the steps."""

import pickle

import dask.array as da
import pytest
import torch
from support import assert_alike, blotchy, gain, noisy, photo
from torch._subclasses.fake_tensor import FakeTensorMode

from torchbm3d import BM3D, BM4D
from torchbm3d.distributed import denoise_blocks
from torchbm3d.solvers import Blur
from torchbm3d.stages import AlphaRooting

BOTH = {"refilter": True, "sharpen": 1.3}
KINDS = pytest.mark.parametrize(("kind", "shape"), [(BM3D, (96, 96)), (BM4D, (20, 24, 24))])


def edges(x):
    return x.diff().abs().mean()


@KINDS
@pytest.mark.parametrize("wiener", [True, False])
def test_refiltering_finds_a_faint_grating(kind, shape, wiener):
    x = photo(*shape) + 0.03 * torch.cos(
        1.1 * torch.arange(shape[-1]) + 0.7 * torch.arange(shape[-2])[:, None]
    )
    z = noisy(x)
    assert gain(kind(0.1, refilter=True, wiener=wiener)(z), kind(0.1, wiener=wiener)(z), x) > 0.25


@pytest.mark.slow
def test_refiltering_knows_the_noise():
    x, kernel = photo(96, 96), torch.eye(9) / 3
    z = x + Blur(kernel)(noisy(0 * x))
    once, twice = (BM3D(0.1, correlation=kernel, refilter=again)(z) for again in (False, True))
    assert gain(twice, once, x) > 0.2
    ramp = torch.linspace(0.2, 1.5, 96)
    for z, sigma in [
        (noisy(x), 0.1),
        (blotchy(x), None),
        (x + ramp * noisy(0 * x), 0.1 * ramp[None]),
    ]:
        assert gain(BM3D(sigma, refilter=True)(z), BM3D(sigma)(z), x) > -0.1


def test_alpha_rooting_is_the_papers_formula():
    spectra = torch.randn(3, 4, 6)
    spectra[:, 0, 0] = 20
    rooted = spectra.sign() * 20 * (spectra.abs() / 20) ** (1 / 1.4)
    expected = torch.where(spectra.abs() > 0.5, rooted, spectra)
    torch.testing.assert_close(AlphaRooting(1.4, threshold=2)(spectra, 0.25)[0], expected)


@pytest.mark.slow
@KINDS
def test_sharpening_raises_edges_and_not_noise(kind, shape):
    x = photo(*shape)
    soft, plain, sharp = (kind(0.04, sharpen=alpha)(noisy(x, 0.04)) for alpha in (0.8, 1, 1.3))
    assert edges(soft) < 0.9 * edges(plain)
    assert edges(sharp) > 1.3 * edges(plain)
    assert abs(sharp.mean() - plain.mean()) < 0.01
    assert kind(0.04, sharpen=1.3)(noisy(0 * x + 0.5, 0.04)).std() < 0.01
    assert edges(kind(0, sharpen=1.3)(x)) > 1.3 * edges(x)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 1.3, 4])
def test_the_kernel_sharpens_as_the_stage_does(alpha):
    z = blotchy(photo(40, 44, colour=True))
    ours, stage = (BM3D(sharpen=alpha, backend=name)(z) for name in ("numba", "torch"))
    assert_alike(ours, stage, scale=float(stage.abs().max()))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (33, 30)])
@pytest.mark.parametrize("profile", ["default", "best"])
def test_any_size_scale_and_batch(shape, profile):
    z, model = noisy(photo(*shape)), BM3D(profile=profile, sigma_units="data", **BOTH)
    y = model(z, 0.1)
    assert y.isfinite().all()
    assert_alike(model(torch.stack([1 - z, z * 1024]), [0.05, 102.4])[1] / 1024, y)


@pytest.mark.slow
def test_with_pytorchs_tools():
    z, model = noisy(photo(24, 24)), BM3D(0.1, check_finite=False, **BOTH)
    y = model(z)
    assert not model.state_dict()
    assert torch.equal(pickle.loads(pickle.dumps(model))(z), y)
    assert_alike(model(z, matches=model.match(z)), y)
    assert_alike(torch.compile(model, fullgraph=True, backend="eager")(z), y)
    sigma = torch.tensor(0.1, requires_grad=True)
    for gradient in torch.autograd.grad(
        model(z.requires_grad_(), sigma).square().sum(), (z, sigma)
    ):
        assert gradient.isfinite().all()
        assert gradient.any()
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert model(torch.empty(2, 1, 24, 24, device="cuda")).is_cuda


@pytest.mark.slow
def test_blocks_sharpen_and_refuse_to_refilter():
    z = noisy(photo(40, 330))[0].tile(1, 4)
    blocks, model = da.from_array(z.numpy(), chunks=(40, 440)), BM3D(0.1, sharpen=1.3)
    torch.testing.assert_close(torch.tensor(denoise_blocks(blocks, model).compute()), model(z))
    with pytest.raises(ValueError, match="refilter"):
        denoise_blocks(blocks, BM3D(0.1, refilter=True))


@pytest.mark.parametrize(
    "options", [{"sharpen": 0}, {"sharpen": float("nan")}, {"sharpen": 1.3, "color": "pca"}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match="sharpen"):
        BM3D(**options)
