"""The CUDA path: one Triton kernel matches, and one does the rest of a step."""

import math

import torch
import triton

from ..specs import Filtering, Search
from .launch import TileFilter as filter
from .launch import TileMatcher as matcher

__all__ = ["filter", "filter_obstacle", "match_obstacle", "matcher"]


def match_obstacle(spec: Search, device: torch.device, dtype: torch.dtype) -> str | None:
    if device.type != "cuda" and not triton.knobs.runtime.interpret:
        return f"it runs on CUDA, and the input is on {device}"
    if dtype != torch.float32:
        return f"it computes in float32, and the input needs {dtype}"
    if spec.prefilter is not None or spec.angular:
        return "it has no kernel for the thresholded or the angular distance"
    if math.prod(spec.window) > 16384:
        return "it holds a search window in registers, at most 16,384 offsets"
    return None


def filter_obstacle(spec: Filtering) -> str | None:
    if torch.are_deterministic_algorithms_enabled():
        return "its atomic additions are not deterministic"
    if spec.rule not in ("hard", "wiener") or spec.correlated or "dft" in spec.transforms:
        return "it has no kernel for learned steps, stacks, exact variances or complex spectra"
    if math.prod(spec.search.patch_size) > 512 or spec.search.group_size > 64:
        return "its kernel takes patches of up to 512 pixels, in groups of up to 64"
    return None
