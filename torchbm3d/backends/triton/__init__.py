"""The CUDA path: two Triton kernels match, and one does the rest of a step."""

import contextlib
import math

import torch
import triton

from ..specs import Filtering, Search
from .launch import accumulate, adjoint, bins_in, convert, estimate, match, match_windows

# With those below, these are the Kernels.
__all__ = ["accumulate", "adjoint", "convert", "estimate", "match", "match_windows"]
MIXED = (3,)


def device_obstacle(device: torch.device, dtype: torch.dtype) -> str | None:
    if device.type != "cuda" and not triton.knobs.runtime.interpret:
        return f"it runs on CUDA, and the input is on {device}"
    with contextlib.suppress(AssertionError, RuntimeError):  # a fake tensor's GPU need not exist
        if device.type == "cuda" and (found := torch.cuda.get_device_capability(device)) < (7, 0):
            return f"Triton needs a GPU of sm_70 or later, and this is sm_{found[0]}{found[1]}"
    if dtype != torch.float32:
        return (
            "it computes in float32, while float64 and integers of 32 or 64 bits are computed in "
            "float64; convert the data to float32, as x.float() does"
        )
    return None


def match_obstacle(spec: Search) -> str | None:
    if spec.prefilter is not None:
        return "it has no kernel for the thresholded distance"
    if math.prod(spec.window) > 16384 or bins_in(spec) > 4096:
        return "its kernel searches windows of up to 16,384 offsets, in up to 4,096 runs of 8"
    return None


def filter_obstacle(spec: Filtering) -> str | None:
    if torch.are_deterministic_algorithms_enabled():
        return "its atomic additions are not deterministic"
    if spec.rule not in ("hard", "wiener") or spec.correlated or spec.rooting:
        return "it has no kernel for learned steps, stacks, sharpening or exact variances"
    if math.prod(spec.search.patch_size) > 512 or spec.search.group_size > 64:
        return "its kernel takes patches of up to 512 pixels, in groups of up to 64"
    return None
