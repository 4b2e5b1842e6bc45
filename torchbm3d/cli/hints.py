"""Faults that an image plainly has, and the flags that mend them."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from ..estimation import magnitude
from ..estimation.blind import estimate_tiles
from ..estimation.sampling import sample_blocks
from ..estimation.statistics import from_tiles
from ..estimation.white import estimate_blocks
from ..noise import HotPixels, Stripes
from ..noise.clipped import is_clipped
from ..pipeline.options import CallOptions
from ..tensors import chi
from ..tensors.filling import box_mean
from ..tensors.geometry import Index, spread

# Only the middle of one slice is looked at, up to this many pixels a side.
SIDE = 768
# A fault is named if it has this share of the noise's variance, or touches this share of pixels.
STRONG, WIDE = 0.08, 0.03


def hints(data: np.ndarray, valid: np.ndarray, speckled: bool) -> list[str]:
    """Lines for the user about (B, C, *spatial), which its header may say is ``speckled``."""
    if speckled:
        return ["it is ultrasound or OCT; --noise speckle suits that"]
    starts = [max(n - SIDE, 0) // 2 for n in data.shape[-2:]]
    middle = len(data) // 2, slice(3), *(n // 2 for n in data.shape[2:-2])
    area: Index = (*middle, *(slice(start, start + SIDE) for start in starts))
    data, valid = data[area], valid[area]
    if data.dtype.kind == "c" or min(data.shape[-2:]) < 48 or not data[valid].any():
        return []
    data = np.where(valid, data, data[valid][0]).astype(float)
    x, mask = torch.tensor(data / np.abs(data).max()).float()[None], torch.tensor(valid)[None]
    options = CallOptions(mask=mask)

    @cache  # most images show no fault to weigh against it
    def sigma() -> Tensor:
        blind = partial(estimate_tiles, colour=False, check=False)
        return from_tiles(blind, x, mask, options.stats).sigma.mean()

    found = []
    for wrapper, fault, flag in ((HotPixels, "hot pixels", "hot"), (Stripes, "stripes", "stripes")):
        change = wrapper(nn.Identity())(x, mask=mask) - x
        if change.count_nonzero() >= 5 and change.square().mean() > STRONG * sigma() ** 2 > 0:
            found.append(f"it seems to have {fault}; --noise {flag} removes them")
    if any(_cut_off(above, sigma, options) for above in (x - x.amin(), x.amax() - x)):
        found.append("its noise seems cut off at black or white; --noise clipped removes the bias")
    if len(data) == 1 and (coils := _coils(x * mask)):
        flags = "--noise rician" + f" --coils {coils}" * (coils > 1)
        found.append(f"it seems to be magnitude MRI; {flags} makes its background black")
    return found


def _cut_off(above: Tensor, sigma: Callable[[], Tensor], options: CallOptions) -> bool:
    """Whether a wide area has strong noise at the limit, in scattered pixels and not in patches."""
    clipped = above == 0
    share = box_mean(clipped.float(), 2)
    among = (share > 0.15) & (share < 0.7)
    if among.float().mean() < WIDE or above[among].mean() < 0.3 * sigma():
        return False
    scattered = (clipped != clipped.roll(1, -1))[among].float().mean() > 0.41
    return bool(scattered and is_clipped(above, options) == 1)


def _coils(x: Tensor) -> int:
    """How many give this image's background and the noise in its tissue. 0 if none do."""
    mean, variance, usable = magnitude.block_moments(x)
    coils = 1
    for _ in range(2):
        dark = magnitude.darkest(mean, usable, coils)
        if x.amin() < 0 or dark.sum() <= max(magnitude.BACKGROUND * int(usable.sum()), 16):
            return 0
        level, ratio = mean[dark].mean(), variance[dark].median() / mean[dark].mean() ** 2
        errors = [abs(chi.floor_variance(n) / chi.floor(n) ** 2 / ratio - 1) for n in range(1, 65)]
        coils = 1 + int(np.argmin(errors))
    blocks = sample_blocks(x)
    bright = blocks.flatten(2).mean(2) > 2.5 * level
    tissue = estimate_blocks(blocks * spread(bright, blocks)) * chi.floor(coils) / level
    # One coil's background is telling enough. That of many looks Gaussian, unless tissue agrees.
    fits = 0.24 < ratio < 0.285 and tissue < 2.5 if coils == 1 else abs(tissue - 1) < 0.12
    return coils if fits and bright.float().mean() > 0.1 else 0
