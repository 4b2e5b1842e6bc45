"""NumPy's own format, never unpickled."""

from pathlib import Path

import numpy as np

from .image import Image, check_size, guess_axes

HOLDS = {"alpha"}


def read(path: Path, limit: float) -> Image:
    with path.open("rb") as file:
        major, _ = np.lib.format.read_magic(file)
        header = (
            np.lib.format.read_array_header_1_0
            if major == 1
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
        if dtype.kind not in "iufc":
            raise ValueError(f"it holds {dtype}, not numbers; pickled objects are never loaded")
        check_size(shape, dtype, limit)
        file.seek(0)
        return Image(
            np.load(file, allow_pickle=False), guess_axes(shape), layout={"guessed axes": True}
        )


def write(path: Path, image: Image) -> None:
    with path.open("wb") as file:
        np.save(file, image.pixels, allow_pickle=False)
