"""The evaluation protocol: clean images, seeded noise, and how a result is scored."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .. import metrics
from . import extension, read


def image_files(folder: Path) -> list[Path]:
    """A folder's images in order of name. An image's place in this list seeds its noise."""
    files = sorted(
        path for path in folder.iterdir() if extension(path) and not path.name.startswith(".")
    )
    if not files:
        raise ValueError(f"{folder} holds no image")
    return files


def load_clean(path: Path) -> Tensor:
    """A picture as float32 (C, H, W) in [0, 1], without alpha."""
    image = read(path)
    pixels = np.asarray(image.pixels)
    if image.axes not in ("YX", "YXS", "SYX") or pixels.dtype.kind not in "uf":
        raise ValueError(
            f"expected one picture, unsigned or float, got {image.axes} {pixels.dtype}"
        )
    white = (
        np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 255 if pixels.max() > 8 else 1
    )
    x = torch.from_numpy(pixels.astype(np.float32) / np.float32(white))
    x = x if image.axes == "SYX" else torch.atleast_3d(x).permute(2, 0, 1)
    return x[: len(x) - image.alpha].contiguous()


def add_gaussian(x: Tensor, sigma: float, seed: int) -> Tensor:
    """(C, *spatial) with noise of ``sigma`` 8-bit levels, drawn channels last and not clipped."""
    noise = np.random.RandomState(seed).standard_normal(x.movedim(0, -1).shape) * sigma / 255
    return (x + torch.from_numpy(noise).movedim(-1, 0)).float().contiguous()


def add_impulses(x: Tensor, amount: float, seed: int) -> Tensor:
    """``x`` with this share of its values set to 0 or 1."""
    draw = torch.from_numpy(np.random.RandomState(seed).random_sample(x.shape))
    return torch.where(draw < amount, (draw < amount / 2).to(x.dtype), x)


def score(y: Tensor, clean: Tensor) -> float:
    """The PSNR of one result, clipped to [0, 1] and not rounded."""
    return float(metrics.psnr(y.clamp(0, 1).reshape(1, -1), clean.reshape(1, -1), 1.0))
