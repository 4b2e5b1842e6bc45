"""The motion from each frame of a video to the next."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors.filling import box_mean
from ..tensors.geometry import Shape, mirror, per_axis
from ..tensors.pyramid import axes, double, halve
from .base import Stage

RADIUS = 1  # of the window in which things are taken to move alike, in the flow's own pixels
ITERATIONS = 2  # in each octave
DAMPING = 0.05  # how firmly a place without edges keeps to the motion around it


class OpticalFlow(Stage):
    """Lucas and Kanade's estimate, from coarse to fine, at a quarter of the frames' size.

    Args:
        octaves: The frames are halved so many times. Each doubles the fastest motion it finds.

    Example:
        >>> scene = F.interpolate(torch.rand(1, 1, 9, 9), (70, 70), mode="bicubic")
        >>> clip = torch.stack([scene[..., 3:67, 5:69], scene[..., :64, :64]], 2)
        >>> OpticalFlow()(clip).flatten(2).median(2).values.round()
        tensor([[3., 5.]])
    """

    settings = ("octaves",)

    def __init__(self, octaves: int = 5) -> None:
        super().__init__()
        (self.octaves,) = per_axis(octaves, "octaves", 1)

    def forward(self, clip: Tensor) -> Tensor:
        """(B, C, T, H, W) to (B, 2, T - 1, h, w): how many pixels down and right things move.

        It is NaN where the next frame is a copy, whose noise is the same and so of no help.
        """
        if clip.ndim != 5 or clip.shape[2] < 2:
            raise ValueError(f"expected (B, C, T, H, W) with T above 1, got {tuple(clip.shape)}")
        # A few frames at a time stay in a CPU's cache.
        most = max((1 << 21 if clip.is_cpu else 1 << 26) // clip[:, 0, 0].numel(), 1)
        firsts = range(0, clip.shape[2] - 1, most)
        return torch.cat([self._flow(clip.detach()[:, :, t : t + most + 1]) for t in firsts], 2)

    def _flow(self, clip: Tensor) -> Tensor:
        batch, _, length, *full = (int(n) for n in clip.shape)
        octaves = [halve(clip.transpose(1, 2).flatten(0, 1))]
        while len(octaves) < self.octaves and axes(tuple(octaves[-1].shape[2:])):
            octaves.append(halve(octaves[-1]))
        flow = clip.new_zeros(batch * (length - 1), 2, *halve(octaves[-1]).shape[2:])
        for i, frames in reversed(list(enumerate(octaves))):
            each = frames.unflatten(0, (batch, length))
            now, then = each[:, :-1].flatten(0, 1), each[:, 1:].flatten(0, 1)
            for _ in range(ITERATIONS):
                flow = self._refined(now, then, flow, tuple(full))
            flow = double(flow, tuple(now.shape[2:])) if i else flow
        flow = flow.masked_fill(halve((now - then).abs().sum(1, True)) == 0, torch.nan)
        return flow.unflatten(0, (batch, length - 1)).transpose(1, 2)

    def _refined(self, now: Tensor, then: Tensor, flow: Tensor, full: Shape) -> Tensor:
        """A better flow at half the size of these frames, in pixels of the ``full`` size."""
        height, width = size = tuple(int(n) for n in now.shape[2:])
        down, right = double(flow, size).split(1, 1)
        y, x = ((2 * torch.arange(n, device=now.device).to(now) + 1) / n - 1 for n in size)
        x, y = x + right * (2 / full[1]), y[:, None] + down * (2 / full[0])
        then = F.grid_sample(then, torch.stack([x, y], -1)[:, 0], "bilinear", "border", False)
        both = mirror(now + then, (1, 1), (height + 2, width + 2))
        # What leaves the frame says nothing, and would push the flow ever further.
        seen = (x.abs().maximum(y.abs()) < 1).to(now)
        dy = (both[..., 2:, 1:-1] - both[..., :-2, 1:-1]) * (seen * (height / full[0] / 4))
        dx = (both[..., 1:-1, 2:] - both[..., 1:-1, :-2]) * (seen * (width / full[1] / 4))
        # To first order, a flow (v, u) explains the change if dy v + dx u equals this.
        error = (now - then) * seen
        change = error + dy * down + dx * right
        terms = dy * dy, dx * dx, dy * dx, dy * change, dx * change, error * error
        sums = box_mean(halve(torch.stack([term.sum(1) for term in terms], 1)), RADIUS)
        yy, xx, yx, yc, xc, unexplained = sums.unbind(1)
        # Least squares in each window, pulled towards the last flow by as much as stayed wrong.
        pull = unexplained * (DAMPING * height * width / math.prod(full))
        pull = pull + (yy + xx) * 1e-4 + 1e-18
        v, u = box_mean(flow, RADIUS).unbind(1)
        yy, xx, yc, xc = yy + pull, xx + pull, yc + pull * v, xc + pull * u
        return torch.stack([xx * yc - yx * xc, yy * xc - yx * yc], 1) / (yy * xx - yx * yx)[:, None]
