"""The compiled CPU path: vector kernels that work tile by tile on a few threads."""

import math

import torch

from ..interface import Call, Filter
from ..specs import Filtering, Operands, Search
from .groups import TileFilter
from .matching import TileMatcher as matcher
from .stack import StackFilter

__all__ = ["filter", "filter_obstacle", "match_obstacle", "matcher"]


def match_obstacle(spec: Search, device: torch.device, dtype: torch.dtype) -> str | None:
    return None if device.type == "cpu" else f"it runs on the CPU, and the input is on {device}"


def filter_obstacle(spec: Filtering) -> str | None:
    patch, members, cut = spec.search.patch_size, spec.search.group_size, spec.search.cut
    if spec.rule == "stack":
        fits = (patch, spec.search.step, members, cut) == ((16, 16), (16, 16), 16, False)
        return None if fits else "its stack kernel is for 16×16 blocks in full groups of 16"
    if patch[0] > 16 or math.prod(patch[1:]) > 64 or members > 64:
        return "its kernels take patches up to 16² or 8³, in groups of up to 64"
    plain = not (cut or spec.correlated or "dft" in spec.transforms)
    if spec.rule == "learned" and (patch, members, plain) != ((8, 8), 16, True):
        return "its learned kernel is for real spectra of 8×8 patches in full groups of 16"
    return None


def filter(spec: Filtering, operands: Operands, call: Call) -> Filter:
    return (StackFilter if spec.rule == "stack" else TileFilter)(spec, operands)
