import os
import subprocess
import sys
import warnings

import pytest
import torch
from support import PROFILES, ROOT, assert_alike, noisy, photo
from torch import nn

from torchbm3d import BM3D
from torchbm3d.backends import choice
from torchbm3d.backends.triton import launch, self_check
from torchbm3d.models import HardStep, Profile, WienerStep

GPU = torch.device("cuda" if torch.cuda.is_available() else "cpu")
SMALL = {"patch_size": 2, "step": 2, "search_radius": 2, "group_size": 2}
TINY = Profile(HardStep(**SMALL), WienerStep(**SMALL))


@pytest.mark.parametrize(("kind", "profile"), PROFILES)
def test_auto_compiles_every_named_profile(kind, profile):
    for step in kind(profile=profile).steps:
        assert choice._choose(id(step), "auto", torch.device("cpu"), torch.float32, False) == (
            "numba",
            "numba",
        )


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


def test_a_named_backend_says_why_it_does_not_fit():
    z = torch.rand(20, 20, device=GPU)
    with pytest.raises(ValueError, match="no gradient"):
        BM3D(0.1, backend="numba")(z.cpu().clone().requires_grad_())
    with pytest.raises(ValueError, match="float32"):
        BM3D(0.1, backend="triton")(z.double())
    torch.use_deterministic_algorithms(True)
    try:
        with pytest.raises(ValueError, match="not deterministic"):
            BM3D(0.1, backend="triton")(z)
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_whole_model_on_triton_even_in_pieces_and_with_nan():
    z = noisy(photo(5, 6)).to(GPU)
    model = BM3D(0.1, profile=TINY, backend="triton", memory_budget=100, check_finite=False)
    assert_alike(model(z), BM3D(0.1, profile=TINY, backend="torch")(z), 10)
    assert model(z * torch.nan).isnan().all()


def test_the_self_check_passes_good_kernels_and_warns_once_of_bad_ones(monkeypatch):
    step = BM3D(profile=TINY).steps[1]
    monkeypatch.setattr(self_check, "_FAILED", set())
    assert self_check.passes_self_check(step, GPU, True)
    monkeypatch.setattr(self_check, "_PASSED", set())
    monkeypatch.setattr(launch, "accumulate", lambda _, inputs, __: (inputs.noisy, 1))
    with pytest.warns(UserWarning, match="estimates differ"):
        assert not self_check.passes_self_check(step, GPU, True)
    with warnings.catch_warnings(action="error"):
        assert not self_check.passes_self_check(step, GPU, False)


def test_the_triton_kernels_compile_for_real_gpus_without_spills():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    table = subprocess.check_output(
        [sys.executable, ROOT / "scripts/compile_triton.py"], env=environment, text=True
    )
    rows = [line.split("|") for line in table.splitlines()[2:]]
    assert len(rows) == 16
    assert all(int(row[6]) == 0 for row in rows)


def test_without_numba_the_torch_path_works():
    code = (
        "import sys; sys.modules.update(numba=None, triton=None, torchvision=None)\n"
        "import torch, torchbm3d; print(float(torchbm3d.BM3D(1.0)(torch.rand(20, 20)).std()))"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert float(result.stdout) < 0.1
    assert "numba is not available" in result.stderr
