"""The calls of the reference packages. scripts/benchmarks/compat.py compares them with those."""

import functools
import pickle
import sys
import types

import numpy as np
import pytest
import torch
from scipy import ndimage
from support import assert_alike, photo

from torchbm3d import BM3D, BM4D, compat
from torchbm3d.compat import bm3d, bm4d, running, translation

IMAGE = photo(48, 56)[0].double().numpy()
COLOUR = photo(48, 56, colour=True).movedim(0, -1).double().numpy()
VOLUME = photo(12, 20, 22)[0].double().numpy()
FIRST = bm3d.BM3DStages.HARD_THRESHOLDING


def noisy(x, sigma=0.1, seed=0):
    return x + sigma * np.random.RandomState(seed).standard_normal(x.shape)


def gain(y, z, x):
    assert (y.shape, y.dtype) == (x.shape, np.float64)
    return 10 * np.log10(np.mean((z - x) ** 2) / np.mean((y - x) ** 2))


def alike(a, b):
    assert_alike(torch.as_tensor(a), torch.as_tensor(b))


def profile(kind=bm3d.BM3DProfile, **attributes):
    made = kind()
    for name, value in attributes.items():
        setattr(made, name, value)
    return made


def coloured(x, kernel):
    """With noise of that colour and a sigma of 0.1, and its spectrum in the packages' scaling."""
    response = np.fft.fftn(0.1 * kernel / np.linalg.norm(kernel), x.shape, range(x.ndim))
    noise = np.fft.ifftn(np.fft.fftn(noisy(0 * x, 1)) * response).real
    return x + noise, np.abs(response) ** 2 * x.size


@pytest.fixture
def on_torch(monkeypatch):
    """Spares compiling kernels for each geometry."""
    for kind in (BM3D, BM4D):
        monkeypatch.setattr(running, kind.__name__, functools.partial(kind, backend="torch"))
    monkeypatch.setattr(running, "_kept", running._build)


Z = noisy(IMAGE)


def test_the_default_is_our_default():
    y, volume = bm3d.bm3d(Z, 0.1), noisy(VOLUME)
    assert gain(y, Z, IMAGE) > 5
    alike(y, BM3D(0.1)(torch.tensor(Z).float()))
    alike(bm4d.bm4d(volume, 0.1), BM4D(0.1)(torch.tensor(volume).float()))
    for same in (
        bm3d(z=Z, sigma_psd=0.1, profile=bm3d.BM3DProfile()),
        pickle.loads(pickle.dumps(bm3d))(Z[..., None], [0.1]),
        bm3d(Z, np.full(Z.shape, 0.01 * Z.size)),
        bm3d(Z, np.full((16, 16, 1), 0.01 * 256)),
        bm3d(Z[::-1].copy()[::-1].astype(">f4"), np.float32(0.1)),
        bm3d(Z, 0.1, stage_arg=bm3d(Z, 0.1, stage_arg=FIRST)),
        bm3d(Z, 0.05, profile(filter_strength=2, num_threads=3)),
        bm3d(Z, 0.1, profile(num_threads=-1)),
    ):
        alike(same, y)
    assert compat.bm3d_rgb is bm3d.bm3d_rgb


@pytest.mark.slow
def test_sigma_is_in_the_units_of_the_data():
    y = bm3d(Z, 0.1)
    alike(bm3d(Z * 255, 25.5) / 255, y)
    alike(bm3d(Z + 1e7, 0.1) - 1e7, y)
    assert gain(bm3d(Z, 25 / 255), bm3d(Z, 25), IMAGE) > 3
    np.testing.assert_array_equal(bm3d(Z, 0), Z)
    whole = bm3d((Z.clip(0, 1) * 255).astype(np.uint8), 25)
    assert (whole != whole.round()).any()


def test_channels_use_the_groups_of_the_first():
    z = np.stack([noisy(IMAGE, 0.02), noisy(1 - IMAGE, 0.2, 1)], -1)
    y, (first, found) = bm3d(z, [0.02, 0.2]), bm3d(z[..., 0], 0.02, blockmatches=(True, True))
    alike(y, np.stack([first, bm3d(z[..., 1], 0.2, blockmatches=found)], -1))
    alike(bm3d(z, np.array([0.02, 0.2]) ** 2 * np.full(z.shape, IMAGE.size)), y)
    assert gain(y[..., 1], bm3d(z[..., 1], 0.2), 1 - IMAGE) > 0.3


@pytest.mark.parametrize(("space", "ours"), [("opp", "opponent"), ("YCbCr", "ycbcr")])
def test_rgb(space, ours):
    z = noisy(COLOUR)
    y = BM3D(0.1, color=ours)(torch.tensor(z).float().movedim(-1, 0)).movedim(0, -1)
    alike(bm3d.bm3d_rgb(z, 0.1, colorspace=space), y)
    alike(bm3d.bm3d_rgb(z, [0.1] * 3, "np", space), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "x", "kernel"),
    [
        (bm3d, IMAGE, np.ones((1, 9))),
        (bm3d, IMAGE, np.cos(np.add.outer(np.arange(15), np.arange(15)))),
        (bm4d, VOLUME, np.ones((1, 1, 5))),
    ],
    ids=["streaks", "diagonal waves", "volume"],
)
def test_a_power_spectrum(call, x, kernel):
    z, power = coloured(x, kernel)
    assert gain(call(z, power), call(z, 0.1), x) > (6 if len(kernel) > 1 else 2)


def test_blockmatches():
    y, (first, second) = bm3d(Z, 0.1, blockmatches=(True, True))
    assert isinstance(first, bm4d.BlockMatchStorage)
    alike(bm3d(Z, 0.1, blockmatches=(first, second)), y)
    other = noisy(IMAGE, seed=1)
    kinds = [(False, False), (first, False), (False, second), (first, second)]
    assert len({bm3d(other, 0.1, blockmatches=each).tobytes() for each in kinds}) == 4
    assert bm3d(Z, 0.1, blockmatches=(first, True))[1][0] is None
    assert bm3d(Z, 0.1, stage_arg=FIRST, blockmatches=(True, True))[1][1] is None
    with pytest.raises(ValueError, match="the other stage"):
        bm3d(Z, 0.1, blockmatches=(second, first))
    with pytest.raises(ValueError, match="these matches"):
        bm3d(Z[1:], 0.1, blockmatches=(first, second))


# Where the reference takes the middle of a side to be, as seen from the shift of its results.
MIDDLE = dict(enumerate([0, 0, 1, 2, 2, 2, 3, 4, 4], 1))


@pytest.mark.parametrize("shape", [*((n, n) for n in MIDDLE), (4, 6), (2, 9), (7, 1)])
def test_deblurring(shape):
    psf = np.random.RandomState(0).rand(*shape)
    psf /= psf.sum()
    spectrum = np.fft.fft2(psf, IMAGE.shape) * np.fft.fft2(IMAGE)
    z = noisy(np.roll(np.fft.ifft2(spectrum).real, [-MIDDLE[n] for n in shape], (0, 1)), 0.01)
    y = bm3d.bm3d_deblurring(z, 0.01, psf)
    assert gain(y, z, IMAGE) > (4 if psf.size > 1 else 0.5)
    assert gain(bm3d.bm3d_deblurring(z * 100, 1, psf * 4) / 25, y, IMAGE) == pytest.approx(
        0, abs=0.1
    )


@pytest.mark.slow
def test_deblurring_colour_and_without_noise():
    psf = bm3d.gaussian_kernel((5, 7), 1, 1.5)
    z = ndimage.convolve(COLOUR, psf[..., None], mode="wrap")
    assert gain(bm3d.bm3d_deblurring(noisy(z, 0.005), 0.005, psf), z, COLOUR) > 2
    assert gain(bm3d.bm3d_deblurring(z, 0, psf), z, COLOUR) > 10


def test_volumes_images_and_lists(on_torch):
    z, thin = noisy(VOLUME[:8, :12, :12]), noisy(COLOUR[:20, :20])
    assert gain(bm4d(Z, 0.1), Z[..., None], IMAGE[..., None]) > 5
    assert gain(bm4d(thin, 0.1), thin, COLOUR[:20, :20]) > 5
    listed = bm4d.bm4d_multichannel([z, 2 * z], [0.1, 0.2])
    assert isinstance(listed, list)
    alike(np.stack(listed), np.stack([bm4d(z, 0.1), 2 * bm4d(z, 0.1)]))
    first = bm4d.bm4d_multichannel(np.stack([z, z]), 0.1, "np", bm4d.BM4DStages.HARD_THRESHOLDING)
    alike(bm4d.bm4d_multichannel(np.stack([z, z]), 0.1, stage_arg=first)[1], listed[0])


@pytest.mark.parametrize(
    ("package", "name"), [(p, n) for p in (bm3d, bm4d) for n in p.__all__ if "DProfile" in n]
)
def test_every_profile_denoises(on_torch, package, name):
    x = IMAGE[:32, :32] if package is bm3d else VOLUME[:10, :12, :6]
    z = noisy(x)
    assert gain(package(z, 0.1, getattr(package, name)()), z, x) > 4


@pytest.mark.slow
def test_attributes_reach_the_steps():
    changed = {"bs_wiener": 6, "search_window_ht": 21, "lambda_thr3d": 2.5, "mu2": 1, "beta": 1}
    ours = translation.translate(profile(transform_3rd_dim_name="dct", **changed), 2, False)
    first = {"search_radius": 10, "even_window": False, "threshold": 2.5, "kaiser_beta": 1}
    second = {"patch_size": 6, "step": 3, "search_radius": 19, "noise_factor": 1}
    both = {"group_transform": "dct"}
    assert ours == BM3D.profiles["default"].replace(first=first | both, second=second | both)
    y = bm3d(Z, 0.1, stage_arg=FIRST)
    assert bm3d(Z, 0.1, profile(sharpen_alpha=1.3), FIRST).std() > 1.05 * y.std()
    loose = profile(bm3d.BM3DProfileRefilter, residual_thr=1)
    assert gain(bm3d(Z, 0.1, "refilter"), bm3d(Z, 0.1, loose), IMAGE) > 0.3


@pytest.mark.parametrize(
    ("package", "name", "value"),
    [
        *[(bm3d, name, 1) for name in ("tau_match", "tau_match_wiener", "nf", "k", "gamma")],
        (bm3d, "dec_level", 1),
        (bm3d, "transform_2d_ht_name", "dst"),
        (bm3d, "bs_ht", 12),
        (bm3d, "step_ht", 9),
        (bm3d, "sharpen_alpha", 0),
        (bm3d, "filter_strength", -1),
        (bm4d, "min_3d_size_ht", 4),
        (bm4d, "sharpen_alpha_3d", 1.2),
        (bm4d, "nf", (8, 8, 8)),
    ],
)
def test_what_cannot_be_honoured_raises_by_name(package, name, value):
    given = profile(bm3d.BM3DProfile if package is bm3d else bm4d.BM4DProfile, **{name: value})
    with pytest.raises(ValueError, match=f"{name}=.* cannot be honoured"):
        package(VOLUME, 0.1, given)


def test_one_pilot_serves_every_channel(on_torch):
    x = VOLUME[:8, :12, :12]
    for z, pilot in (([noisy(x), noisy(x, seed=1)], x), ([Z, Z], IMAGE)):
        each = bm4d.bm4d_multichannel(z, 0.1, stage_arg=[pilot, pilot])
        np.testing.assert_array_equal(bm4d.bm4d_multichannel(z, 0.1, stage_arg=pilot), each)
    z = np.dstack([Z, Z])
    alike(bm3d(z, 0.1, stage_arg=IMAGE)[..., 1], bm3d(Z, 0.1, stage_arg=IMAGE))


@pytest.mark.parametrize(
    ("package", "name"), [(bm3d, "lambda_thr3d_re"), (bm3d, "mu2_re"), (bm4d, "lambda_thr_re")]
)
def test_the_settings_of_refiltering_are_followed(on_torch, package, name):
    """Noise comes back with the residual's peaks, and these settings say how much of it stays."""
    x = IMAGE if package is bm3d else VOLUME[:8, :12, :12]
    z, power = coloured(x, np.ones((1,) * (x.ndim - 1) + (9,)))
    kind = bm3d.BM3DProfileRefilter if package is bm3d else bm4d.BM4DProfileRefilter
    stage, limit = (bm3d.BM3DStages.ALL_STAGES, 3) if name == "mu2_re" else (FIRST, 2)
    weak, strong = (
        package(z, power, profile(kind, residual_thr=limit, **{name: n}), stage) for n in (0.1, 3)
    )
    assert gain(strong, weak, x) > 0.05
    with pytest.raises(ValueError, match=f"{name}=-1 cannot be honoured"):
        package(x, 0.1, profile(kind, **{name: -1}))


@pytest.mark.parametrize("space", ["opp", "YCbCr"])
def test_rgb_to(space):
    y, high, low, factor, matrix = bm3d.rgb_to(noisy(COLOUR), space)
    np.testing.assert_allclose([y.min((0, 1)), y.max((0, 1))], [[0] * 3, [1] * 3])
    np.testing.assert_allclose(bm3d.rgb_to(y, space, True, high, low)[0], noisy(COLOUR))
    noise = y - (COLOUR @ matrix.T - low) / (high - low)
    np.testing.assert_allclose(noise.var((0, 1)), 0.01 * factor, rtol=0.1)
    assert np.isfinite(bm3d.rgb_to(np.ones((2, 2, 3)), space)[0]).all()


def test_the_helpers_of_bm4d():
    bell = bm4d.gaussian_kernel_3d((9, 9, 9), 0.7, 2, 1)
    np.testing.assert_allclose(bell[..., 4], bm4d.gaussian_kernel((9, 9), 0.7, 2))
    np.testing.assert_allclose(bell[..., 5], bell[..., 4] * np.exp(-0.5))
    np.testing.assert_allclose(bm4d.rotate_to(bell, [0, 2, 0]), bell.swapaxes(0, 1), atol=1e-12)
    line = bm4d.rotate_to(bm4d.gaussian_kernel_3d((9, 9, 9), 3, 0.7, 0.7), [1, 0, 1])
    assert line[6, 4, 6] > 100 * line[6, 4, 2]
    assert not np.any(bm4d.get_shift_params((4, 4, 4), (3, 3, 3)))

    wave = 0.05 * np.cos(np.indices((32, 32, 4))[0] * np.pi / 4)
    peaks, power = bm4d.get_filtered_residual(noisy(wave), 0 * wave, 0.1, (4, 4, 1), 4)
    assert gain(peaks, noisy(wave), wave) > 15
    assert power.max() == power[4, 0, 0] == pytest.approx(0.01 * wave.size)
    assert not power[16].any()


def test_bad_arguments():
    for call, error, cause in [
        (lambda: profile(step=3), AttributeError, "'step'"),
        (lambda: bm3d(Z, 0.1, "fast"), TypeError, "'vn_old'"),
        (lambda: bm3d(Z, 0.1, bm4d.BM4DProfile()), TypeError, "BM3DProfile"),
        (lambda: bm3d(Z[0], 0.1), ValueError, "2 or 3 axes"),
        (lambda: bm3d(Z + 0j, 0.1), ValueError, "complex"),
        (lambda: bm3d(Z * np.nan, 0.1), ValueError, "NaN"),
        (lambda: bm3d(Z, -0.1), ValueError, "negative"),
        (lambda: bm3d(Z, None), TypeError, "sigma_psd"),
        (lambda: bm3d(COLOUR, [0.1, 0.2]), ValueError, "sigma_psd"),
        (lambda: bm3d(Z, 0.1, stage_arg=bm3d.BM3DStages.WIENER_FILTERING), ValueError, "pilot"),
        (lambda: bm3d(Z, 0.1, stage_arg=Z.T), ValueError, "stage_arg"),
        (lambda: bm3d(Z, 0.1, blockmatches=True), TypeError, "pair"),
        (lambda: bm3d(Z, 0.1, blockmatches=(Z, Z)), TypeError, r"blockmatches\[0\]"),
        (lambda: bm3d.bm3d_rgb(Z, 0.1), ValueError, r"\(M, N, 3\)"),
        (lambda: bm3d.bm3d_rgb(COLOUR, 0.1, colorspace="lab"), ValueError, "colorspace"),
        (lambda: bm3d.bm3d_deblurring(Z, 0.1, np.zeros((3, 3))), ValueError, "psf"),
    ]:
        with pytest.raises(error, match=cause):
            call()


def test_install_serves_deepinv_and_the_imports_of_scico(no_reference):
    import deepinv

    compat.install()
    from bm3d.profiles import BM3DProfile
    from bm4d.bm4d_ctypes import BlockMatchStorage
    from bm4d.profiles import BM4DProfile

    assert BlockMatchStorage is bm4d.BlockMatchStorage
    assert (BM3DProfile, BM4DProfile) == (bm3d.BM3DProfile, bm4d.BM4DProfile)
    for x in (IMAGE[None], np.moveaxis(COLOUR, -1, 0)):
        y = deepinv.models.BM3D(use_legacy=True)(torch.tensor(noisy(x))[None], 0.1)
        assert gain(y[0].numpy(), noisy(x), x) > 5
    sys.modules["bm4d"] = types.ModuleType("bm4d")
    with pytest.raises(RuntimeError, match="imported already"):
        compat.install()
