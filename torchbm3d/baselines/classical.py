"""The filters that Li, Zhou and Gao compare with, for (C, H, W) images in [0, 1] on the CPU."""

import torch
import torch.nn.functional as F
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor


def mean(x: Tensor, size: int = 3) -> Tensor:
    """The mean of a square window."""
    return torch.from_numpy(ndimage.uniform_filter(x.numpy(), size, axes=(-2, -1)))


def median(x: Tensor, size: int = 3) -> Tensor:
    """The median of a square window."""
    return torch.from_numpy(ndimage.median_filter(x.numpy(), size, axes=(-2, -1)))


def l2_tv(x: Tensor, weight: float) -> Tensor:
    """``argmin |u - x|² / 2 + weight TV(u)``."""
    return torch.from_numpy(denoise_tv_chambolle(x.numpy(), weight, eps=1e-5, channel_axis=0))


def l1_tv(x: Tensor, weight: float, iterations: int = 200) -> Tensor:
    """``argmin |u - x|₁ + weight TV(u)``, by Chambolle and Pock's primal-dual iteration."""
    primal_step = 0.03
    dual_step = 1 / (8 * primal_step)  # the gradient's squared norm is at most 8
    u = ahead = x
    dual = x.new_zeros(2, *x.shape)
    for _ in range(iterations):
        gradient = F.pad(ahead.diff(dim=-2), (0, 0, 0, 1)), F.pad(ahead.diff(dim=-1), (0, 1))
        dual = dual + dual_step * torch.stack(gradient)
        dual = dual / (torch.hypot(*dual) / weight).clamp_min(1)
        divergence = F.pad(dual[0], (0, 0, 1, 0)).diff(dim=-2) + F.pad(dual[1], (1, 0)).diff(dim=-1)
        u, previous = x + F.softshrink(u + primal_step * divergence - x, primal_step), u
        ahead = 2 * u - previous
    return u
