"""The models under what PyTorch does to modules: casts, replicas, tracing and transforms."""

import copy
import inspect
import subprocess
import sys

import pytest
import torch
from support import MODELS, assert_alike, blotchy, noisy, photo
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torchbm3d import BM3D, BM4D, GBM3D
from torchbm3d.models import Denoiser, HardStep, Profile, WienerStep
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
from torchbm3d.solvers import Downsample

each_model = pytest.mark.parametrize("kind", MODELS)
pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace", "ignore:.*performance drop"
)


def images(kind=BM3D):
    """Two that differ, of one shape."""
    x = photo(*((20, 23) if kind.ndim == 2 else (7, 8, 9)))
    return noisy(x), noisy(1 - x.flip(-1))


def learned_threshold():
    first = {"threshold": nn.Parameter(torch.tensor(2.5)), "surrogate": 0.2}
    return BM3D(0.1, profile=BM3D.profiles["default"].replace(first=first))


@each_model
def test_the_options_are_in_the_signature_and_reach_the_model(kind):
    own, shared = (inspect.signature(k).parameters for k in (kind, Denoiser))
    assert all(own[name] == parameter for name, parameter in shared.items())
    options = {"strength": 2, "wiener": False, "backend": "torch", "color": "joint"}
    options |= {"sigma_units": "data", "data_range": 9, "check_finite": False}
    options |= {"memory_budget": 99, "progress": True, "profile": Profile(HardStep(), WienerStep())}
    assert options.keys() == shared.keys() - {"sigma"}
    assert options.items() <= vars(kind(**options)).items()


@pytest.mark.parametrize(
    "make",
    [
        *(lambda kind=kind: kind(0.1, backend="torch") for kind in MODELS),
        lambda: BM3D(0.2, profile="paper", backend="torch"),
        lambda: BM3D(0.1, correlation=torch.ones(1, 3, device="cpu"), backend="torch"),
        lambda: Rician(BM3D(0.1)),
    ],
)
def test_tables_survive_what_is_done_to_buffers(make):
    z = images(make())[0].abs()
    with torch.device("meta"):
        unborn = make()
    average = AveragedModel(make(), multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    for _ in range(3):
        average.update_parameters(make())
    twins = [make().type(torch.FloatTensor), make().type(torch.HalfTensor), average]
    twins += [unborn.to_empty(device="cpu"), make().to("meta").to_empty(device="cpu")]
    expected = make()(z)
    assert all(torch.equal(twin(z), expected) for twin in twins)


@pytest.mark.filterwarnings("ignore:.*non-meta parameter")
def test_learned_weights_load_into_a_model_made_on_meta():
    z, model = images()[0], BM3D([0.1], profile="best")
    with torch.device("meta"):
        twin = BM3D([0.5], profile="best")
    twin.to_empty(device="cpu").load_state_dict(model.state_dict())
    assert torch.equal(twin(z), model(z))


def test_no_buffer_is_float64_unless_it_has_to_be():
    for module in (BM3D([0.1, 0.2]), BM4D(torch.rand(3, 1, 1, 1).double().numpy()), Downsample(3)):
        assert torch.float64 not in {buffer.dtype for buffer in module.buffers()}
    assert BM3D([1e-60]).sigma == 1e-60


def replica(model):
    """As DataParallel makes one on each GPU: copies stand in for its parameters, unlisted."""
    twin = model._replicate_for_data_parallel()
    for name, child in model.named_children():
        setattr(twin, name, replica(child))
    for name, parameter in model.named_parameters(recurse=False):
        setattr(twin, name, parameter.clone())
    return twin


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [learned_threshold, lambda: BM3D(0.1, profile="best").requires_grad_()]
)
def test_the_gradient_of_a_replica_arrives(make):
    z, model = images()[0], make()
    ours, expected = (
        torch.autograd.grad(f(z).square().sum(), list(model.parameters()))
        for f in (replica(model), model)
    )
    torch.testing.assert_close(ours, expected)
    with torch.no_grad():
        assert torch.equal(replica(model)(z), model(z))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [*(kind(0.1) for kind in MODELS), BM3D(0.1, backend="torch"), learned_threshold(), BM3D()],
    ids=lambda model: type(model).__name__,
)
def test_jit_trace_is_right_for_other_values_and_refuses_other_shapes(model):
    z, other = images(model) if model.sigma else map(blotchy, photo(2, 64, 48)[0, :, None])
    traced = torch.jit.trace(model, z, check_trace=False)
    assert_alike(traced(other), model(other), 0.01)
    with pytest.raises(RuntimeError, match="traced for"):
        traced(torch.cat([z, z], -1))


@pytest.mark.slow
def test_no_branch_on_the_example_is_recorded():
    (z, other), model = images(), BM3D(profile="paper", backend="torch")
    weak, strong = torch.tensor(0.05), torch.tensor(0.3)
    for traced in (torch.jit.trace(model, (z, weak), check_trace=False), make_fx(model)(z, weak)):
        assert_alike(traced(other, strong), model(other, strong), 0.01)
        assert torch.equal(traced(other, 0 * weak), other)
    assert torch.equal(make_fx(BM3D(0.1))(z)(other), BM3D(0.1)(other))
    with pytest.raises(ValueError, match="cannot be traced"):
        torch.jit.trace(BM3D(0.1, color="pca"), z.repeat(4, 1, 1))


@pytest.mark.slow
def test_an_exported_program_runs_in_another_process_even_without_numba(tmp_path):
    class Several(nn.ModuleList):
        def forward(self, x):
            return torch.stack([model(x) for model in self])

    z, other = (blotchy(x) for x in (photo(64, 48), 1 - photo(64, 48)))
    correlated, best = BM3D(0.1, correlation=torch.ones(1, 3)), BM3D(0.1, profile="best")
    best.steps[1].shrink.base.mul_(1.5)
    first_steps = [GBM3D(0.1, wiener=False), BM3D(0.2, profile="paper", wiener=False)]
    models = Several([BM3D(wiener=False), *first_steps, correlated, best])
    program = torch.export.export(models, (z,))
    assert torch.equal(program.module()(other), models(other))
    with pytest.raises(RuntimeError, match="traced without gradients"):
        program.module()(other.clone().requires_grad_()).sum().backward()

    torch.export.save(program, tmp_path / "program.pt2")
    torch.save(other, tmp_path / "x.pt")
    code = (
        "import os, sys; os.environ['NUMBA_DISABLE_JIT'] = '1'\n"
        "sys.modules.update(triton=None, torchvision=None); import torch, torchbm3d\n"
        "torch.save(torch.export.load('program.pt2').module()(torch.load('x.pt')), 'y.pt')"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stderr.count("NUMBA_DISABLE_JIT is set") == 1, done.stderr
    assert_alike(torch.load(tmp_path / "y.pt"), models(other))


def test_an_exported_program_can_take_any_shape():
    model, free = BM3D(0.1), dict.fromkeys((0, 2, 3), torch.export.Dim.AUTO)
    program = torch.export.export(model, (torch.rand(2, 1, 20, 23),), dynamic_shapes=(free,))
    z = torch.rand(3, 1, 31, 17)
    assert torch.equal(program.module()(z), model(z))


@pytest.mark.slow
def test_equal_models_compile_to_equal_graphs_and_a_changed_one_does_not():
    torch.compiler.reset()
    (z, _), graphs = images(), []

    def record(graph, _):
        graphs.append([str(n.args) for n in graph.graph.nodes if "torchbm3d.step" in str(n.target)])
        return graph

    model = BM3D(0.1)
    compiled = torch.compile(model, backend=record, fullgraph=True)
    assert torch.equal(compiled(z), model(z))
    model.steps[0].shrink.threshold = 1.0
    assert torch.equal(compiled(z), model(z))
    torch.compiler.reset()
    torch.compile(BM3D(0.1), backend=record, fullgraph=True)(z)
    assert graphs[0] == graphs[2] != graphs[1]


def test_operators_stay_out_of_cuda_graphs():
    for name in ("step", "match", "require_finite", "estimate_noise", "estimate_blocks"):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torchbm3d, name).default.tags


@pytest.mark.slow
@each_model
def test_func_grad_over_several_tiles(kind):
    z, model = images(kind)[0], kind(0.1, memory_budget=1 << 21)
    ours = torch.func.grad(lambda x: model(x).square().sum())(z)
    expected = torch.autograd.grad(model(z.requires_grad_()).square().sum(), z)[0]
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "torch"])
@each_model
def test_vmap_over_images_and_over_sigmas(kind, backend):
    z, model, sigmas = torch.stack(images(kind)), kind(0.1, backend=backend), torch.tensor([0, 0.2])
    assert_alike(torch.vmap(model)(z), model(z), 0.01)
    assert_alike(torch.vmap(model, (None, 0))(z[0], sigmas), model(z[[0, 0]], sigmas), 0.01)
    with pytest.raises(ValueError, match="NaN"):
        torch.vmap(model)(z * torch.nan)


@pytest.mark.parametrize(
    "wrap", [lambda m: m, Rician, Speckle, Impulse, PoissonGaussian, HotPixels, Clipped, Stripes]
)
def test_vmap_without_a_sigma(wrap):
    x = photo(64, 48)
    z, model = torch.stack([blotchy(x), noisy(x)]).abs(), wrap(BM3D())
    assert_alike(torch.vmap(model)(z), model(z))


@pytest.mark.slow
def test_transforms_within_each_other_lose_no_gradient():
    z, model = torch.stack(images()), learned_threshold()

    def loss(x, parameters=()):
        return torch.func.functional_call(model, dict(parameters), x).square().sum()

    x = z.clone().requires_grad_()
    expected = torch.autograd.grad(loss(x), (x, *model.parameters()))
    frozen = {name: p.detach() for name, p in model.named_parameters()}
    each, own = torch.vmap(torch.func.grad(loss, (0, 1)), (0, None))(z, frozen)
    torch.testing.assert_close((each, sum(*own.values())), expected, atol=1e-4, rtol=1e-3)
    model.requires_grad_(False)
    outer = torch.func.grad(lambda x: torch.vmap(loss)(x).sum())(z)
    plain = torch.autograd.grad(torch.vmap(loss)(x).sum(), x)[0]
    torch.testing.assert_close((outer, plain), expected[:1] * 2, atol=1e-4, rtol=1e-3)
    slope = torch.func.jvp(loss, (z,), (z,))[1]
    torch.testing.assert_close(slope, (expected[0] * z).sum(), atol=0, rtol=1e-3)


@pytest.mark.slow
def test_a_hook_on_a_step_sees_it_and_its_estimate():
    z, model, seen = images()[0], BM3D(0.1), {}
    expected = model(z)
    model.steps[0].register_forward_hook(lambda step, _, y: seen.update({step: y}))
    assert torch.equal(model(z), expected)
    assert torch.equal(seen[model.steps[0]][0], BM3D(0.1, wiener=False)(z))
    torch.compiler.reset()
    assert_alike(torch.compile(model, backend="eager", fullgraph=True)(z), expected)


def test_hooks_on_a_step_change_its_arguments_and_result_and_see_its_gradient():
    z, model, seen = images()[0], BM3D(0.1, wiener=False), []
    (step,) = model.steps[:1]
    step.register_forward_pre_hook(lambda _, args: (args[0], 2 * args[1], args[2]))
    step.register_forward_pre_hook(lambda _, *both: both, with_kwargs=True)
    step.register_forward_hook(lambda _, args, kwargs, y: y + 1, with_kwargs=True)
    expected = BM3D(0.2, wiener=False)(z) + 1
    assert_alike(model(z), expected, 0.01)
    step.register_full_backward_hook(lambda *_: seen.append(1))
    y = model(z.requires_grad_())
    y.sum().backward()
    assert_alike(y, expected)
    assert seen


@pytest.mark.parametrize("wrap", [Rician, Impulse, HotPixels, lambda m: Bayer(PoissonGaussian(m))])
def test_wrappers_call_the_model_itself_and_leave_it_alone(wrap):
    class Stronger(BM3D):
        def forward(self, x, sigma=None):
            callers.append(self)
            return super().forward(x, 1.5 * sigma)

    z, callers, model = noisy(photo(40, 40)).abs(), [], Stronger(25, sigma_units="8bit")
    before = copy.copy(vars(model))
    assert torch.equal(wrap(model)(z), wrap(BM3D(25, strength=1.5))(z))
    assert set(callers) == {model}
    assert vars(model) == before
