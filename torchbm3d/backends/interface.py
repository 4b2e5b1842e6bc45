"""The protocols that a backend implements: for one tile, and for a whole image."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..stages.framing import Frame, Sums
from ..stages.groups import Grid, Matches
from ..tensors.components import Conversion
from ..tensors.geometry import Shape
from ..tensors.private_torch import is_fake
from .specs import Filtering, Guide, Operands, Search


class BackendOptions(NamedTuple):
    """How the steps of one call are run. None of it changes the result, but for rounding."""

    backend: str = "auto"
    memory_budget: int | None = None
    origin: Shape = ()  # where the data starts in a larger array, so that sums keep its order
    whole: Shape = ()  # that array's shape, which sets the size of tiles
    advance: Callable[[float], object] | None = None  # gets each finished fraction of a step

    def budget(self, x: torch.Tensor) -> int:
        """Bytes for a tile. A CPU is fastest near its cache; an accelerator on large launches."""
        return self.memory_budget or (48 << 20 if x.is_cpu else 2 << 30)

    def for_step(self, x: Tensor, shifts: int = 1) -> "BackendOptions":
        """With the progress shared among the step's shifts, and the backend that ``x`` needs."""
        backend, advance = self.backend, self.advance
        if backend == "auto" and (is_fake(x) or x.is_meta):  # those are used to check the stages
            backend = "torch"
        shared = advance and (lambda done: advance(done / shifts))
        return self._replace(backend=backend, whole=self.whole or x.shape[2:], advance=shared)


class Tile(NamedTuple):
    """Some references of some samples."""

    samples: slice
    area: tuple[slice, ...]  # the pixels that they need
    grid: Grid  # where they lie in that area
    references: tuple[range, ...] = ()  # which they are, of the grid that was cut up

    def pixels(self) -> tuple[slice, ...]:
        """Its part of (B, C, *spatial)."""
        return self.samples, slice(None), *self.area


class Division(NamedTuple):
    """The most references along each axis and the most samples in a tile."""

    size: Shape
    samples: int = 1


def at_most(most: int, count: Shape) -> Division:
    """Compact, even tiles of ``most`` references. The batch changes none, and so no result."""
    parts, size = [1] * len(count), list(count)
    while math.prod(size) > max(most, 1):
        axis = size.index(max(size))
        parts[axis] += 1
        size[axis] = -(-count[axis] // parts[axis])
    return Division(tuple(size), max(most // math.prod(count), 1))


class Divides(Protocol):
    def divide(self, count: Shape) -> Division:
        """How to cut up a grid of so many references."""


class Matcher(Divides, Protocol):
    def __call__(self, tile: Tile) -> Matches:
        """The tile's :class:`Matches`, with positions in its area."""


class Filter(Divides, Protocol):
    def __call__(self, tile: Tile, matches: Matches) -> Sums:
        """The numerator and the denominator over the tile's area."""


class Gradients(NamedTuple):
    """Those of the :class:`Operands` of the same names. One that a step lacks holds anything."""

    noisy: Tensor
    pilot: Tensor
    local: Tensor
    limits: Tensor
    widths: Tensor


class Kernels(Protocol):
    """The package of a compiled backend. Its matchers always give the groups' sizes."""

    MIXED: Collection[int]  # how many channels ``convert`` can mix; 0 stands for no matrix

    def device_obstacle(self, device: torch.device, dtype: torch.dtype) -> str | None:
        """Why it cannot compute there, or in that type, if it cannot."""

    def match_obstacle(self, spec: Search) -> str | None:
        """Why it has no such matcher, if it has none."""

    def filter_obstacle(self, spec: Filtering) -> str | None:
        """Why it has no such filter, if it has none."""

    def match(self, spec: Search, guide: Guide, grid: Grid) -> Matches:
        """The groups of these references, with positions as int32."""

    def match_windows(
        self, spec: Search, guide: Tensor, centres: Tensor, penalty: Tensor
    ) -> Matches:
        """:func:`~torchbm3d.stages.tracking.in_windows`, with the stacks' matcher described."""

    def accumulate(
        self,
        spec: Filtering,
        operands: Operands,
        matches: Matches,
        grid: Grid,
        options: BackendOptions,
    ) -> Sums:
        """The numerator and the denominator."""

    def adjoint(
        self, spec: Filtering, operands: Operands, matches: Matches, grid: Grid, gradients: Sums
    ) -> Gradients:
        """From the gradients of the numerator, and of a weight at its member's first pixel."""

    def estimate(
        self,
        spec: Filtering,
        guides: Sequence[Guide | Matches],
        operands: Operands,
        frames: Sequence[Frame],
        options: BackendOptions,
    ) -> Tensor | None:
        """The whole step, from images not yet in their frames; None if this one needs them so."""

    def convert(self, x: Tensor, conversion: Conversion) -> Tensor:
        """:func:`~torchbm3d.tensors.components.convert` in one pass."""


class KernelError(RuntimeError):
    """A kernel could not be compiled or launched, or gave a wrong answer."""


@contextlib.contextmanager
def as_kernel_error() -> Iterator[None]:
    """Around a compiler or a driver, which fail in many ways. Too large an input is no fault."""
    try:
        yield
    except (torch.OutOfMemoryError, MemoryError, OverflowError):
        raise
    except Exception as error:
        if "[CUDA]: out of memory" in str(error):  # Triton's, when it loads a kernel
            raise torch.OutOfMemoryError(str(error)) from error
        raise KernelError(f"{type(error).__name__}: {error}") from error
