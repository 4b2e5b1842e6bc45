import numpy as np
import pytest
import torch
from support import MODELS, gain, noisy, photo

from torchbm3d import BM3D, estimate_noise

each_model = pytest.mark.parametrize("kind", MODELS)


@each_model
def test_bad_input(kind):
    side = (9,) * kind.ndim
    x = torch.rand(2, 3, *side)
    for arguments, error, cause in [
        ((torch.rand(9),), ValueError, r"expected \(.*got \(9,\)"),
        ((x[None],), ValueError, "expected"),
        ((x.movedim(1, -1),), ValueError, r"channels-last data use x.movedim\(-1, 1\)"),
        ((x[:, :0],), ValueError, "at least one channel"),
        ((x.numpy(),), TypeError, "torchbm3d.denoise takes NumPy"),
        ((x > 0,), TypeError, "bool"),
        ((x, -1), ValueError, "not negative"),
        ((x, float("nan")), ValueError, "finite"),
        ((x, torch.tensor([0.1, -0.1])), ValueError, "not negative"),
        ((x, torch.ones(3)), ValueError, r"got \(3,\)"),
        ((x, torch.ones_like(x)[..., 1:]), ValueError, "broadcast to"),
        ((x, x - 0.5), ValueError, "not negative"),
        ((x, x.masked_fill(x > 0.9, torch.nan)), ValueError, "finite"),
        ((x, estimate_noise(x[:, :2], spatial_dims=kind.ndim)), ValueError, "2 real channel"),
        ((x[:1], estimate_noise(x, spatial_dims=kind.ndim)), ValueError, "2 image"),
        ((x, "25"), TypeError, "real number"),
    ]:
        with pytest.raises(error, match=cause):
            kind(0.1)(*arguments)
    for options, pilot, cause in [
        ({}, x[:1], "pilot like x"),
        ({}, x * torch.nan, "pilot contains NaN"),
        ({"wiener": False}, x, "nothing to do"),
    ]:
        with pytest.raises(ValueError, match=cause):
            kind(0.1, **options)(x, pilot=pilot)
    with pytest.raises(ValueError, match="mask must broadcast"):
        kind(0.1)(x, mask=x[..., 1:] > 0)
    with pytest.raises(TypeError, match="mask must be boolean"):
        kind(0.1)(x, mask=x)
    with pytest.raises(ValueError, match="needs 3 real channels"):
        kind(0.1, color="yuv")(x[:, :2])


@each_model
def test_bad_options(kind):
    with pytest.raises(TypeError, match="weiner"):
        kind(weiner=False)
    for name, value in [
        ("profile", "quick"),
        ("backend", "cuda"),
        ("color", "rgb"),
        ("sigma_units", "16bit"),
        ("data_range", 0),
        ("memory_budget", -1),
        ("sigma", -2),
        ("strength", -1),
    ]:
        with pytest.raises(ValueError, match=name):
            kind(**{name: value})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"step": 0}, "step must be at least 1"),
        ({"step": 9}, "uncovered"),
        ({"patch_size": 6}, "power of two"),
        ({"patch_size": (8, 8, 8)}, "needs 2 values"),
        ({"search_radius": 2}, "fewer than group_size"),
        ({"group_size": 12}, "power of two"),
        ({"threshold": -1}, "threshold"),
        ({"patch_transform": "sine"}, "unknown transform"),
    ],
)
def test_impossible_profiles(change, cause):
    with pytest.raises(ValueError, match=cause):
        BM3D(profile=BM3D.profiles["default"].replace(first=change))


@pytest.mark.parametrize("step", range(1, 9))
def test_every_possible_step_finishes(step):
    x, profile = photo(30, 33), BM3D.profiles["default"].replace(first={"step": step})
    assert (
        gain(BM3D(0.1, profile=profile, wiener=False, backend="torch")(noisy(x)), noisy(x), x) > 4
    )


def test_bad_correlation():
    kernel = np.ones((3, 3))
    for options, cause in [
        ({"correlation": np.ones(3)}, "2-D"),
        ({"correlation": 0 * kernel}, "not all zero"),
        ({"correlation": kernel, "power_spectrum": kernel}, "not both"),
        ({"power_spectrum": -kernel}, "negative"),
        ({"correlation": kernel, "profile": "paper"}, "white noise"),
    ]:
        with pytest.raises(ValueError, match=cause):
            BM3D(0.1, **options)
    with pytest.raises(ValueError, match="give sigma"):
        BM3D(correlation=kernel)(torch.rand(9, 9))
