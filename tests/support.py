"""Images and helpers that the tests share."""

import contextlib
import functools
import os
from pathlib import Path

import pytest
import torch
from skimage import data

from torchbm3d import BM3D, BM4D, GBM3D, VBM3D, GaussianThresholdBM3D
from torchbm3d.evaluation.protocol import score
from torchbm3d.models import HardStep, Profile, WienerStep

MODELS = [BM3D, GBM3D, GaussianThresholdBM3D, BM4D, VBM3D]
PROFILES = [(model, name) for model in MODELS for name in model.profiles]
ROOT = Path(__file__).parent.parent
# A profile whose kernels compile quickly.
SMALL = {"patch_size": 2, "step": 2, "search_radius": 2, "group_size": 2}
TINY = Profile(HardStep(**SMALL), WienerStep(**SMALL))


@functools.cache
def _photograph(colour):
    if colour:
        return torch.tensor(data.astronaut()).permute(2, 0, 1)[:, 60:, 150:] / 255
    return torch.tensor(data.camera())[None, 90:, 180:] / 255


def photo(*shape, colour=False):
    """(C, *shape) of a real photograph. A volume pans across it."""
    image = _photograph(colour)
    if len(shape) == 2:
        return image[:, : shape[0], : shape[1]].clone()
    return torch.stack([image[:, : shape[1], z : z + shape[2]] for z in range(shape[0])], 1)


def barcode(height, width):
    """(1, H, W) of random squares, three pixels wide: content that looks like noise."""
    bits = torch.rand(1, height, width, generator=torch.Generator().manual_seed(2)) < 0.5
    return 0.1 + 0.8 * bits[:, torch.arange(height) // 3][..., torch.arange(width) // 3]


def noisy(x, sigma=0.1):
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(1))
    return x + sigma * noise.to(x.device)


def blotchy(x, sigma=0.06):
    """With noise that is smooth along every axis, and grows with the brightness."""
    noise = noisy(torch.zeros_like(x), 1.0)
    for axis in range(1, x.ndim):
        noise = noise + (noise.roll(1, axis) + noise.roll(-1, axis)) / 2
    return x + sigma * noise / noise.std() * (0.5 + x).sqrt()


def head(size=160):
    """(1, H, W) like a slice of MRI: a smooth photograph within a disc, on black."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    tissue = torch.nn.functional.avg_pool2d(photo(size + 2, size + 2), 3, 1)
    return (0.3 + 0.6 * tissue) * (torch.hypot(y, x) < 0.9)


def magnitudes(x, sigma, coils=1, shape=lambda noise: noise):
    """The root sum of squares of so many coils, with noise that a function may shape."""
    noise = shape(torch.randn(2 * coils, *x.shape, generator=torch.Generator().manual_seed(1)))
    return (x / (2 * coils) ** 0.5 + sigma * noise).norm(dim=0)


def gain(y, z, x):
    """By how many dB ``y`` is closer to ``x`` than ``z`` is."""
    return score(y, x) - score(z, x)


def assert_alike(a, b, scale=1.0):
    """Equal, but for the few groups in which rounding tipped a near-tie or a threshold."""
    assert a.shape == b.shape
    assert (a.double() - b.double()).abs().mean() < 2e-4 * scale


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def data_folder(name):
    path = Path(os.environ.get("TORCHBM3D_DATA", "unset"), name)
    if not path.exists():
        pytest.skip(f"needs {name} in the folder that TORCHBM3D_DATA names")
    return path
