"""Block matching in a video, in small windows that follow the motion (Ehret and Arias, 2020)."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors.geometry import PerAxis, Shape, per_axis, positions
from ..tensors.precision import Constant
from .groups import Grid, Matches
from .matching import FFTMatcher, window_offsets

# A patch is followed for at most so many pixels along each axis.
FARTHEST = 256


class MotionMatcher(FFTMatcher):
    """Groups patches of (B, C, T, H, W): from around the reference, and from where it moves to.

    Every place that is searched is a small window. Those in the reference's own frame lie side by
    side, and each other frame has one.

    Args:
        patch_size, step, search_radius: As (T, H, W), and within one frame.
        group_size: Members of a group, the reference included.
        frames: How many frames are searched before the reference's own, and after it.
        motion_radius: The largest offset of a candidate from where the motion leads.
        own_penalty: Added to the mean squared difference of candidates in the reference's frame,
            in units of the noise's variance. They overlap, and so bring less news.

    Example:
        >>> MotionMatcher()(torch.rand(2, 1, 5, 16, 20)).position.shape
        torch.Size([2, 60, 16, 3])
    """

    settings: tuple[str, ...] = ("patch_size", "step", "search_radius", "group_size")
    settings += ("frames", "motion_radius", "own_penalty")

    def __init__(
        self,
        patch_size: PerAxis = (1, 8, 8),
        *,
        step: PerAxis = (1, 4, 4),
        search_radius: PerAxis = (0, 10, 10),
        group_size: int = 16,
        frames: int = 4,
        motion_radius: int = 3,
        own_penalty: float = 0.0,
    ) -> None:
        super().__init__(patch_size, step=step, search_radius=search_radius, group_size=group_size)
        if len(self.step) != 3 or (self.patch_size[0], self.search_radius[0]) != (1, 0):
            raise ValueError(
                "along the motion, patch_size must be (1, height, width) and search_radius "
                f"(0, height, width), got {patch_size} and {search_radius}"
            )
        if not own_penalty >= 0:
            raise ValueError(f"own_penalty must not be negative, got {own_penalty}")
        (self.frames,) = per_axis(frames, "frames", 1)
        (self.motion_radius,) = (r,) = per_axis(motion_radius, "motion_radius", 1, least=0)
        self.own_penalty = float(own_penalty)
        self.penalty = Constant(np.full(self.window, own_penalty * math.prod(self.patch_size)))
        # How many windows cover the reference's frame on each side of its own, and their centres.
        self.rings = tuple((n + r) // (2 * r + 1) for n in self.search_radius)
        own = window_offsets(tuple(2 * n + 1 for n in self.rings), self.rings) * (2 * r + 1)
        self.own_windows = Constant(own)
        radius = len(own) // 2 + frames, r, r
        # Cut out and stacked, a reference's windows are one window of a plain search.
        self.stacked = FFTMatcher(patch_size, step=1, search_radius=radius, group_size=group_size)

    @property
    def reach(self) -> Shape:
        farthest = FARTHEST + self.motion_radius
        return self.frames, *(max(r, farthest) for r in self.search_radius[1:])

    @property
    def fft_size(self) -> Shape:
        return self.stacked.fft_size

    def forward(
        self,
        guide: Tensor,
        sigma: Tensor | None = None,
        grid: Grid | None = None,
        level: Tensor | None = None,
        penalty: Tensor | None = None,
        flow: Tensor | None = None,
    ) -> Matches:
        """As :class:`FFTMatcher`, with the ``flow`` of :class:`OpticalFlow`, or None if still.

        A frame is not searched where the flow that leads to it is NaN.
        """
        self.check(guide, grid)
        sigma = guide.new_zeros(guide.shape[:2]) if sigma is None else sigma.detach()
        centres = self.centres(guide, grid or self.full_grid(guide.shape[2:]), flow)
        penalty = self.by_window(self.total_penalty(sigma, penalty))

        def find(stacks: Tensor, penalty: Tensor, middle: Grid) -> Matches:
            return self.stacked.forward(stacks, grid=middle, penalty=penalty)

        return in_windows(find, guide.detach(), centres, penalty, self.patch_size)

    def centres(self, guide: Tensor, grid: Grid, flow: Tensor | None) -> Tensor:
        """(B, J, 3, N) the middle candidate of each window. The middle one is the reference."""
        batch, _, length, *size = guide.shape
        if flow is not None and (flow.ndim != 5 or flow.shape[:3] != (batch, 2, length - 1)):
            wanted = f"({batch}, 2, {length - 1}, h, w)"
            raise ValueError(f"expected the motion as {wanted}, got {tuple(flow.shape)}")
        flow = guide.new_zeros(batch, 2, 1, 1, 1) if flow is None or length == 1 else flow.to(guide)
        spans = zip(grid.start, grid.shape, self.step, strict=True)
        axes = [torch.arange(n, device=guide.device).int() * s + a for a, n, s in spans]
        t, y, x = (axis.flatten().expand(batch, -1) for axis in torch.meshgrid(axes, indexing="ij"))
        vectors, (last, *cells) = flow.detach().flatten(2), flow.shape[2:]
        unit = [max(round(int(n) / int(m)), 1) for n, m in zip(size, cells, strict=True)]
        own = torch.stack([t, y, x], 1)[:, None] + self.own_windows.like(guide).int()[..., None]
        tracks = []
        for way in (-1, 1):
            moved, place = guide.new_zeros(()), (y, x)
            for i in range(1, self.frames + 1):
                at = (t + (way * i - (way > 0))).clamp(0, last - 1).long()
                for axis, n in enumerate(cells):
                    middle = place[axis] + self.patch_size[1 + axis] // 2
                    at = at * n + (middle / unit[axis]).clamp(0, n - 1).long()
                step = vectors.gather(2, at[:, None].expand(-1, 2, -1))
                moved = (moved + way * step.nan_to_num()).clamp(-FARTHEST, FARTHEST)
                down, right = moved.round().int().unbind(1)
                place = y + down, x + right
                frame = (t + way * i).masked_fill(step[:, 0].isnan(), -1)
                tracks.append(torch.stack([frame, *place], 1)[:, None])
        return torch.cat([*tracks[: self.frames], own, *tracks[self.frames :]], 1)

    def by_window(self, penalty: Tensor | None) -> Tensor:
        """(B, 1, *window) for the reference's frame as (B, J, side, side) for all windows."""
        assert penalty is not None
        r, side = self.motion_radius, 2 * self.motion_radius + 1
        down, across = (self.rings[i] * side + r - self.search_radius[i] for i in (1, 2))
        own = F.pad(penalty[:, 0], (across, across, down, down), value=math.inf)
        own = own.unfold(1, side, side).unfold(2, side, side).flatten(1, 2)
        return F.pad(own, (0, 0, 0, 0, self.frames, self.frames))


def in_windows(
    find: Callable[[Tensor, Tensor, Grid], Matches],
    guide: Tensor,
    centres: Tensor,
    penalty: Tensor,
    patch_size: Shape,
) -> Matches:
    """The groups that ``find`` gets from each reference's windows, cut out and stacked."""
    centres = centres.movedim(3, 1).contiguous()
    (batch, count, windows, _), side, shape = centres.shape, penalty.shape[-1], guide.shape[2:]
    places, r = positions(shape, patch_size), side // 2
    t, y, x = centres[..., None, None].unbind(3)
    y = y + torch.arange(-r, r + patch_size[1], device=guide.device)[:, None]
    x = x + torch.arange(-r, r + patch_size[2], device=guide.device)
    pixel = (t.long().clamp(0, shape[0] - 1) * shape[1] + y.clamp(0, shape[1] - 1)) * shape[2]
    pixel = pixel + x.clamp(0, shape[2] - 1)
    stacks = guide.flatten(2).gather(2, pixel.view(batch, 1, -1).expand(-1, guide.shape[1], -1))
    stacks = stacks.view(batch, -1, *pixel.shape[1:]).transpose(1, 2).flatten(0, 1)

    corners = t, y[..., :side, :], x[..., :side]
    outside = [(at < 0) | (at >= n) for at, n in zip(corners, places, strict=True)]
    penalty = torch.where(outside[0] | outside[1] | outside[2], math.inf, penalty[:, None])
    found = find(stacks, penalty.flatten(0, 1), Grid((windows // 2, r, r), (1, 1, 1)))

    window, down, right = found.position.view(batch, count, -1, 3).unbind(-1)
    t, y, x = centres.gather(2, window.long()[..., None].expand(-1, -1, -1, 3)).unbind(-1)
    # Only NaN in the guide can select a candidate outside the clip.
    members = zip((t, y + down - r, x + right - r), places, strict=True)
    return Matches(torch.stack([at.long().clamp(0, n - 1) for at, n in members], -1))
