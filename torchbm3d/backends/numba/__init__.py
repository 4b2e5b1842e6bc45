"""The compiled CPU path: vector kernels that work tile by tile on a few threads."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...stages.framing import Frame
from ...stages.groups import Matches
from ..interface import BackendOptions
from ..specs import Filtering, Guide, Operands, Search
from . import rounds
from .conversion import convert
from .matching import is_prefiltered, match
from .rounds import accumulate, adjoint
from .tracking import match_windows

# With those below, these are the Kernels.
__all__ = ["accumulate", "adjoint", "convert", "match", "match_windows"]
MIXED = range(4)


def device_obstacle(device: torch.device, dtype: torch.dtype) -> str | None:
    return None if device.type == "cpu" else f"it runs on the CPU, and the input is on {device}"


def match_obstacle(spec: Search) -> str | None:
    return None


def filter_obstacle(spec: Filtering) -> str | None:
    patch, members, cut = spec.search.patch_size, spec.search.group_size, spec.search.cut
    if spec.rule == "stack":
        fits = (patch, spec.search.step, members, cut) == ((16, 16), (16, 16), 16, False)
        return None if fits else "its stack kernel is for 16×16 blocks in full groups of 16"
    patch = patch[1:] if spec.search.frames else patch
    if patch[0] > 16 or math.prod(patch[1:]) > 64 or members > 64:
        return "its kernels take patches up to 16² or 8³, in groups of up to 64"
    plain = not (cut or spec.correlated or "dft" in spec.transforms)
    if spec.rule == "learned" and (patch, members, plain) != ((8, 8), 16, True):
        return "its learned kernel is for real spectra of 8×8 patches in full groups of 16"
    return None


def estimate(
    spec: Filtering,
    guides: Sequence[Guide | Matches],
    operands: Operands,
    frames: Sequence[Frame],
    options: BackendOptions,
) -> Tensor | None:
    if any(isinstance(guide, Guide) and is_prefiltered(guide) for guide in guides):
        return None
    return rounds.estimate(spec, guides, operands, frames, options)
