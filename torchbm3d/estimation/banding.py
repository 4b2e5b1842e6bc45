"""The offsets of rows, from the steps between them.

Offsets that are independent give steps of a known spectrum. A Wiener filter takes that share of
the steps. It leaves those that are far too large, as a horizon's is, and peaks in the spectrum.
"""

import torch
from torch import Tensor

from ..tensors.filling import box_mean
from ..tensors.precision import positive
from ..tensors.ranges import mean_of, quantile_of
from ..tensors.tracing import opaque

# With fewer rows or columns, offsets cannot be told from content.
FEWEST = 16
# A row is cut into so many parts, whose disagreement gives the error of its step.
PARTS = 8
# There are stripes if the variance of their steps is so many times that error's. A small
# image needs more, since one striped object can fill it.
CLEAR, SMALL = 4, 256
# A frequency with so many times the power of those around it is content.
PEAK = 7


@opaque("row_offsets", fake=lambda x, _: x.new_empty(x.shape[:-1]))
def row_offsets(x: Tensor, valid: Tensor) -> Tensor:
    """(..., H) of images (..., H, W). They are zero in an image without stripes."""
    if min(x.shape[-2:]) < FEWEST:
        return x.new_zeros(x.shape[:-1])
    unit = positive(x.abs().amax((-2, -1), True))
    steps, error, known = _steps((x / unit).diff(dim=-2), valid[..., 1:, :] & valid[..., :-1, :])
    # From the lower quartile up, since most steps may be those of a fence.
    variance = quantile_of(steps**2, known, 0.25)[..., None] / 0.1015
    for _ in range(3):
        variance = mean_of(steps**2, known & (steps**2 <= 9 * variance))[..., None]
    usual = known & (steps**2 <= 16 * variance)
    error, count = mean_of(error, usual)[..., None], steps.shape[-1]

    angle = torch.linspace(0, torch.pi, count + 1, dtype=x.dtype, device=x.device)
    # The conjugate of a difference's. A compiled program would ignore a lazy conj() in here.
    response = torch.polar(torch.ones_like(angle), -angle) - 1
    shape, half = response.abs() ** 2, count // 2
    taper = torch.hann_window(count, dtype=x.dtype, device=x.device) / 0.375**0.5
    spectrum, tapered = (torch.fft.rfft(steps * usual * t, 2 * count) for t in (1, taper))
    power = spectrum.abs() ** 2 / count
    # The offsets' variance, from the median of the upper frequencies. No peak leaks into those.
    floor = (tapered.abs() ** 2 / shape)[..., half:].sort()[0][..., half // 2, None] / 0.693 / count
    floor = floor.minimum(0.6 * variance)
    total = (floor * shape + error / 2).clamp_min(1e-30)
    # Where the steps clearly have more power than offsets and error give, the rest is content.
    around = _smooth(power.minimum(PEAK * total.maximum(_smooth(power))))
    total = total + (around - 1.5 * total).clamp_min(0)
    gain = floor * response / torch.where(power > PEAK * total, PEAK * power, total)
    offsets = torch.fft.irfft(spectrum * gain)[..., : count + 1]
    present = 2 * floor > (CLEAR + SMALL / min(x.shape[-2:])) * error
    return (offsets * present * unit[..., 0]).contiguous()


def _steps(differences: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's mean difference, most of all in flat areas; its variance; and if it has one."""
    few = (..., slice(None, None, -(-differences.shape[-1] // 48)))
    step = quantile_of(differences[few], valid[few], 0.5)[..., None]
    squares = (differences[few] - step) ** 2
    noise = 2.2 * quantile_of(squares.flatten(-2), valid[few].flatten(-2), 0.5)[..., None, None]
    for _ in range(2):
        squares = (differences - step) ** 2 / noise.clamp_min(1e-14)
        weight = valid / (1 + _smooth(squares, 3)) ** 2 / (9 + squares)
        weight = weight / positive(weight.sum(-1, True))
        step = (weight * differences).sum(-1, True)
    parts = (weight * (differences - step)).tensor_split(PARTS, -1)
    error = torch.stack([part.sum(-1) for part in parts]).var(0) * PARTS
    return step[..., 0], error, valid.sum(-1) >= FEWEST


def _smooth(x: Tensor, radius: int = 12) -> Tensor:
    return box_mean(x.reshape(-1, 1, x.shape[-1]), radius).view(x.shape)
