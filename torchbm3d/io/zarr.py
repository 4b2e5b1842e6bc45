"""Zarr arrays, and the images and plates of OME-Zarr, read and written block by block."""

import base64
import os
import re
import shutil
import struct
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from .atomic import PREFIX
from .image import ALPHA, AXES, NODATA, SPACING, FileError, Image, Source, guess_axes, with_depth
from .kinds import is_zarr
from .pyramid import shrunk
from .units import Spacing

_METADATA = ("zarr.json", ".zarray", ".zattrs")
_NAMES = {
    "X": "x lon longitude col cols column columns width",
    "Y": "y lat latitude row rows height",
    "Z": "z depth slice slices plane planes",
    "T": "t time times timepoint frame frames",
    "C": "c ch channel channels band bands wavelength",
    "S": "s rgb color colour",
}
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def _open(path: Path, mode: Any = "r") -> Any:
    return zarr.open(str(path), mode=mode)


def _ome(group: Any) -> dict[str, Any]:
    """OME-Zarr 0.5 nests what 0.4 has at the top."""
    attributes = dict(group.attrs)
    return dict(attributes.get("ome", attributes))


def _pyramids(path: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Each image in and below a group, with its description. Labels are no images."""
    node = _open(path)
    if isinstance(node, zarr.Array) or {"labels", "image-label"} & _ome(node).keys():
        return
    if "multiscales" in _ome(node):
        yield from ((path, pyramid) for pyramid in _ome(node)["multiscales"])
        return
    for child in sorted(filter(is_zarr, path.iterdir())):
        yield from () if child.name == "labels" else _pyramids(child)


def _levels(group: Path, pyramid: dict[str, Any]) -> list[Path]:
    levels = [Path(os.path.normpath(group / level["path"])) for level in pyramid["datasets"]]
    if not all(level.is_relative_to(group) for level in levels):
        raise FileError("its description names arrays outside it")
    return levels


def read(source: Source) -> list[Image]:
    root = source.path.resolve()
    if isinstance(node := _open(root), zarr.Array):
        # One level of an OME-Zarr image has its axes from there.
        groups = [g for g in root.parents[:2] if is_zarr(g) and "multiscales" in _ome(_open(g))]
        found = (
            pyramid | {"datasets": [dataset]}
            for group in groups
            for _, pyramid in _pyramids(group)
            for dataset, level in zip(pyramid["datasets"], _levels(group, pyramid), strict=True)
            if level == root
        )
        if pyramid := next(found, None):
            source.notes.append("the OME-Zarr image around it is not copied; give that to keep it")
        return [_image(source, [root], root, pyramid)]
    images = [_image(source, _levels(group, p), root, p) for group, p in _pyramids(root)]
    if not images:
        members = ", ".join(sorted(node.keys())) or "nothing"
        raise FileError(f"it is a Zarr group that holds {members}; give the path of one array")
    images[0].extras["OME-Zarr's metadata, labels and pyramid"] = None
    return images


def _image(source: Source, levels: list[Path], root: Path, pyramid: dict[str, Any] | None) -> Image:
    array = _open(levels[0])
    source.check_size(array.chunks, array.dtype)
    attributes = dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    described = [{"name": name} for name in names or ()]
    if pyramid:  # versions before 0.4 give bare names, or none
        described = [
            a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")
        ]
    axes = _axes(described) if len(described) == array.ndim else None
    image = Image(array, axes or guess_axes(array.shape))
    image.layout = {"levels": [x.relative_to(root) for x in levels], "guessed axes": not axes}
    if attributes:
        image.extras["Zarr attributes"] = None
    if nodata := _nodata(array, attributes):
        image.extras[NODATA] = nodata
    for change in pyramid["datasets"][0].get("coordinateTransformations", ()) if pyramid else ():
        steps = zip(image.axes, change.get("scale", ()), described, strict=False)
        given = {axis: (step, about.get("unit")) for axis, step, about in steps if axis in "TZYX"}
        image.add_spacing(given)
    return image


def _axes(described: list[dict[str, Any]]) -> str | None:
    """A letter for each, or None if their names say nothing."""

    def letter(axis: dict[str, Any]) -> str:
        word = re.sub(r"^dim_|_?(index|dim|um|px)$", "", str(axis.get("name")).lower())
        known = (letter for letter, names in _NAMES.items() if word in names.split())
        return {"time": "T", "channel": "C"}.get(axis.get("type", ""), next(known, "R"))

    axes = "".join(map(letter, described))
    if set(axes) <= {"R"}:
        return None
    for missing in "XY":  # the last axes of other names are the picture's
        if missing not in axes:
            axes = missing.join(axes.rsplit("R", 1))
    return axes if axes.count("X") == axes.count("Y") == 1 else None


def _nodata(array: Any, attributes: dict[str, Any]) -> tuple[float, ...]:
    # Every array has a fill value, and one of zero is far more often a value like any other.
    values = [array.fill_value or None, *map(attributes.get, ("_FillValue", "missing_value"))]
    if isinstance(values[1], str) and len(values[1]) == 12:  # as xarray writes a float
        values[1:2] = struct.unpack("<d", base64.b64decode(values[1]))
    numbers = [value for value in values if isinstance(value, int | float | np.number)]
    return tuple(np.asarray(number).item() for number in numbers if np.isfinite(number))


def rewrite(source: Source, path: Path) -> bool:
    root = source.path.resolve()
    bare = isinstance(_open(root), zarr.Array) and not _wants_ome(root)
    if bare and _wants_ome(path) and _fits_ome(source.images[0]):
        return False
    blank = source.images[0].blank
    replaced = {root / level for image in source.images for level in image.layout["levels"]}
    for folder, inner, files in os.walk(root, followlinks=True):
        new = path / Path(folder).relative_to(root)
        new.mkdir(exist_ok=True)
        whole = Path(folder) not in replaced
        inner[:] = [name for name in inner if whole and not name.startswith(PREFIX)]
        for name in files:
            if (whole and not blank) or name in (*_METADATA, ".zgroup"):
                shutil.copyfile(Path(folder, name), new / name)
    for image in source.images:
        levels = [_open(path / level, "r+") for level in image.layout["levels"]]
        for i, level in enumerate([] if blank else levels):
            _store(_lazily_shrunk(levels[i - 1], level, image) if i else image.pixels, level)
    return True


def _lazily_shrunk(above: Any, level: Any, image: Image) -> Any:
    def block(block_info: Any = None) -> np.ndarray:
        area = tuple(slice(*ends) for ends in block_info[None]["array-location"])
        return shrunk(above, level.shape, image.is_data, area)

    chunks = da.empty(level.shape, chunks=level.chunks).chunks
    meta = np.empty((0,) * level.ndim, level.dtype)
    name = os.urandom(8).hex()
    return da.map_blocks(block, chunks=chunks, dtype=level.dtype, meta=meta, name=name)


def _wants_ome(path: Path) -> bool:
    return path.name.lower().endswith(".ome.zarr")


def _fits_ome(image: Image) -> bool:
    axes = with_depth(image.axes).replace("S", "C")
    return set(axes) <= set(_TYPES) and len(set(axes)) == len(axes)


def write(path: Path, image: Image, notes: list[str]) -> None:
    pixels, axes, attributes = image.pixels, image.axes, {}
    for held in (AXES, ALPHA):
        image.extras.pop(held, None)
    if _wants_ome(path):
        if not _fits_ome(image):
            raise FileError(f"OME-Zarr cannot hold axes {axes}; leave .ome out of the name")
        named = with_depth(axes).replace("S", "C")
        axes = "".join(axis for axis in _TYPES if axis in named)
        pixels = pixels.transpose([named.index(axis) for axis in axes])
        zarr.create_group(str(path), attributes={"ome": _description(replace(image, axes=axes))})
        path /= "0"
    if len(image.extras.get(NODATA, ())) == 1 and image.extras[NODATA][0]:
        attributes["fill_value"] = image.extras.pop(NODATA)[0]
    chunks = pixels.chunksize if isinstance(pixels, da.Array) else "auto"
    names = [axis.lower() + (str(i) if axes.count(axis) > 1 else "") for i, axis in enumerate(axes)]
    options = {"chunks": chunks, "dimension_names": names, **attributes}
    array = zarr.create_array(str(path), shape=pixels.shape, dtype=pixels.dtype, **options)
    if not image.blank:
        _store(pixels, array)


def _description(image: Image) -> dict[str, Any]:
    spacing = image.extras.pop(SPACING, Spacing({}, None))
    steps, unit = spacing.into("meter", "millimeter", "micrometer", "nanometer", "angstrom")
    axes = []
    for axis in image.axes:
        own = "second" if axis == "T" else unit
        units = {"unit": own} if own and axis in steps else {}
        axes.append({"name": axis.lower(), "type": _TYPES[axis], **units})
    scale = {"type": "scale", "scale": [steps.get(axis, 1.0) for axis in image.axes]}
    level = {"path": "0", "coordinateTransformations": [scale]}
    return {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}


class _Gate:
    """Lets blocks write in turn, since they may share a chunk, and not at all once it is closed."""

    def __init__(self, array: Any) -> None:
        self.array, self.lock = array, threading.Lock()

    def __setitem__(self, area: Any, values: np.ndarray) -> None:
        with self.lock:
            if self.array is not None:
                self.array[area] = values


def _store(pixels: Any, array: Any) -> None:
    if isinstance(pixels, da.Array):
        gate = _Gate(array)
        try:
            da.store(pixels, gate, lock=False)  # type: ignore[arg-type]
        finally:  # after a signal, a block that is still running must not make its folder again
            with gate.lock:
                gate.array = None
    else:
        array[...] = pixels
