"""Whole calls on Triton's compiled code, its cost, and what happens where it cannot run."""

import os
import subprocess
import sys
import warnings

import pytest
import torch
import triton
import triton.language as tl
from ptx import PtxError, on_ptx
from support import ROOT, SMALL, TINY, assert_alike, blotchy, noisy, photo
from torch._subclasses.fake_tensor import FakeTensorMode

from torchbm3d import BM3D, BM4D, VBM3D, estimate_noise
from torchbm3d.backends import choice
from torchbm3d.backends.triton import launch
from torchbm3d.tensors import tracing


@pytest.fixture
def auto(gpu, monkeypatch):
    """As ``gpu``, in a process that has yet to check its kernels, or to warn."""
    monkeypatch.setattr(choice, "_WORKS", {})
    monkeypatch.setattr(tracing, "_SAID", set())
    monkeypatch.setattr(choice, "_name", lambda backend, _: backend.replace("auto", "triton"))
    return gpu


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "make", "sigma"),
    [
        (BM3D, lambda: noisy(photo(41, 58)), 0.1),
        (BM3D, lambda: noisy(photo(23, 30, colour=True)).mT, 0.1),
        (BM3D, lambda: noisy(photo(3, 19, 22)).transpose(0, 1), torch.tensor([0.1, 0.05, 0.2])),
        (BM3D, lambda: noisy(photo(1, 1)), 0.1),
        (BM3D, lambda: noisy(photo(3, 530)), 0.1),
        (BM3D, lambda: 1e20 * (3 + noisy(photo(9, 7, colour=True))), 1e19),
        (BM3D, lambda: blotchy(photo(64, 67)), None),
        (BM4D, lambda: noisy(photo(6, 13, 9)), 0.1),
        (VBM3D, lambda: noisy(photo(2, 22, 21)), 0.1),
    ],
    ids=["grey", "colour", "batch", "one pixel", "thin", "huge values", "blind", "volume", "video"],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_call_passes_its_checks_and_gives_what_the_stages_do(kind, make, sigma, auto):
    z = make()
    if sigma is None:
        assert estimate_noise(z).lags[..., 1].any()
    y = kind(sigma).to(auto)(z.to(auto)).cpu()
    assert_alike(y, kind(sigma, backend="torch")(z), z.abs().max())
    assert [*{*choice._WORKS.values()}] == [True]


@pytest.mark.slow
def test_a_call_has_the_gradients_of_the_stages(gpu):
    found = []
    for backend in ("triton", "torch"):
        leaves = noisy(photo(20, 23)).to(gpu), torch.tensor(0.1, device=gpu)
        y = BM3D(backend=backend)(*(leaf.requires_grad_() for leaf in leaves))
        found.append(torch.autograd.grad((y - 0.5).square().sum(), leaves))
    for ours, expected in zip(*found, strict=True):
        assert (ours - expected).abs().mean() < 0.01 * expected.abs().mean()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_values_that_are_no_numbers_lead_no_kernel_astray(bad, gpu):
    z = noisy(photo(5, 6)).to(gpu)
    model = BM3D(0.1, profile=TINY, backend="triton", check_finite=False)
    assert_alike(model(z), BM3D(0.1, profile=TINY, backend="torch")(z), 10)
    assert model(z * bad).isnan().all()


@triton.jit
def _fill(target, COUNT: tl.constexpr):
    tl.store(target + tl.arange(0, COUNT), 1.0)


def test_the_emulator_notices_a_write_out_of_bounds():
    x = torch.zeros(32)
    with on_ptx():
        _fill[(1,)](x, 32)
        assert x.all()
        with pytest.raises(PtxError, match="out of bounds"):
            _fill[(1,)](x[1:], 32)


@pytest.mark.slow
@pytest.mark.skipif(triton.__version__ < "3.8", reason="3.5's runs no loop with NumPy 2.4")
def test_the_interpreter_runs_the_kernels_too():
    code = (
        "import torch; from torchbm3d import BM3D; from torchbm3d.models import *\n"
        f"profile, z = Profile(HardStep(**{SMALL}), WienerStep(**{SMALL})), torch.rand(3, 5, 6)\n"
        "a, b = (BM3D(0.1, profile=profile, backend=b)(z) for b in ('triton', 'torch'))\n"
        "print(float((a - b).abs().median()))"
    )
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    assert float(subprocess.check_output([sys.executable, "-c", code], env=environment)) < 1e-5


def compiled(arguments):
    """The rows of the script's table, from the kernel's name on. It checks the shared memory."""
    command = [sys.executable, ROOT / "scripts/benchmarks/compile_triton.py", *arguments.split()]
    lines = subprocess.check_output(command, text=True).strip().splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[2:]] for line in lines]


@pytest.mark.slow
@pytest.mark.parametrize("target", [75, 80, 86, 90, 120])
def test_the_default_compiles_for_real_gpus_without_spills(target):
    rows = compiled(f"--only BM3D --channels 3 --targets {target}")
    assert [row[3] for row in rows[:-1]] == ["0"] * 11


@pytest.mark.slow
@pytest.mark.skipif(triton.__version__ < "3.8", reason="the figures are those of Triton 3.8")
@pytest.mark.parametrize(
    ("model", "target", "limits"),
    [
        ("BM3D", 80, (400, 80, 4.3, 1.965)),
        ("BM3D", 90, (400, 80, 4.6, 1.965)),
        ("BM4D", 80, (800, 120, 17.4, 1.9)),
    ],
)
def test_instructions_loads_barriers_and_atomics_stay_few(model, target, limits):
    *kernels, total = compiled(f"--only {model} --targets {target}")
    assert {row[3] for row in kernels} == {"0"}
    assert all(most / 4 < float(n) <= most for n, most in zip(total[5:9], limits, strict=True))
    assert float(total[8]) > 1.8  # every member's pixels are added


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("Triton Error [CUDA]: out of memory"),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_lack_of_memory_reaches_the_caller_and_leaves_the_kernels_on(error, auto, monkeypatch):
    def fail(*_):
        raise error

    z, model = noisy(photo(5, 6)).to(auto), BM3D(0.1, profile=TINY)
    for _ in ("in the first check", "in a later launch"):
        with monkeypatch.context() as patch:
            patch.setattr(type(launch.match_kernel), "__getitem__", fail)
            with pytest.raises(torch.OutOfMemoryError):
                model(z)
        model(z)
        assert list(choice._WORKS.values()) == [True, True]


def test_an_input_beyond_32_bits_takes_the_stages_and_leaves_the_kernels_on(auto, monkeypatch):
    z, model = noisy(photo(5, 6)).to(auto), BM3D(0.1, profile=TINY)
    expected = model(z)
    monkeypatch.setattr(launch, "_reach", lambda *_: 2**31)
    with pytest.warns(UserWarning, match="outgrows their 32-bit"):
        assert_alike(model(z), expected, 10)
    assert all(choice._WORKS.values())


def test_pixels_are_counted_in_64_bits():
    (weights, result), constants = torch.ones(2, 512), {"PATCH": launch.Table((1, 1, 1))}
    with on_ptx():
        launch.smear_kernel[(1,)](weights, result, 2 * weights, 2**32 + 1, 1, 512, **constants)
    assert (result == 2).all()


def warnings_of(*inputs):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for x in inputs:
            assert BM3D(3, profile=TINY, check_finite=False)(x).dtype == x.dtype
    return [str(each.message) for each in caught if "torchbm3d" in str(each.message)]


@pytest.mark.parametrize("dtype", [torch.float64, torch.int32])
def test_a_wide_type_gets_one_warning(dtype, auto):
    z = (255 * photo(5, 6)).to(auto, dtype)
    assert warnings_of(z.float()) == []
    (message,) = warnings_of(z, z)
    assert ".float()" in message


def test_an_old_gpu_gets_one_warning(auto, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (6, 1))
    with FakeTensorMode(allow_non_fake_inputs=True):
        z = torch.empty(5, 6, device="cuda")
        (message,) = warnings_of(z, z)
    assert "sm_61" in message
    assert "sm_61" in choice.obstacle(choice.Search(*[None] * 10), "auto", z)
