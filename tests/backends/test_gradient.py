"""The kernels' adjoint against autograd through the stages, in float64."""

import types

import pytest
import torch
from support import TINY, noisy, photo, threads
from torch import nn

from torchbm3d import BM3D, BM4D, VBM3D, GaussianThresholdBM3D
from torchbm3d.backends import BackendOptions, choice, gradient, numba, specs, triton
from torchbm3d.backends.compiled import KernelStep
from torchbm3d.backends.interface import KernelError
from torchbm3d.models import HardStep, WienerStep
from torchbm3d.stages.framing import covered
from torchbm3d.stages.groups import Matches
from torchbm3d.stages.step import StepInputs

GPU = "cuda" if torch.cuda.is_available() else "cpu"
SMALL = {"patch_size": (2, 3), "step": 2, "search_radius": 2, "group_size": 4}


def learnable(step, surrogate=0.3):
    name = "noise_factor" if hasattr(step.shrink, "noise_factor") else "threshold"
    setattr(step.shrink, name, nn.Parameter(torch.tensor(getattr(step.shrink, name))))
    if name == "threshold":
        step.shrink.surrogate = surrogate
    return step


def compare(kernels, step, shape, *, samples=2, channels=2, uneven=True):
    """Each gradient of a random function of the two sums. Triton computes in float32."""
    shape, spec = (
        covered(step.layout, shape),
        specs.filtering_of(step, specs.search_of(step.matcher)),
    )
    x = photo(*shape).expand(samples, channels, *shape).double()
    leaves = {"noisy": noisy(x), "pilot": noisy(x.flip(-1), 0.03).flip(-1)}
    leaves["sigma"] = 0.05 + 0.1 * torch.rand(samples, channels).double()
    if uneven:
        leaves["local"] = 0.2 + torch.rand_like(x)
        leaves["spectrum"] = 0.2 + torch.rand_like(step.variances(leaves["noisy"][..., :1]))
    seeds, grid = torch.randn(2, *x.shape).double(), step.layout.full_grid(shape)

    def gradients(sums_of, dtype, device):
        own = {name: v.to(device, dtype, copy=True).requires_grad_() for name, v in leaves.items()}
        inputs = StepInputs(level=own["sigma"][:, 0].detach(), **own)
        sums, named = sums_of(step.to(device, dtype), inputs), own | dict(step.named_parameters())
        loss = (torch.stack(sums).cpu() * seeds).sum()
        found = torch.autograd.grad(loss, list(named.values()), materialize_grads=True)
        return {name: g.cpu().double() for name, g in zip(named, found, strict=True)}

    # The loss is linear in the sums, so only the backward needs a kernel.
    position, size = step.matcher(leaves["pilot"], leaves["sigma"], grid)
    sizes = torch.full(position.shape[:2], spec.search.group_size) if size is None else size
    place = (torch.float64, "cpu") if kernels is numba else (torch.float32, GPU)
    forward = types.SimpleNamespace(
        match=lambda *_: Matches(position.int().to(place[1]), sizes.int().to(place[1])),
        match_windows=lambda *_: Matches(position.int().to(place[1])),
        accumulate=lambda _, operands, *__: (operands.noisy.clone(), operands.noisy.clone()),
    )
    options, matches = BackendOptions(kernels.__name__.rpartition(".")[2]), Matches(position, size)
    ours = gradients(
        lambda s, data: gradient.accumulate(KernelStep(forward, spec, s, options), data), *place
    )
    expected = gradients(lambda s, data: s.filter(data, matches, grid.shape), torch.float64, "cpu")
    assert expected["noisy"].any()
    for name, value in expected.items():
        error, size = (ours[name] - value).abs().max(), value.abs().max()
        assert error <= (1e-9 if kernels is numba else 2e-4) * size + 1e-12, name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "index", "shape"),
    [
        (BM3D, 0, (140, 75)),
        (BM3D, 1, (24, 80)),
        (BM4D, 0, (7, 28, 10)),
        (BM4D, 1, (8, 29, 8)),
        (VBM3D, 0, (3, 28, 40)),
        (VBM3D, 1, (6, 20, 16)),
    ],
)
def test_numba_for_the_defaults_over_several_tiles(kind, index, shape):
    step = learnable(kind().steps[index])
    compare(numba, step, shape, samples=1 + index, channels=2 - index)
    compare(numba, step, (9,) * len(shape), uneven=False)


OTHERS = {
    "bare threshold": lambda: learnable(HardStep(**SMALL).build(2), None),
    "complex": lambda: learnable(
        HardStep(**SMALL, patch_transform="dft", group_transform="dft", spread=3.0).build(2)
    ),
    "cut-off": lambda: learnable(WienerStep(**SMALL, max_distance=0.003, keep_dc=False).build(2)),
    "video": lambda: learnable(
        WienerStep(
            patch_size=(1, 2, 3), step=1, search_radius=(0, 1, 1), group_size=4, frames=1
        ).build(3)
    ),
    "volume": lambda: learnable(
        WienerStep(
            patch_size=(3, 2, 3),
            step=2,
            search_radius=1,
            group_size=3,
            group_transform="dft",
            weighting="none",
        ).build(3)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kernels", [numba, triton], ids=["numba", "triton"])
@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.usefixtures("gpu")
def test_other_steps(name, kernels):
    step = OTHERS[name]()
    compare(kernels, step, (4, 4, 5)[-len(step.layout.step) :], samples=1 + (name == "cut-off"))


@pytest.mark.slow
def test_numba_for_exact_variances():
    step = WienerStep(**SMALL).build(2, torch.tensor([[0.4, 1, 0.4]]).numpy())
    compare(numba, learnable(step), (9, 9))


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 1])
@pytest.mark.usefixtures("gpu")
def test_triton_for_the_default(index):
    compare(triton, learnable(BM3D().steps[index]), (19, 23), samples=1, channels=1)


def loss_of(model, z, sigma):
    return (model(z, sigma) - photo(*z.shape[1:])).square().sum()


def leaves():
    return noisy(photo(20, 23)).requires_grad_(), torch.tensor(0.1, requires_grad=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BM3D, GaussianThresholdBM3D])
def test_a_model_has_the_gradients_of_the_torch_path_and_runs_no_stage(kind, monkeypatch):
    both = leaves()
    expected = torch.autograd.grad(loss_of(kind(backend="torch"), *both), both)
    monkeypatch.delattr(type(BM3D().steps[0]), "filter")
    ours = torch.autograd.grad(loss_of(kind(), *both), both)
    for a, b in zip(ours, expected, strict=True):
        assert (a - b).abs().mean() < 0.01 * b.abs().mean()


def test_second_derivatives_and_batched_gradients_are_those_of_the_stages():
    def derivatives(model):
        both, seeds = leaves(), torch.eye(460)[::200].view(-1, 1, 20, 23)
        first = torch.autograd.grad(loss_of(model, *both), both, create_graph=True)
        second = torch.autograd.grad(first[0].square().sum() + first[1], (*both, factor))
        rows = torch.autograd.grad(model(*both), both, seeds, is_grads_batched=True)
        return *first, *second, *rows

    factor = nn.Parameter(torch.tensor(0.6))
    profile = BM3D.profiles["default"].replace(second={"noise_factor": factor})
    hooked = BM3D(profile=profile)
    hooked.steps[1].shrink.register_forward_hook(lambda *_: None)
    for a, b in zip(derivatives(BM3D(profile=profile)), derivatives(hooked), strict=True):
        assert (a - b).abs().max() < 0.01 * b.abs().max()


@pytest.mark.parametrize("twice", [False, True])
def test_a_model_may_change_before_its_backward(twice):
    both, model = leaves(), BM3D()
    losses = [loss_of(model, *both), loss_of(BM3D(), *both)]
    model.steps[1].shrink.noise_factor = 5.0
    torch.testing.assert_close(*(torch.autograd.grad(x, both, create_graph=twice) for x in losses))


def test_the_same_bits_with_and_without_gradients_and_on_any_threads():
    z, results = noisy(photo(150, 150)), []
    for count in (1, 2, 5):
        both = z.clone().requires_grad_(), torch.tensor(0.1, requires_grad=True)
        with threads(count):
            y = BM3D()(*both)
            results.append(torch.autograd.grad(y.square().sum(), both))
        assert torch.equal(y, BM3D(0.1)(z))
    torch.testing.assert_close(results[:2], results[1:], rtol=0, atol=0)


def failing(*_):
    raise KernelError("not today")


def doubled(*arguments, adjoint=triton.adjoint):
    found = adjoint(*arguments)
    return found._replace(limits=2 * found.limits)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernels", "fault", "message"),
    [(numba, failing, "not today"), (triton, doubled, "gradients of sigma differ")],
)
@pytest.mark.usefixtures("gpu")
def test_auto_warns_of_a_bad_adjoint_and_takes_the_stages(kernels, fault, message, monkeypatch):
    name, device = ("numba", "cpu") if kernels is numba else ("triton", GPU)
    z = noisy(photo(3, 4)).to(device)

    def slope(backend):
        sigma = torch.tensor(0.1, device=device, requires_grad=True)
        y = BM3D(profile=TINY, backend=backend)(z, sigma, pilot=z.flip(-1))
        return torch.autograd.grad(y.square().sum(), sigma)

    monkeypatch.setattr(choice, "_WORKS", {})
    monkeypatch.setattr(choice, "_name", lambda backend, _: backend.replace("auto", name))
    torch.testing.assert_close(slope("auto"), slope("torch"), rtol=1e-3, atol=0)
    assert all(choice._WORKS.values())
    choice._WORKS.pop(next(key for key in choice._WORKS if isinstance(key[2], specs.Adjoint)))
    monkeypatch.setattr(kernels, "adjoint", fault)
    with pytest.warns(UserWarning, match=message):
        torch.testing.assert_close(slope("auto"), slope("torch"), rtol=1e-3, atol=0)
