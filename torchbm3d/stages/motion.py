"""The motion from each frame of a video to the next."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors import pyramid
from ..tensors.filling import box_mean
from ..tensors.geometry import mirror, per_axis
from .base import Stage

RADIUS = 1


class OpticalFlow(Stage):
    """Lucas and Kanade's estimate, from coarse to fine, at a quarter of the frames' size.

    Args:
        octaves: The frames are halved so many times. Each doubles the fastest motion it finds.
        iterations: How often one frame is warped onto the other in each octave.
        damping: How firmly a place without edges keeps to the motion around it.

    Example:
        >>> scene = F.interpolate(torch.rand(1, 1, 9, 9), (70, 70), mode="bicubic")
        >>> clip = torch.stack([scene[..., 3:67, 5:69], scene[..., :64, :64]], 2)
        >>> OpticalFlow()(clip).flatten(2).median(2).values.round()
        tensor([[3., 5.]])
    """

    settings = ("octaves", "iterations", "damping")

    def __init__(self, octaves: int = 5, *, iterations: int = 3, damping: float = 0.05) -> None:
        super().__init__()
        (self.octaves,) = per_axis(octaves, "octaves", 1)
        (self.iterations,) = per_axis(iterations, "iterations", 1)
        if not damping > 0:
            raise ValueError(f"damping must be positive, got {damping}")
        self.damping = float(damping)

    def forward(self, clip: Tensor) -> Tensor:
        """(B, C, T, H, W) to (B, 2, T - 1, h, w): how many pixels down and right things move.

        It is NaN where the next frame is a copy, whose noise is the same and so of no help.
        """
        octaves, batch = [clip.detach().transpose(1, 2).flatten(0, 1)], clip.shape[0]
        for _ in range(self.octaves + 1):
            octaves.append(pyramid.halve(octaves[-1]))
        flow = clip.new_zeros(batch * (clip.shape[2] - 1), 2, *octaves[-1].shape[2:])
        for octave in range(self.octaves, 0, -1):
            frames = octaves[octave].unflatten(0, (batch, -1))
            now, then = frames[:, :-1].flatten(0, 1), frames[:, 1:].flatten(0, 1)
            for _ in range(self.iterations):
                flow = self._refined(now, then, flow, clip.shape[3:])
            flow = pyramid.double(flow, tuple(now.shape[2:])) if octave > 1 else flow
        copied = pyramid.halve((now - then).abs().sum(1, True)) == 0
        return flow.masked_fill(copied, torch.nan).unflatten(0, (batch, -1)).transpose(1, 2)

    def _refined(self, now: Tensor, then: Tensor, flow: Tensor, full: torch.Size) -> Tensor:
        """A better flow at half the size of these frames, in pixels of the ``full`` size."""
        height, width = now.shape[2:]
        down, right = pyramid.double(flow, (height, width)).split(1, 1)
        y, x = ((2 * torch.arange(n, device=now.device).to(now) + 1) / n - 1 for n in now.shape[2:])
        places = torch.stack([x + right * (2 / full[1]), y[:, None] + down * (2 / full[0])], -1)
        then = F.grid_sample(then, places[:, 0], padding_mode="border", align_corners=False)
        both = mirror(now + then, (1, 1), (height + 2, width + 2))
        dy = (both[..., 2:, 1:-1] - both[..., :-2, 1:-1]) * (height / full[0] / 4)
        dx = (both[..., 1:-1, 2:] - both[..., 1:-1, :-2]) * (width / full[1] / 4)
        # To first order, a flow (v, u) explains the change if dy v + dx u equals this.
        change = (error := now - then) + dy * down + dx * right
        terms = dy * dy, dx * dx, dy * dx, dy * change, dx * change, error * error
        sums = box_mean(pyramid.halve(torch.stack([term.sum(1) for term in terms], 1)), RADIUS)
        yy, xx, yx, yc, xc, unexplained = sums.unbind(1)
        # Least squares in each window, pulled towards the last flow by as much as stayed wrong.
        pull = unexplained * (self.damping * height * width / full.numel()) + (yy + xx) * 1e-4 + 1e-18
        v, u = box_mean(flow, RADIUS).unbind(1)
        yy, xx, yc, xc = yy + pull, xx + pull, yc + pull * v, xc + pull * u
        return torch.stack([xx * yc - yx * xc, yy * xc - yx * yc], 1) / (yy * xx - yx * yx)[:, None]
