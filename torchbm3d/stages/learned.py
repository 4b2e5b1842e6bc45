"""Learned shrinkage: a small network that sets each coefficient's gain."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from ..tensors.geometry import PerAxis, per_axis
from ..tensors.precision import Constant, matmul
from .base import Stage
from .threshold import keep_group_dc

HIDDEN, ATOMS = 48, 32
# The network sees a magnitude m, in sigma, as 2 m / (m + KNEE) - CENTRE.
KNEE, CENTRE = 1.5, 0.4
WEIGHTS = ("atoms", "encode", "relate", "decode", "bias", "base")


def haar_bands(group_size: int) -> np.ndarray:
    """The band that each row of a group's spectrum belongs to, from the mean to the finest."""
    return np.array([row.bit_length() for row in range(group_size)])


class LearnedShrink(Stage):
    """Wiener shrinkage whose signal-to-noise ratio comes from a network.

    With z and p the noisy and the pilot coefficient in units of sigma, the estimate is
    ``z - (z - h p) / (1 + t²)``, where ``t = (a + u) |p| + b |z| + c |z - p| + v``. The tables
    a, b, c and h are learned for each frequency and each Haar band along the group.

    The network gives u and v. It reads the magnitudes in one row of the spectrum, and the mean
    of its first layer over all rows. Magnitudes cannot tell one diagonal edge from the other, so
    it also reads the pilot's projections on a few learned atoms, and adds a share of each.
    It never sees the DC or sigma itself, so the result follows any scale and offset of the data.

    A new stage equals ``WienerShrink(0.6)``. Its parameters are frozen, so that plain calls stay
    on the compiled path; ``requires_grad_()`` makes them trainable.

    Args:
        patch_size: An integer for square patches, or one for each of 2 or 3 axes.
        group_size: K.
    """

    settings = ("patch_size", "group_size")
    weight_names, keep_dc = WEIGHTS, True

    def __init__(self, patch_size: PerAxis = 8, group_size: int = 16) -> None:
        super().__init__()
        self.patch_size, self.group_size = per_axis(patch_size, "patch_size"), group_size
        pixels, bands = math.prod(self.patch_size), (group_size - 1).bit_length() + 1
        self.band = Constant(haar_bands(group_size))
        rng = np.random.default_rng(0)  # building a model leaves the user's seed alone

        def random(inputs: int, outputs: int) -> nn.Parameter:
            values = rng.normal(0, inputs**-0.5, (inputs, outputs))
            return nn.Parameter(torch.tensor(values, dtype=torch.float32))

        self.atoms = random(pixels, ATOMS)
        self.encode = random(2 * pixels + ATOMS, HIDDEN)
        self.relate = random(2 * HIDDEN, HIDDEN)
        self.decode = nn.Parameter(torch.zeros(HIDDEN, 2 * pixels + ATOMS))
        # The first layer's for each band, then the second layer's.
        self.bias = nn.Parameter(torch.zeros(bands + 1, HIDDEN))
        # a, b, c, h, and each coefficient's share in the group's weight.
        start = torch.tensor([0.6**-0.5, 0, 0, 0, 1])
        self.base = nn.Parameter(start.view(5, 1, 1).repeat(1, bands, pixels))
        self.requires_grad_(False)

    def forward(
        self, spectra: Tensor, sigma: Tensor | float, pilot: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The shrunk spectra (..., K, P), and the share of its noise that each entry kept."""
        weights = [getattr(self, name).to(spectra.device, spectra.dtype) for name in WEIGHTS]
        atoms, encode, relate, decode, bias, base = weights
        band = self.band.like(spectra).long()
        a, b, c, h, share = base.index_select(1, band)
        not_dc = keep_group_dc(torch.ones_like(a), 0.0)
        z, p = spectra * (not_dc / sigma), pilot * (not_dc / sigma)
        q = matmul(p, atoms)
        size_z, size_p, size_q = z.abs(), p.abs(), q.abs()

        features = (2 - CENTRE) - 2 * KNEE / (torch.cat([size_p, size_z, size_q], -1) + KNEE)
        first = (matmul(features, encode) + bias.index_select(0, band)).relu()
        context = matmul(first.mean(-2, keepdim=True), relate[HIDDEN:]) + bias[-1]
        second = (matmul(first, relate[:HIDDEN]) + context).relu()
        u, v, gate = (matmul(second, part) for part in decode.split([a.shape[1]] * 2 + [ATOMS], 1))

        t = v.addcmul(a + u, size_p).addcmul(b, size_z).addcmul(c, (z - p).abs())
        loss = (t.square() + 1).reciprocal()
        change = matmul(gate * q / (size_q + KNEE), atoms.T)
        change = change.addcmul(z.addcmul(-h, p), loss, value=-1)
        return spectra.addcmul(change, not_dc * sigma), ((1 - loss) * share).square() + (1 - not_dc)
