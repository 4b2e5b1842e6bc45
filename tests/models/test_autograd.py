import copy
import pickle

import pytest
import torch
from support import MODELS, assert_alike, blotchy, noisy, photo
from torch import nn

from torchbm3d import BM3D, estimate_noise
from torchbm3d.stages import HardThreshold

each_model = pytest.mark.parametrize("kind", MODELS)


def small(kind):
    return noisy(photo(*((20, 23) if kind.ndim == 2 else (7, 8, 9))))


@pytest.mark.slow
@each_model
def test_gradcheck(kind):
    z = small(kind).double().requires_grad_()
    sigma = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    # A hook keeps the calls that need no gradient on the same path as those that do.
    model = kind()
    options = {"eps": 1e-8, "atol": 1e-4, "fast_mode": True}
    model.steps[0].shrink.register_forward_hook(lambda *_: None)
    model.steps[1].shrink.register_forward_hook(lambda *_: None)
    assert torch.autograd.gradcheck(model, (z, sigma), **options)
    pilot = noisy(z.detach().flip(-1), 0.01).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, s, p: model(x, s, pilot=p), (z, sigma, pilot), **options
    )


@pytest.mark.slow
@each_model
@pytest.mark.parametrize("level", [0.0, 0.1])
def test_gradients_are_finite_on_flat_images(kind, level):
    x = torch.zeros_like(small(kind), requires_grad=True)
    model = kind(nn.Parameter(torch.tensor(level)))
    model(x).sum().backward()
    assert model.sigma.grad.isfinite()
    torch.testing.assert_close(x.grad.mean(), torch.tensor(1.0), atol=1e-3, rtol=0)


@each_model
def test_recomputed_chunks_give_the_same_gradients(kind):
    results = []
    for budget in (1 << 20, 1 << 30):
        z = small(kind).requires_grad_()
        factor = nn.Parameter(torch.tensor(0.6))
        profile = kind.profiles["default"].replace(second={"noise_factor": factor})
        kind(0.1, profile=profile, memory_budget=budget, backend="torch")(
            z
        ).square().sum().backward()
        results.append((z.grad, factor.grad))
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)
    assert results[0][1] != 0


@pytest.mark.slow
def test_gradients_reach_a_map_and_pass_over_masked_pixels():
    z, model = small(BM3D).double(), BM3D()
    valid = torch.rand(z.shape) > 0.1
    z, sigma = z.masked_fill(~valid, torch.nan), 0.05 + 0.1 * torch.rand_like(z)
    for step in model.steps:
        step.shrink.register_forward_hook(lambda *_: None)
    assert torch.autograd.gradcheck(
        lambda x, s: model(x, s, mask=valid)[valid],
        (z.requires_grad_(), sigma.requires_grad_()),
        eps=1e-8,
        atol=1e-4,
        fast_mode=True,
    )


def test_a_blind_call_has_the_gradients_of_its_estimate_held_fixed():
    z = blotchy(photo(64, 48, colour=True)).requires_grad_()
    noise = estimate_noise(z)
    blind, fixed = (torch.autograd.grad(BM3D()(z, n).sum(), z)[0] for n in (None, noise))
    torch.testing.assert_close(blind, fixed)
    assert blind.mean() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_compile_blind():
    torch.compiler.reset()
    z, model = blotchy(photo(64, 48, colour=True)), BM3D()
    assert_alike(torch.compile(model, backend="aot_eager", fullgraph=True)(z), model(z))


def test_the_learned_stages_are_trainable():
    model = BM3D(0.1, profile="best", correlation=torch.ones(1, 2)).requires_grad_()
    model(noisy(photo(20, 23, colour=True))).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("bad", [1.5, 5.0])
def test_descent_recovers_a_good_threshold(bad):
    x, model = photo(48, 48), BM3D(0.1, wiener=False)
    threshold = nn.Parameter(torch.tensor(bad))
    model.steps[0].shrink = HardThreshold(threshold, surrogate=0.2)
    optimiser = torch.optim.Adam([threshold], 0.15, betas=(0.5, 0.9))
    for _ in range(25):
        optimiser.zero_grad()
        (model(noisy(x)) - x).square().mean().log().backward()
        optimiser.step()
    assert 2.3 < threshold < 3.1


@pytest.mark.slow
@each_model
def test_compile(kind):
    torch.compiler.reset()
    z, model = small(kind), kind(0.1)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    assert_alike(compiled(z), model(z), 0.01)
    with pytest.raises(ValueError, match="NaN"):
        compiled(z * torch.nan)


@pytest.mark.slow
@each_model
def test_compile_with_gradients(kind):
    torch.compiler.reset()
    # The second step of the others is BM3D's, which is also the one to be cut into tiles.
    options = {"memory_budget": 1 << 22} if kind is BM3D else {"wiener": False}
    profile = kind.profiles["default"].replace(first={"shifts": (0,)})
    z, model = small(kind).requires_grad_(), kind(0.1, profile=profile, **options)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    ours, eager = (torch.autograd.grad(f(z).square().sum(), z) for f in (compiled, model))
    torch.testing.assert_close(ours, eager, atol=1e-4, rtol=1e-3)


@each_model
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_modes_casts_and_copies_change_nothing(kind, backend):
    z, model = small(kind), kind(torch.tensor(0.125), backend=backend)
    with torch.inference_mode():
        expected = model(z)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(model(z), expected)
    loaded = kind(torch.tensor(0.5), backend=backend)
    loaded.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model).half(), pickle.loads(pickle.dumps(model)), loaded):
        assert torch.equal(twin(z), expected)
