"""Shapes, sliding windows and mirrored borders."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

Shape = tuple[int, ...]
Index = tuple[Any, ...]
PerAxis = int | Sequence[int]


def per_axis(value: PerAxis, name: str, ndim: int | None = None, least: int = 1) -> Shape:
    """One checked integer for each axis. Without ``ndim``, a lone integer means two axes."""
    values = tuple(value) if isinstance(value, Sequence) else (value,) * (ndim or 2)
    if not all(isinstance(v, numbers.Integral) and not isinstance(v, bool) for v in values):
        raise TypeError(f"{name} must be an integer or one integer per axis, got {value!r}")
    if len(values) not in ((ndim,) if ndim else (2, 3)):
        raise ValueError(f"{name} needs {ndim or '2 or 3'} values, one per axis, got {value!r}")
    if min(values) < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return tuple(int(v) for v in values)


def check_layout(x: Tensor, patch_size: Shape) -> None:
    """Refuse anything but (B, C, *spatial) with room for one patch."""
    if x.ndim != len(patch_size) + 2 or min(positions(x.shape[2:], patch_size)) < 1:
        raise ValueError(
            f"expected (B, C) and {len(patch_size)} spatial axes of at least {patch_size}, "
            f"got {tuple(x.shape)}"
        )


def broadcasts(given: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether a tensor of the ``given`` shape can be expanded to ``shape``."""
    return len(given) <= len(shape) and all(n in (1, shape[~i]) for i, n in enumerate(given[::-1]))


def last_axes(slices: Iterable[slice]) -> Index:
    """An index that applies these slices to the last axes."""
    return (..., *slices)


def spread(values: Tensor, like: Tensor) -> Tensor:
    """Values for the first axes of ``like``, such as (B,) or (B, C), to broadcast over the rest."""
    return values.reshape(*values.shape, *(1,) * (like.ndim - values.ndim))


def positions(shape: Sequence[int], patch_size: Shape) -> Shape:
    """How many places a patch can take along each axis."""
    return tuple(n - p + 1 for n, p in zip(shape, patch_size, strict=True))


def sliding(x: Tensor, size: Shape, step: Shape | None = None) -> Tensor:
    """A view of the overlapping boxes in (B, C, *spatial), as (B, C, *count, *size)."""
    for axis, extent in enumerate(size):
        x = x.unfold(2 + axis, extent, step[axis] if step else 1)
    return x


def mirror(x: Tensor, before: Shape, size: Shape) -> Tensor:
    """Extend the last axes to ``size`` by reflection, ``before`` pixels of it in front.

    Unlike ``F.pad``, this reflects as often as needed, so that one pixel is enough.
    """
    for axis, (lead, total) in enumerate(zip(before, size, strict=True), x.ndim - len(size)):
        extent = x.shape[axis]
        if total == extent:
            continue
        rest = total - lead - extent
        if max(lead, rest) <= extent:
            ends = x.narrow(axis, 0, lead), x.narrow(axis, extent - rest, rest)
            # A few lines are reversed as views, which a GPU needs no launch for.
            left, right = (
                e.split(1, axis)[::-1] if e.shape[axis] < 4 else [e.flip(axis)] for e in ends
            )
            x = torch.cat([*left, x, *right], axis)
        else:
            index = torch.arange(-lead, total - lead, device=x.device) % (2 * extent)
            x = x.index_select(axis, torch.minimum(index, 2 * extent - 1 - index))
    return x


def require_like(like: Tensor, **parts: tuple[Tensor | None, Shape]) -> None:
    """Refuse a tensor that lacks the shape beside it, or the type and device of ``like``."""
    kind = like.dtype, like.device
    for name, (part, shape) in parts.items():
        if part is not None and (part.shape, part.dtype, part.device) != (shape, *kind):
            found = tuple(part.shape), part.dtype, part.device
            raise ValueError(f"expected {name} as {(tuple(shape), *kind)}, got {found}")
