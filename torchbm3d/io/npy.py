"""NumPy's own format, never unpickled."""

from pathlib import Path

import numpy as np

from .image import ALPHA, FileError, Image, Source, guess_axes


def read(source: Source) -> list[Image]:
    with source.path.open("rb") as file:
        major, _ = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_2_0
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if major == 1 else header)(file)
        if dtype.kind not in "iufc":
            raise FileError(f"it holds {dtype}, not numbers; pickled objects are never loaded")
        source.check_size(shape, dtype)
        file.seek(0)
        pixels = np.load(file, allow_pickle=False)
    return [Image(pixels, guess_axes(shape), layout={"guessed axes": True})]


def write(path: Path, image: Image, notes: list[str]) -> None:
    image.extras.pop(ALPHA, None)
    with path.open("wb") as file:
        np.save(file, image.pixels, allow_pickle=False)
