"""The one door through which a call looks at all of its input at once.

All else that a call does is local. So a block of a larger array gives that array's result, if it
comes with a stand-in that answers for the array.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from ..stages.geometry import Shape
from .description import Noise

T = TypeVar("T")
# ``extremes``, ``means``, ``sample_tiles`` or ``sample_blocks``, and the (B, C, *spatial) to read.
Reading = tuple[Callable[[Tensor], Any], Tensor | None]
Listener = Callable[[str, Any], None]


class Whole:
    """An input that is all there."""

    def __init__(self, listener: Listener | None = None) -> None:
        self.listener = listener

    def origin(self) -> Shape:
        """Where a block starts in its array."""
        return ()

    def shape(self, shape: Shape) -> Shape:
        """(B, C, *spatial) of the whole, given that of what the call holds."""
        return shape

    def part(self, field: Tensor) -> Tensor:
        """What the call holds of a map that broadcasts to the whole."""
        return field

    def halved(self) -> "Whole":
        """For data made of every second pixel."""
        return self

    def decide(self, decision: Callable[..., T], *readings: Reading) -> T:
        """``decision`` of what is read from the whole. It may look at no other pixels."""
        return decision(*[None if x is None else read(x) for read, x in readings])

    def rehearse(self, noise: Noise) -> bool:
        """Hear that this noise is about to be removed. True if the call is to pass over that."""
        return False

    def report(self, name: str, estimate: Any) -> None:
        """Pass on something that the call had to estimate."""
        if self.listener is not None:
            self.listener(name, estimate)
