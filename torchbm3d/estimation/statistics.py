"""Statistics of a whole input, which blocks compute in passes.

All else that a call does is local. So a block of a larger array gives that array's result, if it
gets these statistics from the array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..tensors.geometry import Shape
from ..tensors.ranges import Extremes, extremes
from .description import Noise
from .sampling import sample_tiles

T = TypeVar("T")
# ``extremes``, ``means`` or a ``sample_*`` function, and the (B, C, *spatial) to read.
Reading = tuple[Callable[[Tensor], Any], Tensor | None]
Listener = Callable[[str, Any], None]


class GlobalStatistics:
    """Computes them from an input that is all in memory. A block of an array has a subclass."""

    def __init__(self, listener: Listener | None = None) -> None:
        self.listener = listener

    def origin(self) -> Shape:
        """Where a block starts in its array."""
        return ()

    def shape(self, shape: Shape) -> Shape:
        """(B, C, *spatial) of the whole, given that of what the call holds."""
        return shape

    def part(self, field: Tensor) -> Tensor:
        """The call's part of a map that broadcasts to the whole."""
        return field

    def halved(self) -> "GlobalStatistics":
        """For data made of every second pixel."""
        return self

    def decide(self, decision: Callable[..., T], *readings: Reading) -> T:
        """``decision`` of what is read from the whole. It may look at no other pixels."""
        return decision(*[None if x is None else read(x) for read, x in readings])

    def rehearse(self, noise: Noise) -> bool:
        """Note the noise that a call is about to remove. True if it is to skip the filtering."""
        return False

    def report(self, name: str, estimate: Any) -> None:
        """Pass on something that the call had to estimate."""
        if self.listener is not None:
            self.listener(name, estimate)


class SampledTiles(NamedTuple):
    """The range of real (B, C, *spatial), and the tiles that are sampled from it."""

    shape: Shape
    span: Extremes
    grey: Tensor | None  # (B,) whether three channels are copies of one
    tiles: Tensor | None  # (B, C, N, *tile), sampled if they are needed
    valid: Tensor | None = None  # the same of the mask


def from_tiles(
    decision: Callable[[SampledTiles], T],
    x: Tensor,
    mask: Tensor | None,
    stats: GlobalStatistics,
    tiles: bool = True,
) -> T:
    """``decision`` of the tiles that are sampled from real (B, C, *spatial)."""
    shape = stats.shape(tuple(x.shape))
    same = x[:, 1:] == x[:, :1] if x.shape[1] == 3 else None

    # torch.compile in 2.9 cannot evaluate a union, so a nested function quotes it.
    def decide(span: Extremes, same: "Extremes | None", *found: Any) -> T:
        return decision(SampledTiles(shape, span, None if same is None else same.low, *found))

    readings = [(sample_tiles, v if tiles else None) for v in (x.detach(), mask)]
    return stats.decide(decide, (extremes, x), (extremes, same), *readings)
