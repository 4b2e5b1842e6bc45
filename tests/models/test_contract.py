"""What every model promises on every backend, including the inputs that broke other software."""

import functools
import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MODELS, PROFILES, assert_alike, blotchy, gain, noisy, photo, threads

from torchbm3d import BM3D

PLACES = [("torch", "cpu"), ("numba", "cpu")]
if torch.cuda.is_available():
    PLACES += [("torch", "cuda"), ("auto", "cuda")]


def slow_unless(quick):
    return () if quick else pytest.mark.slow


class Subject:
    """One model on one backend, called with and returning tensors on the CPU."""

    def __init__(self, kind, backend, device):
        self.kind, self.backend, self.device = kind, backend, device
        self.shape = (37, 31) if kind.ndim == 2 else (9, 13, 11)
        self.x = photo(*self.shape)[None]
        self.z = noisy(self.x)

    def __call__(self, x, sigma=0.1, pilot=None, mask=None, **options):
        model = self.kind(backend=self.backend, **options).to(self.device)
        pilot = None if pilot is None else pilot.to(self.device)
        y = model(x.to(self.device), sigma, pilot=pilot, mask=mask)
        assert (y.shape, y.dtype, y.device.type) == (x.shape, x.dtype, self.device)
        return y.cpu()

    def per(self, values):
        return torch.tensor(values).view(*torch.tensor(values).shape, *(1,) * self.kind.ndim)


class Best(BM3D):
    __init__ = functools.partialmethod(BM3D.__init__, profile="best")


SUBJECTS = [(kind, *place) for kind in MODELS for place in PLACES] + [(Best, "numba", "cpu")]


@pytest.fixture(
    params=[pytest.param(each, marks=slow_unless(each[0] is BM3D)) for each in SUBJECTS],
    ids=lambda p: f"{p[0].__name__}-{p[1]}-{p[2]}",
)
def f(request):
    return Subject(*request.param)


@pytest.mark.parametrize("place", PLACES, ids="-".join)
@pytest.mark.parametrize(
    ("kind", "profile"),
    [pytest.param(*each, marks=slow_unless(each[1] in ("default", "best"))) for each in PROFILES],
)
def test_every_profile_denoises_grey_and_colour(kind, profile, place):
    f = Subject(kind, *place)
    for colour in (False, True):
        x = photo(*((56, 60) if kind.ndim == 2 else (10, 16, 16)), colour=colour)
        assert gain(f(noisy(x), profile=profile), noisy(x), x) > 6


def test_ranks_and_strides_agree_and_the_input_is_untouched(f):
    z = f.z.clone()
    y = f(z)
    assert torch.equal(z, f.z)
    assert_alike(f(z[0]), y[0], 0.01)
    assert_alike(f(z[0, 0].mT.contiguous().mT), y[0, 0], 0.01)
    assert torch.equal(f(torch.complex(z, -z).conj().imag), y)  # a view that negates
    assert f(z[:0]).numel() == 0


@pytest.mark.parametrize("value", [0.0, 0.5])
def test_a_constant_stays(f, value):
    x = torch.full_like(f.x, value)
    torch.testing.assert_close(f(x), x, atol=1e-6, rtol=0)
    torch.testing.assert_close(f(x, None), x, atol=1e-6, rtol=0)


def test_a_masked_background_stays_finite_and_dark(f):
    side, ndim = (64, 2) if f.kind.ndim == 2 else (16, 3)
    x = torch.zeros((side,) * ndim)
    centre = (slice(side * 3 // 8, side * 5 // 8),) * ndim
    x[centre] = noisy(x[centre] + 0.5)
    y = f(x)
    assert y.isfinite().all()
    assert y[:2].abs().max() < 0.03


def test_bright_points_on_a_faint_background_survive(f):
    x = torch.full_like(f.x, 1e-3)
    x.view(-1)[[100, 500, 900]] = 1
    assert (f(noisy(x, 1e-4), 1e-4) - x).abs().max() < 2e-3


def test_integers_are_rounded_and_saturated(f):
    x = torch.zeros_like(f.x, dtype=torch.uint8)
    x[..., x.shape[-1] // 2 :] = 255
    assert torch.equal(f(x, 20), f(x.float(), 20).round().clamp(0, 255).byte())


def test_sixteen_bits_give_the_unit_result_scaled(f):
    x = (f.z.clamp(0, 1) * 65535).round()
    expected = f(x / 65535, 2000 / 65535) * 65535
    assert_alike(f(x, 2000), expected, 65535)
    assert_alike(f(x.to(torch.uint16), 2000), expected.clamp(0, 65535), 65535)


def test_scale_and_offset_carry_through(f):
    y = f(f.z)
    for a, c in [(2.0**-20, 0), (2.0**16, 0), (2.0**-100, 0), (4000, -1000)]:
        assert_alike((f(a * f.z + c, a * 0.1) - c) / a, y)
    assert_alike(f(f.z + 1000) - 1000, y, 5)  # float32 holds 1000 to 6e-5


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_compute_in_float32(f, dtype):
    z = f.z.to(dtype)
    assert_alike(f(z), f(z.float()).to(dtype), 0.1)


@pytest.mark.slow
def test_float64(f):
    z = noisy(photo(*((64, 48) if f.kind.ndim == 2 else f.shape)))  # few mirrored, tying patches
    assert_alike(f(z.double()), f(z))


def test_complex_is_two_joint_channels(f):
    parts = noisy(torch.cat([f.x, 1 - f.x], 1))
    y = f(torch.complex(parts[:, :1], parts[:, 1:]))
    assert_alike(torch.cat([y.real, y.imag], 1), f(parts), 0.01)


def test_sigma_zero_is_the_identity(f):
    assert torch.equal(f(f.z, 0), f.z)
    z = noisy(photo(*f.shape, colour=True))
    y = f(z, f.per([0.1, 0, 0]))
    assert y.isfinite().all()
    assert torch.equal(y[1:], z[1:])
    assert not torch.equal(y[0], z[0])


def test_a_batch_equals_its_samples_for_every_form_of_sigma(f):
    z = noisy(photo(*f.shape, colour=True).expand(3, 3, *f.shape))
    sigmas = [0.05, 0.1, 0.2]
    alone = torch.stack([f(sample, sigma) for sample, sigma in zip(z, sigmas, strict=True)])
    for sigma in (torch.tensor(sigmas), f.per(sigmas)[:, None]):
        assert_alike(f(z, sigma), alone, 0.01)
    for sigma in (torch.tensor(0.1), torch.tensor([0.1], dtype=torch.float64)):
        assert_alike(f(z[1:2], sigma), alone[1:2], 0.01)


def test_sigma_in_8bit_levels_is_decided_per_sample(f):
    y = f(torch.cat([f.z, f.z * 255]), 25.5)
    assert_alike(y[0], y[1] / 255)
    assert_alike(y[:1], f(f.z))
    assert_alike(f(f.z * 100, 25.5, sigma_units="8bit", data_range=100) / 100, y[:1])
    assert_alike(f(f.z, 25.5, sigma_units="data"), 64 * f(f.z / 64, 25.5 / 64))


def test_stronger_settings_never_leave_more_noise(f):
    z = noisy(torch.full_like(f.x, 0.5))
    left = [f(z, sigma).std() for sigma in (0.01, 0.05, 0.1, 0.3, 1.0)]
    assert all(after < before + 1e-3 for before, after in itertools.pairwise(left))
    assert left[-1] < 0.015


def test_nothing_switches_at_sigma_40(f):
    assert_alike(f(f.z, 39.998 / 255), f(f.z, 40.002 / 255))


def test_the_same_bits_on_every_run_and_thread_count(f):
    if f.device != "cpu":
        pytest.skip("promised on the CPU only")
    z = noisy(photo(*((40, 300) if f.kind.ndim == 2 else (6, 26, 12))))
    with threads(1):
        first = f(z)
    for count in (2, 3) * (25 if f.backend == "numba" and f.kind is BM3D else 1):
        with threads(count):
            assert torch.equal(f(z), first)


def test_every_pixel_of_an_awkward_size_is_denoised(f):
    for shape in (
        [(17, 41), (41, 17), (7, 32), (8, 8)] if f.kind.ndim == 2 else [(9, 17, 23), (3, 32, 32)]
    ):
        z = noisy(torch.full(shape, 0.5))
        # A single patch has only its own mirror images to match.
        error, most = f(z) - 0.5, 0.07 if shape == (8, 8) else 0.05
        for axis in range(len(shape)):
            assert error.movedim(axis, 0).flatten(1).square().mean(1).max() < most**2


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*MODELS, Best])
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(sides=st.lists(st.integers(1, 12), min_size=3, max_size=3))
def test_any_small_size_works(kind, sides):
    z = noisy(torch.full(sides[: kind.ndim], 0.5))
    for backend in ("torch", "numba"):
        assert (kind(0.1, backend=backend)(z) - 0.5).abs().max() <= (z - 0.5).abs().max() + 0.01


def test_one_pixel_works(f):
    x = torch.full((1,) * f.kind.ndim, 0.3)
    torch.testing.assert_close(f(x), x)


@pytest.mark.parametrize("channels", [2, 4, 8])
def test_all_channels_are_matched_on(f, channels):
    z = torch.cat([torch.full_like(f.z, 0.5)] * (channels - 1) + [f.z], 1)
    assert_alike(f(z).flip(1), f(z.flip(1)))
    assert gain(f(z)[:, -1:], f.z, f.x) > 4


def test_independent_channels_equal_separate_calls(f):
    z = noisy(photo(*f.shape, colour=True))
    assert_alike(f(z, color="independent"), f(z[:, None])[:, 0], 0.01)


@pytest.mark.parametrize("color", ["yuv", "ycbcr", "joint"])
def test_colour_spaces(f, color):
    x = photo(*f.shape, colour=True)
    assert gain(f(noisy(x), color=color), noisy(x), x) > 5


def test_a_ramp_gets_no_grid(f):
    x = torch.linspace(0.2, 0.8, 288).expand(*((96,) if f.kind.ndim == 2 else (10, 10)), 288)
    error = (f(noisy(x)) - x).flatten(0, -2).mean(0)[24:-24]
    for period in (3, 4, 8, 16):
        assert error.view(-1, period).mean(0).diff().abs().max() < 0.5 / 255


def test_a_pilot_replaces_the_first_step(f):
    assert_alike(f(f.z, pilot=f(f.z, wiener=False)), f(f.z))
    assert gain(f(f.z, pilot=f.x), f(f.z), f.x) > 0.5


def test_small_chunks_leave_no_seams(f):
    z = noisy(photo(*((40, 330) if f.kind.ndim == 2 else (6, 26, 42))))
    whole = f.kind(0.1, backend="torch", memory_budget=1 << 32)(z)
    y = f(z, memory_budget=1 << 22)
    assert_alike(y, whole, 0.2 if f.kind is Best else 0.1)  # it has a step more to tip ties
    assert (y - whole).abs().max() < 0.02


def test_sigma_is_estimated_if_not_given(f):
    x = photo(*((96, 96) if f.kind.ndim == 2 else (12, 24, 24)))
    assert abs(gain(f(noisy(x), None), f(noisy(x)), x)) < 0.2


def test_blind_calls_remove_blotches_and_keep_the_guarantees(f):
    x = photo(*((96, 96) if f.kind.ndim == 2 else (4, 96, 64)))[None]
    z = blotchy(x[0])[None]
    y = f(z, None)
    assert gain(y, z, x) > 2
    assert_alike(f(torch.cat([z, 2.0**-30 * z]), None)[1:] * 2.0**30, y)
    assert_alike((f(4000 * z - 1000, None) + 1000) / 4000, y)


def test_a_sigma_map(f):
    sigma = torch.linspace(0, 0.2, f.shape[-1])
    z = f.x + sigma * noisy(0 * f.x, 1.0)
    y = f(z, sigma.expand(f.shape))
    assert gain(y, f(z, 0.1), f.x) > 0.5
    assert torch.equal(y[..., 0], z[..., 0])
    assert_alike(f(f.z, torch.full(f.shape, 0.1)), f(f.z))


def test_masked_pixels_affect_nothing_and_come_back(f):
    valid = torch.rand(f.shape) > 0.05
    valid[..., :5] = False
    y = f(torch.where(valid, f.z, torch.nan), mask=valid)
    assert y[..., ~valid].isnan().all()
    assert gain(y[..., valid], f(f.z)[..., valid], f.x[..., valid]) > -1
    other = f(torch.where(valid, f.z, -1e30), mask=valid)
    assert torch.equal(other, torch.where(valid, y, -1e30))
    assert torch.equal(f(f.z, None, mask=torch.tensor(False)), f.z)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_values_that_are_not_finite_raise_or_stay_in_their_sample(f, value):
    z = torch.cat([f.z, f.z])
    z.view(-1)[::97][:9] = value
    with pytest.raises(ValueError, match="x contains NaN or infinity"):
        f(z)
    assert_alike(f(z, check_finite=False)[1:], f(f.z), 0.01)
