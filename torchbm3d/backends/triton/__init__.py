"""The CUDA path: one Triton kernel matches, and one does the rest of a step."""

import math

import torch
import triton

from ... import stages
from ...stages.step import Step
from ..recognise import filter_obstacle, stage_obstacle
from .launch import accumulate, match
from .self_check import passes_self_check

__all__ = ["accumulate", "accumulate_obstacle", "match", "match_obstacle", "passes_self_check"]


def match_obstacle(step: Step, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why :func:`match` cannot stand in for this step's matcher, if it cannot."""
    if device.type != "cuda" and not triton.knobs.runtime.interpret:
        return f"it runs on CUDA, and the input is on {device}"
    if dtype != torch.float32:
        return f"it computes in float32, and the input needs {dtype}"
    if step.layout.prefilter is not None:
        return "it has no kernel for the thresholded distance (prefilter)"
    if math.prod(step.layout.window) > 16384:
        return "it holds a search window in registers, at most 16,384 offsets"
    return stage_obstacle(step, "matcher", [stages.FFTMatcher])


def accumulate_obstacle(step: Step) -> str | None:
    """Why :func:`accumulate` cannot stand in for this step's own, if it cannot."""
    if torch.are_deterministic_algorithms_enabled():
        return "its atomic additions are not deterministic"
    if step.variance is not None:
        return "it has no kernel for correlated noise"
    if math.prod(step.layout.patch_size) > 512 or step.layout.group_size > 64:
        return "its kernel takes patches of up to 512 pixels, in groups of up to 64"
    shrinks = [stages.HardThreshold, stages.WienerShrink]
    if reason := filter_obstacle(step, [stages.GroupTransform], shrinks, ["variance", "none"]):
        return reason
    if step.transform.patch_analysis.complex or step.transform.group_analysis.complex:
        return "it has no kernel for complex spectra"
    return None
