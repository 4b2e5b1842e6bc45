"""Bases, lags and half-size images, each beside its definition or an outside library."""

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import torch

from torchbm3d.estimation.description import folded, given_lags
from torchbm3d.solvers import Blur
from torchbm3d.stages import (
    GroupTransform,
)
from torchbm3d.tensors import pyramid
from torchbm3d.tensors.bases import basis, wavelet_octave
from torchbm3d.tensors.components import colour_basis
from torchbm3d.tensors.spectrum import coefficient_variances


@pytest.mark.parametrize("name", ["haar", "bior1.5", "db2"])
@pytest.mark.parametrize("size", [2, 8, 16])
def test_a_wavelet_octave_equals_pywavelets(name, size):
    expected = np.concatenate(pywt.dwt(np.eye(size), name, "periodization", axis=0))
    np.testing.assert_allclose(wavelet_octave(name, size), expected, atol=1e-12)


def test_hadamard():
    np.testing.assert_allclose(basis("hadamard", 16)[0], scipy.linalg.hadamard(16) / 4)


def test_lags_give_the_variance_of_each_coefficient_at_both_sizes():
    kernel = torch.outer(*torch.rand(2, 3, dtype=torch.float64))
    kernel /= kernel.norm()
    lags = folded(given_lags(kernel, None, 2)[0])[None, None]
    responses = Blur(kernel)(torch.eye(576, dtype=torch.float64).view(1, 576, 24, 24))
    small, factor = pyramid.halve_lags(lags, (24, 24))
    for image, own, sigma in ((responses, lags, 1), (pyramid.halve(responses), small, factor)):
        patch = image[..., 2:10, 2:10].reshape(1, 576, 1, 1, 64)
        expected = GroupTransform(8, 1, patch_transform="bior1.5")(patch).square().sum(1)
        ours = coefficient_variances(own, "bior1.5", (8, 8)) * sigma**2
        torch.testing.assert_close(ours.flatten(), expected.flatten(), atol=1e-6, rtol=1e-6)


def test_halving_and_doubling_leave_a_ramp_in_place():
    ramp = torch.arange(21.0)[:, None] + 3 * torch.arange(18.0).expand(1, 1, 5, 1, 18)
    back = pyramid.double(pyramid.halve(ramp), (5, 21, 18))
    torch.testing.assert_close(back[..., 4:-4, 4:-4], ramp[..., 4:-4, 4:-4])


def test_the_colour_basis_is_that_of_the_eigenvectors():
    axes = torch.linalg.qr(torch.randn(5, 3, 3))[0]
    whitened = axes @ torch.diag(torch.tensor([900.0, 200, 30])) @ axes.mT
    sigma = 0.1 + torch.rand(5, 3)
    forward, inverse = colour_basis(whitened * sigma[:, None] * sigma[..., None], sigma)
    torch.testing.assert_close(forward @ inverse, torch.eye(3).expand(5, 3, 3), atol=1e-5, rtol=0)
    rows = torch.nn.functional.normalize(forward * sigma[:, None], dim=-1)
    assert (rows @ axes).diagonal(dim1=1, dim2=2).abs().min() > 0.999
