"""V-BM3D (Dabov, Foi and Egiazarian, 2007), guided by motion as in Ehret and Arias (2020)."""

from dataclasses import replace
from types import MappingProxyType
from typing import Any

from torch import Tensor
from tqdm import tqdm

from ..pipeline.matches import FrozenMatches
from ..pipeline.options import CallOptions
from .correlated import CorrelatedDenoiser
from .profiles import HardStep, Profile, WienerStep

# Tuned on moving layers of the Kodak photographs. Large patches are matched reliably in noise, and
# a group is no larger than the frames can fill with views of one thing.
_BOTH: dict[str, Any] = {"search_radius": (0, 10, 10), "frames": 4, "group_size": 8}
_FIRST: dict[str, Any] = {"patch_transform": "bior1.5", "threshold": 2.8, "own_penalty": 0.3}
DEFAULT = Profile(
    HardStep(patch_size=(1, 16, 16), step=(1, 6, 6), **_FIRST, **_BOTH),
    WienerStep(patch_size=(1, 8, 8), step=(1, 4, 4), noise_factor=1.0, own_penalty=0.08, **_BOTH),
)
# A long clip is denoised in runs of so many frames, each with a margin of its neighbours.
RUN, MARGIN = 18, 3


class VBM3D(CorrelatedDenoiser):
    """BM3D for video, as (T, H, W), (C, T, H, W) or (B, C, T, H, W).

    A group takes its patches from the frames around its reference, near where the motion leads.
    The stage ``motion`` estimates that, and can be replaced as the steps' stages can. A long clip
    is denoised in overlapping runs of frames, and without a sigma each run has its own estimate.

    The only profile is "default". The arguments are those of :class:`BM4D`.

    Example:
        >>> import torch
        >>> bool(VBM3D(sigma=25)(0.5 + torch.randn(3, 6, 40, 50) * 25 / 255).std() < 0.02)
        True
    """

    ndim = 3
    profiles = MappingProxyType({"default": DEFAULT})

    def _on_batch(
        self, x: Tensor, options: CallOptions, pilot: Tensor | None, matches: FrozenMatches | None
    ) -> Tensor:
        if (length := x.shape[2]) <= RUN + 2 * MARGIN:
            return super()._on_batch(x, options, pilot, matches)
        y, firsts = None, range(0, length, RUN)
        for first in tqdm(firsts, "VBM3D", unit="run") if options.progress else firsts:
            held = slice(max(first - MARGIN, 0), first + RUN + MARGIN)
            part = super()._on_batch(
                x[:, :, held],
                replace(options.of_frames(held), progress=False),
                None if pilot is None else pilot[:, :, held],
                None if matches is None else matches.from_frame(first),
            )
            y = part.new_empty(x.shape) if y is None else y
            y[:, :, first : first + RUN] = part[:, :, first - held.start :][:, :, :RUN]
        assert y is not None
        return y
