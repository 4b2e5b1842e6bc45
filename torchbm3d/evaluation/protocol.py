"""The evaluation protocol: clean images, seeded noise, and how a result is scored."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import metrics
from ..io import extension, read
from ..pipeline import inputs
from ..tensors.ranges import extremes


def image_files(folder: Path) -> list[Path]:
    """A folder's images in order of name. An image's place in this list seeds its noise."""
    files = sorted(p for p in folder.iterdir() if extension(p) and not p.name.startswith("."))
    if not files:
        raise ValueError(f"{folder} holds no image")
    return files


def load_clean(path: Path) -> Tensor:
    """A picture as float32 (C, H, W) in [0, 1], without alpha."""
    return _load(path)[0]


def _load(path: Path, white: float | None = None) -> tuple[Tensor, float, bool]:
    """The picture, the value that was taken as white, and whether the file holds integers."""
    image = read(path)
    pixels = np.asarray(image.pixels)
    if image.axes not in ("YX", "YXS", "SYX") or pixels.dtype.kind not in "uf":
        raise ValueError(
            f"expected one picture, unsigned or float, got {image.axes} {pixels.dtype}"
        )
    whole, x = pixels.dtype.kind == "u", torch.from_numpy(pixels.astype(np.float32))
    dtype = getattr(torch, pixels.dtype.name) if whole else x.dtype
    white = float(inputs.white_level(None if whole else white, dtype, extremes(x[None]).peak()))
    x = x / white
    x = x if image.axes == "SYX" else torch.atleast_3d(x).permute(2, 0, 1)
    return x[: len(x) - image.alpha].contiguous(), white, whole


class Pair(NamedTuple):
    """A noisy picture and its clean version, both (C, H, W) in [0, 1]."""

    noisy: Tensor
    clean: Tensor
    steps: float | None = None  # from black to white, if the noisy file holds integers

    def stored(self, y: Tensor) -> Tensor:
        """A result, rounded as the noisy file is."""
        return y if self.steps is None else (y * self.steps).round() / self.steps


def has_pairs(folder: Path) -> bool:
    """Whether a folder holds the folders noisy and clean."""
    return (folder / "noisy").is_dir() and (folder / "clean").is_dir()


def load_pair(path: Path) -> Pair:
    """A file of a folder named noisy, with the one of its name in clean."""
    twin = path.parent.with_name("clean") / path.name
    if not twin.exists():
        raise FileNotFoundError(f"it has no clean version, {twin}")
    clean, white, _ = _load(twin)
    noisy, white, whole = _load(path, white)
    if noisy.shape != clean.shape:
        raise ValueError(f"it is {tuple(noisy.shape)}, and {twin} is {tuple(clean.shape)}")
    return Pair(noisy, clean, white if whole else None)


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
