"""The statistics of a whole array, computed from its blocks.

A call asks for the same statistics in the same order in every block. At the first that has no
answer yet, each block stops and hands in its share of the pixels. A rehearsal joins the shares,
computes the answer, and goes on to the next.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..estimation import sampling
from ..estimation.statistics import GlobalStatistics, Listener, Reading, T
from ..models import Noise
from ..tensors.filling import means
from ..tensors.geometry import Shape, last_axes
from ..tensors.ranges import extremes
from .grid import Area, within
from .reach import Filtering


class Unanswered(Exception):
    """Ends a call at a question. Its argument is the block's share of each reading."""


class Block(GlobalStatistics):
    """The ``area`` of an array of this spatial ``size``, of which it answers for ``own``.

    Without ``answers``, the block is all of its samples.
    """

    def __init__(
        self,
        size: Shape,
        area: Area,
        own: Area,
        answers: Iterator[Any] | None,
        listener: Listener | None = None,
    ) -> None:
        super().__init__(listener)
        self.size, self.area, self.own, self.answers = size, area, own, answers

    def origin(self) -> Shape:
        return tuple(part.start for part in self.area)

    def shape(self, shape: Shape) -> Shape:
        return (*shape[: -len(self.size)], *self.size)

    def part(self, field: Tensor) -> Tensor:
        sizes = zip(self.area, field.shape[2:], strict=True)
        return field[last_axes(part if n > 1 else slice(1) for part, n in sizes)]

    def halved(self) -> "Block":
        def half(area: Area) -> Area:
            return tuple(slice((part.start + 1) // 2, (part.stop + 1) // 2) for part in area)

        other = copy.copy(self)
        other.size = tuple((n + 1) // 2 for n in self.size)
        other.area, other.own = half(self.area), half(self.own)
        return other

    def decide(self, decision: Callable[..., T], *readings: Reading) -> T:
        if self.answers is None:
            return super().decide(decision, *readings)
        for answer in self.answers:
            return answer
        return self._unanswered(decision, readings)

    def _unanswered(self, decision: Callable[..., T], readings: tuple[Reading, ...]) -> T:
        raise Unanswered([None if x is None else self._share(read, x) for read, x in readings])

    def _share(self, read: Callable[[Tensor], Any], x: Tensor) -> Any:
        x = x[last_axes(within(self.own, self.area))]
        if not x.numel():
            return None
        if read is extremes:
            return torch.stack(extremes(x), 1).cpu().numpy()
        if read is means:
            return x.cpu().numpy().sum(tuple(range(2, x.ndim)), np.float64, keepdims=True)
        places = []
        for axis, (pixels, own) in enumerate(zip(self._lattice(read)[0], self.own, strict=True), 2):
            mine = ((pixels >= own.start) & (pixels < own.stop)).nonzero()[:, 0]
            x = x.index_select(axis, (pixels[mine] - own.start).to(x.device))
            places.append(mine.numpy())
        return places, x.cpu().numpy()

    def _lattice(self, read: Callable[[Tensor], Any]) -> tuple[list[Tensor], Shape | None]:
        """The coordinates of the pixels that a direct call would sample, and a sample's size."""
        if read in (sampling.sample_rows, sampling.sample_columns):
            return sampling.line_pixels(self.size, -1 if read is sampling.sample_rows else -2), None
        if read is sampling.sample_blocks:
            return sampling.block_pixels(self.size), sampling.block_shape(self.size)
        return sampling.tile_pixels(self.size), sampling.tile_size(self.size)


class Rehearsal(Block):
    """A corner of zeros, on which a call runs to its next question without filtering."""

    def __init__(self, size: Shape, answers: list[Any], shares: list[Any] | None) -> None:
        corner = tuple(slice(0, min(n, 8)) for n in size)
        super().__init__(size, corner, corner, iter(tuple(answers)))
        # Lists, so that a halved copy writes to them too.
        self.decided, self.shares = list(answers), list(shares or ())
        self.calls: list[Filtering] = []

    def rehearse(self, noise: Noise) -> bool:
        self.calls.append(Filtering.of(noise))
        return True

    def _unanswered(self, decision: Callable[..., T], readings: tuple[Reading, ...]) -> T:
        if not self.shares:
            raise Unanswered(None)
        joined = [
            None if x is None else self._joined(read, x, [s for s in shares if s is not None])
            for (read, x), *shares in zip(readings, *self.shares, strict=True)
        ]
        self.shares.clear()
        answer = decision(*joined)
        self.decided.append(answer)
        return answer

    def _joined(self, read: Callable[[Tensor], Any], like: Tensor, shares: list[Any]) -> Any:
        """What ``read`` would return for the whole array."""
        if read is extremes:
            return extremes(torch.from_numpy(np.concatenate(shares, 1)).to(like))
        if read is means:
            return torch.from_numpy(sum(shares) / math.prod(self.size)).to(like)
        pixels, size = self._lattice(read)
        lattice = np.empty((*like.shape[:2], *map(len, pixels)), shares[0][1].dtype)
        for places, values in shares:
            lattice[(..., *np.ix_(*places))] = values
        found = torch.from_numpy(lattice).to(like.device)
        tiles = found if size is None else sampling.as_tiles(found, size)
        return tiles.flatten(1, 2) if read is sampling.sample_blocks else tiles
