"""The one tiler: it cuts a grid of references into tiles, runs them, and joins their results."""

import itertools

from torch import Tensor

from ..stages import FFTMatcher
from ..stages.framing import Sums
from ..stages.groups import Grid, Matches
from ..stages.step import Step
from ..tensors.geometry import Shape
from .interface import BackendOptions, Division, Filter, Matcher, Tile
from .specs import Search

Layout = FFTMatcher | Search


def reach(step: Step) -> Shape:
    """An output pixel depends on inputs at most this far away."""
    spans = zip(step.layout.reach, step.layout.patch_size, step.layout.step, strict=True)
    return tuple(2 * r + p - 1 + step.context * s for r, p, s in spans)


def whole(x: Tensor, grid: Grid) -> Tile:
    """These references in all of (B, C, *spatial)."""
    return Tile(slice(0, len(x)), tuple(slice(0, n) for n in x.shape[2:]), grid)


def split(
    tile: Tile, layout: Layout, division: Division, context: int = 0, origin: Shape = ()
) -> list[Tile]:
    """Smaller tiles, cut where they would be in a larger array that this starts in at ``origin``.

    Their areas also serve the ``context`` references on each side.
    """
    axes = []
    for axis, (pixels, start, count) in enumerate(zip(tile.area, *tile.grid, strict=True)):
        step, radius, size = layout.step[axis], layout.reach[axis], division.size[axis]
        start, parts = pixels.start + start, []
        for first in range(-(origin[axis] // step % size) if origin else 0, count, size):
            own = range(max(first, 0), min(first + size, count))
            low = start + max(own.start - context, 0) * step - radius
            high = start + (min(own.stop + context, count) - 1) * step + radius
            area = slice(max(low, pixels.start), min(high + layout.patch_size[axis], pixels.stop))
            parts.append((area, start + own.start * step - area.start, len(own), own))
        axes.append(parts)
    cuts = [tuple(zip(*parts, strict=True)) for parts in itertools.product(*axes)]
    return [
        Tile(slice(i, min(i + division.samples, tile.samples.stop)), area, Grid(start, count), own)
        for i in range(tile.samples.start, tile.samples.stop, division.samples)
        for area, start, count, own in cuts
    ]


def match(matcher: Matcher, layout: Layout, tile: Tile) -> Matches:
    """The groups of a tile of any size."""
    count, first, end = tile.grid.shape, tile.samples.start, tile.samples.stop
    division = matcher.divide(count)
    if end - first <= division.samples and all(n <= division.size[i] for i, n in enumerate(count)):
        return matcher(tile)
    joined: list[Tensor] = []
    for part in split(tile, layout, division):
        found = matcher(part)
        corner = [a.start - b.start for a, b in zip(part.area, tile.area, strict=True)]
        fields = [f for f in found.moved(corner) if f is not None]
        joined = joined or [f.new_empty((end - first, *count, *f.shape[2:])) for f in fields]
        at = [slice(own.start, own.stop) for own in part.references]
        at.insert(0, slice(part.samples.start - first, part.samples.stop - first))
        for target, field in zip(joined, fields, strict=True):
            target[tuple(at)] = field.unflatten(1, part.grid.shape)
    return Matches(*[field.flatten(1, len(count)) for field in joined])


class Given:
    """A matcher that looks groups up, with those of ``context`` more references on every side."""

    def __init__(self, matches: Matches, count: Shape, context: int = 0) -> None:
        self.matches, self.count, self.context = matches, count, context

    def divide(self, count: Shape) -> Division:
        return Division(count, len(self.matches.position))

    def __call__(self, tile: Tile) -> Matches:
        position, size = self.matches
        own = Matches(position[tile.samples], None if size is None else size[tile.samples])
        near = own.around(self.count, tile.references, self.context)
        return near.moved([-pixels.start for pixels in tile.area])


def accumulate(
    matcher: Matcher,
    filter: Filter,
    layout: Layout,
    noisy: Tensor,
    grid: Grid,
    options: BackendOptions,
) -> Sums:
    """The numerator and the denominator. Tiles are added in one order, which fixes every bit."""
    division = filter.divide(grid.shape)
    context = matcher.context if isinstance(matcher, Given) else 0
    tiles = split(whole(noisy, grid), layout, division, context, options.origin)

    sums: list[Tensor] = []
    for tile in tiles:
        parts = filter(tile, match(matcher, layout, tile))
        if len(tiles) == 1:
            sums = [*parts]
        else:
            sums = sums or [part.new_zeros(noisy.shape) for part in parts]
            for total, part in zip(sums, parts, strict=True):
                view = total[tile.pixels()]
                view += part
        if options.advance is not None:
            options.advance(1 / len(tiles))
    return sums[0], sums[1]
