"""Zarr arrays, read and written lazily through Dask."""

from pathlib import Path
from typing import Any

import dask.array as da
import zarr

from .image import Image, check_size, guess_axes

HOLDS = {"Zarr attributes", "alpha", "axes"}


def read(path: Path, limit: float) -> Image:
    array: Any = zarr.open(path, mode="r")
    if isinstance(array, zarr.Group):
        members = ", ".join(sorted(array.keys())) or "nothing"
        raise ValueError(f"it is a Zarr group that holds {members}; give the path of one array")
    check_size(array.chunks, array.dtype, limit)
    attributes = dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None)
    axes = "".join(str(name) for name in names or attributes.get("_ARRAY_DIMENSIONS", ())).upper()
    named = len(axes) == array.ndim and {"X", "Y"} <= set(axes)
    options = {
        "chunks": array.chunks,
        "shards": array.shards,
        "zarr_format": array.metadata.zarr_format,
        "dimension_names": names,
        "compressors": array.compressors,
    }
    # Blocks far larger than the halo, and made of whole chunks.
    pixels = da.from_zarr(array).rechunk("auto", block_size_limit=32 << 20)
    return Image(
        pixels,
        axes if named else guess_axes(array.shape),
        extras={"Zarr attributes": attributes} if attributes else {},
        layout={"zarr": options, "guessed axes": not named},
    )


def write(path: Path, image: Image) -> None:
    pixels = da.asarray(image.pixels)
    options = image.layout.get(
        "zarr", {"chunks": pixels.chunksize, "dimension_names": list(image.axes.lower())}
    )
    target: Any = zarr.create_array(
        path,
        shape=pixels.shape,
        dtype=pixels.dtype,
        attributes=image.extras.get("Zarr attributes"),
        **options,
    )
    # Blocks may share a chunk or shard, so they take turns to write; they still compute at once.
    da.store(pixels, target, lock=True)
