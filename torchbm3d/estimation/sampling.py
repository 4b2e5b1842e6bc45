"""The pixels from which noise is estimated: blocks, tiles or lines, on a lattice."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..tensors.geometry import Shape, sliding

# Blocks sampled from each channel. More would cost time and add no accuracy.
MOST_BLOCKS = 8192
TILE, DEPTH, BLOCK = 32, 4, 8
# A quarter of the pixels is sampled, within these bounds.
FEWEST_PIXELS, MOST_PIXELS = 132 * TILE * TILE, 400 * TILE * TILE
# Rows and columns are thinned to about so many pixels in all, but each keeps over 64.
LINE_PIXELS = 1 << 22


def block_shape(shape: Sequence[int]) -> Shape:
    """8² in an image and 4³ in a volume, or as much of that as fits."""
    side = 8 if sum(n >= 4 for n in shape) < 3 else 4
    return tuple(min(n, side) for n in shape)


def block_starts(shape: Sequence[int]) -> list[range]:
    """Where the sampled blocks start along each axis: an even lattice over the whole image."""
    places = [n - p + 1 for n, p in zip(shape, block_shape(shape), strict=True)]
    stride = max(int((math.prod(places) / MOST_BLOCKS) ** (1 / len(shape))), 2)
    while math.prod([-(-n // stride) for n in places]) > MOST_BLOCKS:
        stride += 1 + stride // 16
    return [range(0, n, stride) for n in places]


def block_pixels(shape: Sequence[int]) -> list[Tensor]:
    """For each axis, the coordinates of the sampled blocks' pixels, block after block."""
    axes = zip(block_starts(shape), block_shape(shape), strict=True)
    return [(torch.tensor(starts)[:, None] + torch.arange(size)).ravel() for starts, size in axes]


def sample_blocks(x: Tensor) -> Tensor:
    """(B, C, *spatial) to (B, blocks, *block), the channels pooled."""
    shape = x.shape[2:]
    axes = zip(block_shape(shape), block_starts(shape), strict=True)
    for axis, (size, starts) in enumerate(axes, 2):
        x = x.unfold(axis, size, starts.step)
    return x.flatten(1, len(shape) + 1)


def tile_size(shape: Sequence[int]) -> Shape:
    """32² in an image and 4×32² in a volume, or as much of that as fits."""
    return tuple(map(min, shape, (DEPTH, TILE, TILE)[-len(shape) :]))


def tile_pixels(shape: Sequence[int], device: torch.device | str = "cpu") -> list[Tensor]:
    """For each axis, the coordinates of the tiles' pixels: a lattice over the whole image."""
    size = tile_size(shape)
    counts = [-(-n // t) for n, t in zip(shape, size, strict=True)]
    most = min(max(math.prod(shape) // 4, FEWEST_PIXELS), MOST_PIXELS)
    while math.prod(counts) * math.prod(size) > most:
        axis = counts.index(max(counts))
        counts[axis] -= 1 + counts[axis] // 32
    coordinates = []
    for n, t, count in zip(shape, size, counts, strict=True):
        i = torch.arange(count, device=device)
        # Blocks that all lay on JPEG's grid would not see the noise that other patches do.
        start = i * (n - t) // max(count - 1, 1) + i * 3 % BLOCK * int(t == TILE)
        start = start.clamp_max(n - t)[:, None]
        coordinates.append((start + torch.arange(t, device=device)).ravel())
    return coordinates


def independent_pixels(shape: Sequence[int]) -> float:
    """How many pixels the tiles are worth, given that in a small image they overlap."""
    counts = [pixels.bincount() for pixels in tile_pixels(shape)]
    return math.prod(float(n.sum() ** 2 / n.square().sum()) for n in counts)


def sample_tiles(x: Tensor) -> Tensor:
    """(B, C, *spatial) to (B, C, N, *tile)."""
    size = tile_size(x.shape[2:])
    starts = [pixels[:: size[i]] for i, pixels in enumerate(tile_pixels(x.shape[2:], x.device))]
    tiles = sliding(x, size)[(slice(None),) * 2 + torch.meshgrid(*starts, indexing="ij")]
    return tiles.flatten(2, 1 + len(size)).contiguous()


def _line_stride(shape: Sequence[int], along: int) -> int:
    most = min(max(LINE_PIXELS * shape[along] // math.prod(shape), 128), 1024)
    return -(-shape[along] // most)


def line_pixels(shape: Sequence[int], along: int) -> list[Tensor]:
    """For each axis, the coordinates of a lattice that is thinned only ``along`` one of them."""
    pixels = [torch.arange(n) for n in shape]
    pixels[along] = pixels[along][:: _line_stride(shape, along)]
    return pixels


def sample_rows(x: Tensor) -> Tensor:
    """Every row of (B, C, *spatial), with some of its pixels."""
    return x[..., :: _line_stride(x.shape[2:], -1)]


def sample_columns(x: Tensor) -> Tensor:
    """Every column of (B, C, *spatial), with some of its pixels."""
    return x[..., :: _line_stride(x.shape[2:], -2), :]


def as_tiles(lattice: Tensor, size: Shape) -> Tensor:
    """The pixels that :func:`tile_pixels` names, as (B, C, N, *tile)."""
    return sliding(lattice, size, size).flatten(2, 1 + len(size)).contiguous()
