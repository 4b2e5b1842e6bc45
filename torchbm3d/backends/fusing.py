"""The fusion, tile by tile. Torch's own convolutions are its kernels, on every backend."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..stages.base import held_tensors
from ..stages.fusion import PERIOD, REACH
from ..stages.groups import Grid
from ..stages.step import StepInputs
from . import tiling
from .interface import BackendOptions, Tile, at_most
from .specs import Search
from .torch import part, recomputed

# To the tiler, a square of PERIOD pixels is a reference that searches as far as the fusion reads.
_CELLS = Search((PERIOD,) * 2, (PERIOD,) * 2, (), (), 1, False, False, None, 0, (REACH,) * 2)
# An estimate of the values alive at once for each pixel of a tile.
_FLOATS = 48


def fuse(
    fusion: nn.Module, inputs: StepInputs, estimates: Sequence[Tensor], options: BackendOptions
) -> Tensor:
    """What calling the fusion would return."""
    noisy = inputs.noisy
    cells = tuple(-(-int(n) // PERIOD) for n in noisy.shape[2:])
    most = options.budget(noisy) // (_FLOATS * noisy.element_size() * PERIOD**2)
    division = at_most(max(most, (2 * REACH // PERIOD) ** 2), cells)
    tiles = tiling.split(tiling.whole(noisy, Grid((0, 0), cells)), _CELLS, division)

    def work(tile: Tile) -> Tensor:
        own, parts = part(inputs, tile), [x[tile.pixels()] for x in estimates]
        y: Tensor = fusion(
            own.noisy, parts, own.sigma, own.lags, own.local, own.matched is not None
        )
        return y

    if len(tiles) == 1:
        return work(tiles[0])
    run, y = recomputed(work, [*inputs.tensors(), *estimates, *held_tensors(fusion)]), None
    for tile in tiles:
        fused = run(tile)
        y = fused.new_empty(noisy.shape) if y is None else y
        (top, left), (rows, columns) = tile.grid.start, (PERIOD * n for n in tile.grid.shape)
        own = ..., slice(top, top + rows), slice(left, left + columns)
        y[tile.pixels()][own] = fused[own]
    assert y is not None
    return y
