import functools
import types
import warnings

import pytest
import torch
from support import PROFILES, TINY, assert_alike, noisy, photo
from torch import nn

from torchbm3d import BM3D
from torchbm3d.backends import BackendOptions, choice, portable, run, specs, triton
from torchbm3d.backends.numba import compiler
from torchbm3d.backends.triton import launch
from torchbm3d.stages.step import StepInputs

GPU = torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.mark.parametrize(("kind", "profile"), PROFILES)
def test_auto_compiles_every_named_profile(kind, profile):
    for step in kind(profile=profile).steps:
        spec = specs.filtering_of(step, specs.search_of(step.matcher))
        assert choice.obstacle(spec, "auto", torch.ones(1)) is None
        text, tensors = portable.describe(step)
        assert repr(portable.rebuild(text, *tensors)) == repr(step)


@pytest.mark.parametrize(("kind", "profile"), PROFILES)
def test_tiles_give_what_the_step_itself_does(kind, profile):
    z = 255 * noisy(torch.stack([photo(*((30, 50) if kind.ndim == 2 else (6, 9, 12)))] * 2))
    sigma, pilot = torch.tensor([[20.0], [45.0]]), None
    for step in kind(profile=profile).steps:
        tiled = run(
            step,
            StepInputs(z, sigma, sigma[:, 0], pilot),
            BackendOptions("torch", memory_budget=1 << 21),
        )
        pilot = step(z, sigma, pilot)
        assert_alike(tiled, pilot, 255)


@pytest.mark.parametrize("name", ["matcher", "extractor", "transform", "shrink", "aggregator"])
def test_a_hooked_stage_runs(name):
    z, model, calls = noisy(photo(30, 30)), BM3D(0.1), []
    expected = model(z)
    getattr(model.steps[0], name).register_forward_hook(lambda *_: calls.append(name))
    assert_alike(model(z), expected)
    assert calls
    model.backend = "numba"
    with pytest.raises(ValueError, match=f"the {name} has a hook"):
        model(z)


def test_a_replaced_stage_runs():
    class KeepAll(nn.Module):
        def forward(self, spectra, sigma, pilot):
            return spectra

    z, model = noisy(photo(30, 30)), BM3D(0.1, wiener=False)
    model.steps[0].shrink = KeepAll()
    torch.testing.assert_close(model(z), z)


@pytest.mark.usefixtures("gpu")
def test_a_named_backend_says_why_it_does_not_fit():
    z = torch.rand(20, 20, device=GPU)
    with pytest.raises(ValueError, match="learned kernel has no gradient"):
        BM3D(0.1, profile="best", backend="numba")(z.cpu().clone().requires_grad_())
    with pytest.raises(ValueError, match="no gradient under"):
        torch.func.grad(lambda x: BM3D(0.1, backend="numba")(x).sum())(z.cpu())
    with pytest.raises(ValueError, match="float32"):
        BM3D(0.1, backend="triton")(z.double())
    torch.use_deterministic_algorithms(True)
    try:
        with pytest.raises(ValueError, match="not deterministic"):
            BM3D(0.1, backend="triton")(z)
    finally:
        torch.use_deterministic_algorithms(False)


def wrong(spec, operands, *_):
    return (torch.ones_like(operands.noisy),) * 2


def fail(*_, **__):
    raise SystemError("no compiler today")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "fault", "message"),
    [
        (triton, "accumulate", wrong, "estimates differ"),
        (triton, "estimate", lambda *given: wrong(*given[1:])[0], "estimates differ"),
        (type(launch.match_kernel), "__getitem__", fail, "no compiler today"),
    ],
)
@pytest.mark.usefixtures("gpu")
def test_auto_warns_once_of_bad_triton_kernels(owner, name, fault, message, monkeypatch):
    z = noisy(photo(3, 3)).to(GPU)
    monkeypatch.setattr(choice, "_WORKS", {})
    monkeypatch.setattr(choice, "_name", lambda backend, _: backend.replace("auto", "triton"))
    if fault is wrong:  # good kernels pass the same check
        with warnings.catch_warnings(action="error", category=UserWarning):
            BM3D(0.1, profile=TINY, wiener=False)(z)
        assert list(choice._WORKS.values()) == [True]
    monkeypatch.setattr(owner, name, fault)
    with pytest.warns(UserWarning, match=message) as caught:
        results = [BM3D(0.1, profile=TINY)(z, pilot=z) for _ in range(2)]
    assert sum("torchbm3d" in str(each.message) for each in caught) == 1
    for y in results:
        assert_alike(y, BM3D(0.1, profile=TINY, backend="torch")(z, pilot=z), 10)


def test_auto_warns_once_when_numba_cannot_compile(monkeypatch):
    z, model = noisy(photo(9, 9)), BM3D(0.1, profile=TINY)
    monkeypatch.setattr(choice, "_WORKS", {})
    monkeypatch.setattr(compiler, "_load", lambda function, *_: function._gone)
    with pytest.warns(UserWarning, match="numba kernels failed.*_gone") as caught:
        results = [model(z), model(z.clone().requires_grad_()), torch.vmap(model)(z[None])[0]]
    assert sum("torchbm3d" in str(each.message) for each in caught) == 1
    for y in results:
        assert_alike(y, BM3D(0.1, profile=TINY, backend="torch")(z))
    with pytest.raises(RuntimeError, match="_gone"):
        BM3D(0.1, profile=TINY, backend="numba")(z)


@pytest.mark.parametrize("error", [ImportError, AttributeError])
def test_without_numba_the_torch_path_works(error, monkeypatch):
    def refuse(*_):
        raise error("gone")

    monkeypatch.setattr(choice, "_load", functools.cache(choice._load.__wrapped__))
    monkeypatch.setattr(choice, "importlib", types.SimpleNamespace(import_module=refuse))
    z = noisy(photo(20, 20))
    with pytest.warns(UserWarning, match="numba is not available") as caught:
        assert torch.equal(BM3D(0.1)(z), BM3D(0.1, backend="torch")(z))
    assert len(caught.list) == 1
    with pytest.raises(ValueError, match="cannot be imported: gone"):
        BM3D(0.1, backend="numba")(z)
