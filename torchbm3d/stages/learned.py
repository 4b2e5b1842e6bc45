"""Learned shrinkage: a small network that sets each coefficient's gain."""

import math

import torch
from torch import Tensor, nn

from .geometry import PerAxis, per_axis
from .precision import Stage, matmul
from .threshold import keep_group_dc

HIDDEN = 48
# The network sees an energy e, in sigma², as e / (e + KNEE).
KNEE = 4.0


class LearnedShrink(Stage):
    """Wiener shrinkage whose signal-to-noise ratio comes from a network.

    With z and p the noisy and the pilot coefficient in units of sigma, the estimate is
    ``z - (z - h p) / (1 + t²)``, where ``t = (a + u) |p| + b |z| + c |z - p| + v``. The tables
    a, b, c and h are learned for each coefficient. The network gives u and v: it reads the energies
    of one row of the spectrum, and the mean of its first layer over all rows. It never sees the DC
    or sigma itself, so the result follows any scale and offset of the data.

    A new stage equals ``WienerShrink(0.6)``. Its parameters are frozen, so that plain calls stay
    on the compiled path; ``requires_grad_()`` makes them trainable.

    Args:
        patch_size: An integer for square patches, or one for each of 2 or 3 axes.
        group_size: K.
    """

    settings = ("patch_size", "group_size")
    keep_dc = True

    def __init__(self, patch_size: PerAxis = 8, group_size: int = 16) -> None:
        super().__init__()
        self.patch_size, self.group_size = per_axis(patch_size, "patch_size"), group_size
        pixels = math.prod(self.patch_size)
        generator = torch.Generator().manual_seed(
            0
        )  # building a model leaves the user's seed alone

        def random(inputs: int) -> Tensor:
            return torch.randn(inputs, HIDDEN, generator=generator, device="cpu") / math.sqrt(
                inputs
            )

        base = torch.tensor([0.6**-0.5, 0, 0, 0, 1]).view(5, 1, 1).repeat(1, group_size, pixels)
        self.encode = nn.Parameter(random(2 * pixels).to(base.device))
        self.relate = nn.Parameter(random(2 * HIDDEN).to(base.device))
        self.decode = nn.Parameter(torch.zeros(HIDDEN, 2 * pixels))
        self.bias = nn.Parameter(torch.zeros(2, group_size, HIDDEN))
        self.base = nn.Parameter(base)  # a, b, c, h, and each coefficient's share in the weight
        self.requires_grad_(False)

    def forward(
        self, spectra: Tensor, sigma: Tensor | float, pilot: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The shrunk spectra (..., K, P), and the share of its noise that each entry kept."""
        encode, relate, decode, bias, base = (
            table.to(spectra.device, spectra.dtype)
            for table in (self.encode, self.relate, self.decode, self.bias, self.base)
        )
        scale = keep_group_dc(torch.ones_like(base[0]), 0.0) / sigma
        z, p = spectra * scale, pilot * scale
        energy = torch.cat([p, z], -1).square()
        first = (matmul(energy / (energy + KNEE), encode) + bias[0]).relu()
        context = matmul(first.mean(-2, keepdim=True), relate[HIDDEN:])
        second = (matmul(first, relate[:HIDDEN]) + context + bias[1]).relu()
        u, v = (matmul(second, half) for half in decode.chunk(2, 1))

        a, b, c, h, share = base
        t = v.addcmul(a + u, p.abs()).addcmul(b, z.abs()).addcmul(c, (z - p).abs())
        loss = (t.square() + 1).reciprocal()
        kept = ((1 - loss) * share).square()
        return spectra - z.addcmul(-h, p) * sigma * loss, kept + keep_group_dc(torch.zeros_like(a))
