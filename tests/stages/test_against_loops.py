"""Each stage beside a few lines of obvious loops, or an outside library."""

import itertools

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import torch

from torchbm3d.solvers import Blur
from torchbm3d.stages import (
    Aggregator,
    AngularMatcher,
    FFTMatcher,
    GaussianThreshold,
    GroupTransform,
    HardThreshold,
    LearnedShrink,
    Matches,
    PatchExtractor,
    WienerShrink,
)
from torchbm3d.stages.correlation import exact_variance
from torchbm3d.stages.stack import StackWavelet
from torchbm3d.tensors.spectrum import autocovariance

GEOMETRIES = pytest.mark.parametrize(
    ("shape", "patch"), [((13, 11), (4, 3)), ((5, 7, 6), (2, 3, 4))]
)


def area(corner, patch):
    return (..., *(slice(int(a), int(a) + p) for a, p in zip(corner, patch, strict=True)))


def squared(a, b):
    return (a - b).square().sum()


def angle(a, b):
    a, b = (p.flatten(1) - p.flatten(1).mean(1, keepdim=True) for p in (a, b))
    return -(a * b).sum() / (a.norm() * b.norm())


def ranked(image, patch, step, radius, distance):
    """For each reference, (distance, position) of all its candidates from the nearest."""
    places = [range(n - p + 1) for n, p in zip(image.shape[1:], patch, strict=True)]
    for reference in itertools.product(*(axis[::step] for axis in places)):
        near = [
            axis[max(r - radius, 0) : r + radius + 1]
            for axis, r in zip(places, reference, strict=True)
        ]
        own = image[area(reference, patch)]
        yield sorted(
            (float(distance(own, image[area(q, patch)])), list(q)) for q in itertools.product(*near)
        )


@GEOMETRIES
@pytest.mark.parametrize(("kind", "distance"), [(FFTMatcher, squared), (AngularMatcher, angle)])
def test_matching(shape, patch, kind, distance):
    x = torch.rand(2, 2, *shape, dtype=torch.float64) + 1000
    position = kind(patch, step=2, search_radius=2, group_size=4)(x).position
    for image, found in zip(x, position, strict=True):
        assert found.tolist() == [
            [q for _, q in group[:4]] for group in ranked(image, patch, 2, 2, distance)
        ]


def test_the_cutoff_rounds_down_to_a_power_of_two():
    x = torch.rand(1, 1, 12, 12, dtype=torch.float64)
    size = FFTMatcher(3, step=3, search_radius=3, group_size=8, max_distance=0.09)(x).size
    close = [
        sum(d <= 0.09 * 9 for d, _ in group[:8]) for group in ranked(x[0], (3, 3), 3, 3, squared)
    ]
    assert size[0].tolist() == [2 ** int(np.log2(n)) for n in close]
    assert len(set(close)) > 3


def test_above_sigma_40_patches_are_thresholded_first():
    def thresholded(a, b):
        a, b = (scipy.fft.dctn(p.numpy(), norm="ortho") for p in (a, b))
        return np.square(a * (abs(a) > 50) - b * (abs(b) > 50)).sum()

    x = 255 * torch.rand(1, 1, 10, 10, dtype=torch.float64).expand(2, 1, 10, 10)
    matcher = FFTMatcher(4, step=3, search_radius=3, group_size=4, prefilter=1.0)
    position = matcher(x, torch.tensor([[40.0], [50.0]]).double()).position
    for found, distance in zip(position, (squared, thresholded), strict=True):
        assert found.tolist() == [
            [q for _, q in g[:4]] for g in ranked(x[0], (4, 4), 3, 3, distance)
        ]


@pytest.mark.parametrize("kind", [FFTMatcher, AngularMatcher])
def test_the_reference_leads_among_ties(kind):
    position = kind(4, step=4, search_radius=3, group_size=4)(torch.ones(1, 1, 8, 8)).position
    assert position[0, :, 0].tolist() == [[0, 0], [0, 4], [4, 0], [4, 4]]


def test_a_flat_patch_matches_flat_ones_by_angle():
    x = torch.rand(1, 1, 4, 12)
    x[..., :6] = 0.3
    position = AngularMatcher(4, step=4, search_radius=8, group_size=3)(
        x, torch.full((1, 1), 0.1)
    ).position
    assert sorted(position[0, 0, :, 1].tolist()) == [0, 1, 2]


@GEOMETRIES
@pytest.mark.parametrize("sparse", [False, True])
def test_extraction_and_aggregation(shape, patch, sparse):
    x = torch.rand(2, 3, *shape)
    position = FFTMatcher(patch, step=1, search_radius=2, group_size=4)(x).position
    matches = Matches(position[:, ::13] if sparse else position)
    groups = PatchExtractor(patch)(x, matches)
    matches = Matches(matches.position, 2 ** torch.randint(3, matches.position.shape[:2]))
    estimates, variance = torch.rand_like(groups), 1 + torch.rand(groups.shape[:3])
    window = torch.tensor(np.prod(np.meshgrid(*(np.kaiser(p, 2) for p in patch), indexing="ij"), 0))
    top, bottom = torch.zeros_like(x), torch.zeros_like(x)
    for b, n, k in np.ndindex(matches.position.shape[:3]):
        at = area(matches.position[b, n, k], patch)
        assert torch.equal(groups[b, :, n, k], x[b][at].flatten(1))
        if k < matches.size[b, n]:
            weight = window / variance[b, :, n].view(3, *(1,) * len(patch))
            top[b][at] += weight * estimates[b, :, n, k].view(3, *patch)
            bottom[b][at] += weight
    torch.testing.assert_close(
        Aggregator(patch)(estimates, matches, shape, variance), (top, bottom)
    )


@pytest.mark.parametrize("patch", [(4, 6), (2, 3, 5)])
@pytest.mark.parametrize(("name", "oracle"), [("dct", scipy.fft.dctn), ("dft", scipy.fft.fftn)])
def test_the_group_transform_equals_scipy(patch, name, oracle):
    group = torch.rand(8, *patch, dtype=torch.float64)
    transform = GroupTransform(patch, 8, patch_transform=name, group_transform=name)
    for size in (8, 2):
        spectra = transform(group.view(1, 1, 1, 8, -1), torch.tensor([[size]])).view(group.shape)
        np.testing.assert_allclose(
            spectra[:size], oracle(group[:size].numpy(), norm="ortho"), atol=1e-12
        )
        assert not spectra[size:].any()


@pytest.mark.parametrize("along", ["haar", "hadamard", "dct"])
def test_the_group_transform_inverts_and_keeps_sigma(along):
    transform = GroupTransform(8, 16, patch_transform="bior1.5", group_transform=along)
    groups = torch.randn(1, 1, 2000, 16, 64)
    assert (transform(groups).std(2) - 1).abs().max() < 0.08
    torch.testing.assert_close(transform.inverse(transform(groups)), groups)


def test_the_volume_wavelet_equals_pywavelets():
    volume, wavelet = torch.rand(16, 32, 8, dtype=torch.float64), StackWavelet(3)
    bands, low = wavelet(volume), volume.numpy()
    for level in bands[:-1]:
        expected = pywt.dwtn(low, ("bior1.5", "bior1.5", "haar"), "periodization")
        for key, band in expected.items():
            np.testing.assert_allclose(
                level[tuple(slice(c == "d", None, 2) for c in key)], band, atol=1e-12
            )
        low = expected["aaa"]
    torch.testing.assert_close(wavelet.inverse(bands), volume)


@pytest.mark.parametrize("mode", ["hard", "soft", "garrote"])
def test_thresholds_equal_pywavelets(mode):
    spectra = torch.randn(4, 16, dtype=torch.float64)
    spectra[0, 0] = 0.1
    shrunk, kept = HardThreshold(2.0, shrinkage=mode)(spectra, 0.5)
    expected = pywt.threshold(spectra.numpy(), 1.0, mode)
    expected[0, 0] = 0.1
    np.testing.assert_allclose(shrunk, expected)
    assert kept.sum() == np.count_nonzero(expected)


@pytest.mark.parametrize("cylindrical", [False, True])
def test_the_gaussian_threshold(cylindrical):
    stage = GaussianThreshold(2.7, spread="table", cylindrical=cylindrical)
    for sigma, spread in [(20.0, 8), (40.0, 10), (80.0, 12), (100.0, 16)]:
        limit = stage.limit(torch.tensor(sigma)).view(16, 8, 8)
        radius = 3**2 + 1**2 + (0 if cylindrical else 2**2)
        assert limit[-2, 3, -1] == pytest.approx(2.7 * sigma * np.exp(-radius / (2 * spread**2)))


def test_wiener_and_untrained_learned_shrinkage():
    spectra, pilot = torch.randn(2, 3, 16, 64)
    gain = pilot**2 / (pilot**2 + 0.6 * 0.5**2)
    gain[:, 0, 0] = 1
    for stage in (WienerShrink(0.6), LearnedShrink()):
        torch.testing.assert_close(stage(spectra, 0.5, pilot), (spectra * gain, gain**2))


def test_the_variance_of_correlated_noise_is_exact():
    kernel = torch.rand(2, 3, dtype=torch.float64)
    kernel /= kernel.norm()
    matches = Matches(torch.tensor([[[[2, 2], [2, 3], [4, 1], [7, 7]]]]))
    transform, lags = GroupTransform(4, 4), autocovariance(abs(np.fft.fft2(kernel, (9, 9))) ** 2)
    # Each white sample's contribution to each coefficient, one channel a sample.
    responses = Blur(kernel)(torch.eye(256, dtype=torch.float64).view(1, 256, 16, 16))
    expected = transform(PatchExtractor(4)(responses, matches)).square().sum(1, keepdim=True)
    torch.testing.assert_close(
        exact_variance(lags, transform, (2 * 5, 2 * 5))(matches, kernel), expected
    )
