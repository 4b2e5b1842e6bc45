"""What can be proved about CUDA without one."""

import pytest
import torch
import triton
from support import MODELS, PROFILES, assert_alike, noisy, photo
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchbm3d import BM3D, GBM3D, GaussianThresholdBM3D
from torchbm3d.estimation import measuring
from torchbm3d.estimation.judge import Judge
from torchbm3d.estimation.network import NoiseNetwork
from torchbm3d.noise import Clipped, HotPixels, Rician, Stripes
from torchbm3d.pipeline import inputs
from torchbm3d.tensors import tracing


class Recorder(TorchDispatchMode):
    """Lists the operators that launch work, the types they make, and copies between devices."""

    def __init__(self):
        super().__init__()
        self.calls, self.dtypes, self.copies, self.largest = [], set(), 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        made = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        given = [t for t in tree_leaves(args) if isinstance(t, torch.Tensor) and t.ndim]
        if made and not function.is_view:
            self.calls.append(function)
            self.dtypes |= {t.dtype for t in made}
            self.copies += len({t.device.type for t in made + given}) > 1
            self.largest = max(self.largest, *(t.numel() * t.element_size() for t in made))
        return result


def record(model, shape, move=True, arguments=lambda x: {}):
    """A call on fake CUDA tensors, which raise on any sync or data-dependent shape."""
    with FakeTensorMode(allow_non_fake_inputs=True):
        for module in model.modules() if move else ():
            for table in (module._buffers, module._parameters):
                table.update(
                    tree_map_only(
                        torch.Tensor,
                        lambda t: torch.empty(t.shape, dtype=t.dtype, device="cuda"),
                        table,
                    )
                )
        x = torch.empty(shape, device="cuda")
        options = arguments(x)
        with Recorder() as recorder:
            y = model(x, **options)
    assert (y.shape, y.device.type) == (x.shape, "cuda")
    return recorder


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "profile"), PROFILES)
def test_no_sync_no_copy_and_no_float64(kind, profile):
    shape = (2, 3, 37, 31) if kind.ndim == 2 else (2, 1, 9, 13, 11)
    recorder = record(kind(25, profile=profile, check_finite=False), shape)
    assert not recorder.dtypes & {torch.float64, torch.complex128}
    assert recorder.copies == 0


def test_correlated_noise_needs_no_sync():
    assert record(BM3D(25, correlation=torch.ones(3, 3), check_finite=False), (37, 31)).copies == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    "arguments",
    [lambda x: {}, lambda x: {"sigma": x.abs(), "mask": x > 0}],
    ids=["blind", "map and mask"],
)
def test_any_noise_needs_no_sync(kind, arguments):
    shape = (2, 3, 64, 40) if kind.ndim == 2 else (1, 2, 16, 33, 17)
    recorder = record(kind(check_finite=False), shape, arguments=arguments)
    assert not recorder.dtypes & {torch.float64, torch.complex128}
    assert recorder.copies == 0


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2, 3, 4, 32, 32), (2, 1, 4, 4, 32, 32)])
def test_the_estimator_within_its_operator_needs_no_sync(shape, monkeypatch):
    class Estimator(torch.nn.ModuleDict):
        def forward(self, tiles):
            return tiles * measuring.measure(tiles, tiles > 0, None)[0].sum()

    networks = Estimator({"noise": NoiseNetwork(), "judge": Judge()})
    monkeypatch.setattr(measuring, "shipped", lambda name, _: networks[name])
    recorder = record(networks, shape)
    assert torch.float64 not in recorder.dtypes
    assert recorder.copies == 0


@pytest.mark.parametrize("wrap", [HotPixels, Clipped, Stripes, Rician])
def test_noise_models_need_no_sync(wrap):
    recorder = record(wrap(BM3D(check_finite=False)), (2, 1, 64, 40))
    assert not recorder.dtypes & {torch.float64, torch.complex128}
    assert recorder.copies == 0


def test_a_model_left_on_the_cpu_takes_cuda_input():
    model = BM3D(torch.tensor([0.1]), check_finite=False)
    assert record(model, (9, 9), move=False).copies == 1  # of its sigma


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BM3D, GBM3D, GaussianThresholdBM3D])
def test_few_launches_and_no_more_for_a_batch(kind):
    def launches(*shape):
        with Recorder() as recorder:
            model(torch.empty(shape, device="meta"))
        return len(recorder.calls)

    model = kind(25, check_finite=False)
    launches(1, 1, 8, 8)  # which makes the tables

    assert launches(16, 1, 64, 64) == launches(1, 1, 64, 64)
    assert launches(1, 1, 512, 512) <= 1000


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [39, 41])
def test_no_tensor_outgrows_the_budget(sigma):
    model = BM3D(sigma, profile="paper", check_finite=False, memory_budget=256 << 20)
    assert record(model, (1, 1, 300, 400)).largest <= 256 << 20


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_deterministic_mode(kind):
    device = "cuda" if torch.cuda.is_available() else "cpu"
    z, model = noisy(photo(*(20,) * kind.ndim)).to(device), kind(0.1, backend="torch").to(device)
    expected = model(z)
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(model(z), model(z))
        assert_alike(model(z), expected)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("kind", MODELS)
def test_cuda_graph(kind):
    z, model = noisy(photo(*(20,) * kind.ndim)).cuda(), kind(0.1, check_finite=False).cuda()
    expected, graph = model(z), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        y = model(z)
    graph.replay()
    assert_alike(y, expected)


@pytest.mark.parametrize(
    ("channels", "sigma", "most"), [(1, 25, 44), (3, 25, 50), (1, None, 1450), (3, None, 1750)]
)
def test_few_operator_calls_round_the_kernels(channels, sigma, most, monkeypatch):
    monkeypatch.setattr(triton.JITFunction, "run", lambda *_, **__: None)
    monkeypatch.setenv("TRITON_INTERPRET", "1")  # which lets tensors on the CPU through
    z, model = (
        noisy(photo(256, 256, colour=channels == 3)).contiguous(),
        BM3D(sigma, backend="triton"),
    )
    model(z)  # which makes the tables
    with Recorder() as recorder:
        model(z)
    assert len(recorder.calls) <= most


def test_mps_computes_wide_integers_in_float32(monkeypatch):
    monkeypatch.setattr(tracing, "_SAID", set())
    with FakeTensorMode(), pytest.warns(UserWarning, match="mps has no float64"):
        real = inputs.to_real(torch.empty(1, 1, 9, 9, dtype=torch.int32, device="mps"))
    assert real.dtype == torch.float32
    assert inputs.from_real(torch.tensor([3e9, -3e9]), torch.int32).sign().tolist() == [1, -1]
