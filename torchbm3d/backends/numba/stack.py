"""The constants, tables and memory of the kernel in ``wavelet.py``."""

import functools

import numpy as np

from ...tensors.bases import wavelet_octave
from ..matrices import tapers
from ..specs import Filtering, Operands
from .compiler import Kernel
from .simd import host
from .threads import Phase
from .tiles import Groups, Parts, Round, Schedule
from .wavelet import BANDS, RING, SIDE, Noise, Scratch, filter_stack
from .workspace import INDEX, SLACK, Room, Workspace

# Blocks along each side of a tile. Larger tiles repeat less of their surroundings' work.
BLOCKS = 9


class StackFilter:
    """As :class:`TileFilter`, for groups that are all known."""

    planes, lead = 2, 0

    @np.errstate(all="ignore")
    def __init__(self, spec: Filtering, operands: Operands, schedule: Schedule) -> None:
        given = [x.contiguous().numpy() for x in (operands.noisy, operands.local) if x is not None]
        self.images, self.channels, self.dtype = tuple(given), given[0].shape[1], given[0].dtype
        self.tiles, self.plane = (
            schedule.tiles,
            schedule.extent[0] * schedule.extent[2] // 16 * 16 + SLACK,
        )
        limits = operands.limits.numpy()
        # The transform here is not normalised, and gains √2 along each axis of each octave.
        gains = 8 ** (np.arange(1, limits.shape[2] + 1)[:, None] / 2)
        sigma = operands.sigma.contiguous().numpy()
        self.noise = Noise(sigma, np.ascontiguousarray(limits * gains, self.dtype))
        self.kernel, self.taper, self.scratch = _kernel(spec, len(gains), len(given), self.dtype)

    def phase(
        self, jobs: Round, groups: Groups, parts: Parts, space: Workspace, threads: int
    ) -> Phase:
        data = self.tiles, self.images, self.channels, groups, self.noise, self.taper
        arguments = *data, space.take(self.scratch, threads), parts
        return Phase(self.kernel, jobs.first * self.channels, jobs.end * self.channels, arguments)


@functools.cache
def _kernel(
    spec: Filtering, octaves: int, images: int, dtype: np.dtype
) -> tuple[Kernel, np.ndarray, Scratch]:
    low = wavelet_octave("bior1.5", 16)[4] * np.sqrt(2)  # the sum of entries 8 and 9
    across, vectors = BLOCKS + 2 * spec.context, host(dtype.itemsize)
    # Whole vectors run past the end of a row. Odd numbers of cache lines spread over the cache.
    pitch = (across + 2 + -(-spec.search.window[1] // SIDE) | 1) * SIDE
    area = (across * SIDE + spec.search.window[0]) * pitch
    band, row = (across // 2 + 3 | 1) * SIDE, (BLOCKS + 4 | 1) * SIDE
    plane, haar = (BLOCKS + 2) * SIDE * row + 5 * SIDE, np.array([[1.0, 1], [1, -1]])
    kernel = Kernel(
        filter_stack,
        **vectors,
        octaves=octaves,
        spins=spec.spins,
        context=spec.context,
        varies=images > 1,
        margin=4 << octaves,  # two cells of each octave, rounded up to the coarsest
        across=across,
        pitch=pitch,
        area=area,
        band=band,
        row=row,
        plane=plane,
        near=float(low[10]),
        far=float(low[12]),
        haar=np.kron(haar, haar),
    )
    scratch = Scratch(
        pixels=Room(dtype, images * area),
        offsets=Room(INDEX, across * across * SIDE),
        rows=Room(dtype, 4 * pitch),
        cells=Room(dtype, (RING * 2 * BANDS + 1) * band),
        lows=Room(dtype, SIDE * band * band),
        scales=Room(dtype, band * band),
        estimate=Room(dtype, SIDE * plane),
    )
    return kernel, np.outer(*tapers(spec)).astype(dtype), scratch
