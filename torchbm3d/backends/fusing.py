"""The fusion, tile by tile. Torch's own convolutions are its kernels, on every backend."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..stages.framing import StepNoise
from ..stages.fusion import PERIOD, REACH
from ..stages.geometry import Grid
from ..stages.precision import held_tensors
from . import tiling
from .interface import Call, Tile, at_most
from .specs import Search
from .torch import recomputed

# To the tiler, a square of PERIOD pixels is a reference that searches as far as the fusion reads.
_CELLS = Search((PERIOD,) * 2, (PERIOD,) * 2, (REACH,) * 2, (), 1, False, False, None)
# An estimate of the values alive at once for each pixel of a tile.
_FLOATS = 48


def fuse(
    fusion: nn.Module, noisy: Tensor, estimates: Sequence[Tensor], noise: StepNoise, call: Call
) -> Tensor:
    """What calling the fusion would return."""
    cells = tuple(-(-int(n) // PERIOD) for n in noisy.shape[2:])
    most = call.budget(noisy) // (_FLOATS * noisy.element_size() * PERIOD**2)
    division = at_most(max(most, (2 * REACH // PERIOD) ** 2), cells)
    tiles = tiling.split(tiling.whole(noisy, Grid((0, 0), cells)), _CELLS, division)

    def work(tile: Tile) -> Tensor:
        at = tile.pixels()
        lags = None if noise.lags is None else noise.lags[tile.samples]
        local = None if noise.local is None else noise.local[at]
        parts, guided = [x[at] for x in estimates], call.matched_channels is not None
        y: Tensor = fusion(noisy[at], parts, noise.sigma[tile.samples], lags, local, guided)
        return y

    if len(tiles) == 1:
        return work(tiles[0])
    run, y = recomputed(work, [noisy, *estimates, *noise, *held_tensors(fusion)]), None
    for tile in tiles:
        part = run(tile)
        y = part.new_empty(noisy.shape) if y is None else y
        (top, left), (rows, columns) = tile.grid.start, (PERIOD * n for n in tile.grid.shape)
        own = ..., slice(top, top + rows), slice(left, left + columns)
        y[tile.pixels()][own] = part[own]
    assert y is not None
    return y
