"""The fusion alone: what holds for any weights."""

import pytest
import torch
import torch.nn.functional as F
from support import threads

from torchbm3d.backends import BackendOptions, fuse
from torchbm3d.stages import LearnedFusion
from torchbm3d.stages.fusion import PERIOD, REACH
from torchbm3d.stages.step import StepInputs


@pytest.fixture
def fusion():
    torch.manual_seed(0)
    stage = LearnedFusion()
    for parameter in stage.parameters():
        parameter += 0.03 * torch.randn_like(parameter)
    return stage


def call(fusion, images, *noise, **options):
    """``images`` are the noisy one and three estimates."""
    return fusion(images[0], images[1:], images.new_ones(images.shape[1:3]), *noise, **options)


def test_a_new_stage_returns_the_last_estimate():
    images = torch.randn(4, 2, 3, 9, 7)
    assert torch.equal(call(LearnedFusion(), images, guided=True), images[-1])


def test_the_result_turns_with_the_picture_and_follows_its_sign(fusion):
    images, lags = torch.randn(4, 1, 3, 24, 16).double(), 0.2 * torch.rand(1, 3, 3, 3).double()
    lags[..., 0, 0] = 1
    y = call(fusion, images, lags, guided=True)
    assert (y - images[-1]).std() > 0.05
    assert (y - call(fusion, images, guided=True)).std() > 1e-3
    turned = call(fusion, -images.rot90(1, (3, 4)), lags.mT, guided=True)
    torch.testing.assert_close(turned, -y.rot90(1, (2, 3)))


def test_only_a_luminance_reaches_other_channels(fusion):
    images = torch.randn(4, 1, 4, 8, 8)
    alone = call(fusion, images.transpose(1, 2)).transpose(0, 1)
    torch.testing.assert_close(call(fusion, images), alone)
    change = (call(fusion, images, guided=True) - alone).abs().amax((0, 2, 3))
    assert change[0] < 1e-5 < 0.01 < change[1:].min()


def test_detail_far_above_the_noise_is_left_to_the_steps(fusion):
    images = 1e3 * torch.randn(4, 1, 1, 16, 16).double()
    assert (call(fusion, images) - images[-1]).abs().max() < 1e-3


@pytest.mark.parametrize("size", [100, 1e3, 1e4])
def test_no_weights_take_the_result_far_from_its_inputs(fusion, size):
    fusion.pixels.weight *= size
    counts = torch.poisson(torch.full((1, 1, 48, 48), 0.2))
    images = torch.stack([counts, *0.2 + 0.01 * torch.randn(3, 1, 1, 48, 48)])
    y = call(fusion, images)
    assert (y <= F.max_pool2d(images.amax(0), 5, 1, 2)).all()
    assert (-y <= F.max_pool2d(-images.amin(0), 5, 1, 2)).all()
    assert abs(y.mean() - images[-1].mean()) < 0.13


def test_the_reach_is_as_stated(fusion):
    images = torch.randn(4, 1, 1, 4, 96, requires_grad=True)
    # Skewed noise and large weights, so that the bound on the mean has a say.
    fusion.pixels.weight *= 30
    y, reaches = call(fusion, images + torch.tensor([5.0, 0, 0, 0]).view(4, 1, 1, 1, 1)), []
    for at in range(48, 48 + PERIOD):
        (gradient,) = torch.autograd.grad(y[0, 0, 0, at], images, retain_graph=True)
        reaches.append((gradient.flatten(0, -2).any(0).nonzero() - at).abs().max())
    assert REACH - PERIOD < max(reaches) <= REACH


@pytest.mark.slow
def test_tiles_equal_the_whole_and_so_do_their_gradients(fusion):
    images = torch.randn(4, 2, 2, 21, 351).double().requires_grad_()
    sigma, local = torch.rand(2, 2).double() + 0.5, torch.rand(2, 2, 21, 351).double() + 0.5
    inputs, calls = StepInputs(images[0], sigma, sigma[:, 0], local=local, matched=1), []
    whole = fusion(images[0], images[1:], sigma, None, local, True)
    fusion.register_forward_hook(lambda *_: calls.append(None))
    tiled = fuse(fusion, inputs, images[1:], BackendOptions("torch", 1))
    assert len(calls) > len(sigma)
    torch.testing.assert_close(tiled, whole)
    gradients = (torch.autograd.grad(y.square().sum(), images) for y in (tiled, whole))
    torch.testing.assert_close(*gradients)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1, 5, 9), (2, 3, 30, 50), (1, 1, 100, 132)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_bits_do_not_depend_on_the_threads(fusion, shape, dtype):
    images, results = torch.randn(4, *shape, dtype=dtype), []
    for count in (1, 2, 3, 8):
        with threads(count):
            results.append(call(fusion, images, guided=True))
    assert all(torch.equal(y, results[0]) for y in results)
    torch.testing.assert_close(results[0].float(), call(fusion, images.float(), guided=True))
