"""``--removed``: the input minus the result, in which lost content can be seen."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, io
from ..io.image import AFFINE, ORIENTATION, SPACING

PICTURES = ("png", "jpeg", "webp", "bmp")
# In a picture, black and white are so many standard deviations from the grey of no change.
REACH = 3
HISTORY = f"The input minus its denoising by torchbm3d {__version__}"


def is_picture(path: Path) -> bool:
    """Whether a file of this name is for viewing, and holds one picture."""
    return io.EXTENSIONS.get(io.extension(path) or "") in PICTURES


class Removed:
    """Holds on to a file's pixels before they are denoised, and checks that it can be written."""

    def __init__(self, source: io.Source, target: Path, force: bool) -> None:
        self.source, self.target, self.force = source, target, force
        self.before = [image.pixels for image in source.images]
        io.check_target(target, force, dicom=False)
        self.is_picture = is_picture(target)
        io.rehearse(self._difference(), [target], force)

    def save(self) -> list[str]:
        """Write it, now that the file's images hold the result. Returns lines for the user."""
        removed = self._difference()
        notes = list(removed.notes)  # writing adds what it drops, which the input still has
        io.save(removed, [self.target], self.force)
        return notes

    def _difference(self) -> io.Source:
        removed = io.Source("removed", self.source.paths, self.source.limit)
        pairs = list(zip(self.before, self.source.images, strict=True))
        if self.is_picture and pairs[1:]:
            removed.notes.append(f"it shows the first of {len(pairs)} images")
            del pairs[1:]
        for before, image in pairs:
            area = [slice(None)] * len(image.axes)
            for i, (axis, size) in enumerate(zip(image.axes, before.shape, strict=True)):
                if axis == "S":
                    area[i] = slice(size - image.alpha)
                elif self.is_picture and axis not in "YX" and size > 1:
                    area[i] = slice(size // 2, size // 2 + 1)
                    removed.notes.append(f"it shows {axis} = {size // 2}, the middle of {size}")
            pixels = _subtracted(before, image.pixels, tuple(area))
            if self.is_picture:
                pixels = _picture(np.asarray(pixels).real, removed.notes)
            kept = {
                name: image.extras[name]
                for name in (AFFINE, SPACING, ORIENTATION)
                if name in image.extras
            }
            removed.images.append(io.Image(pixels, image.axes, extras=kept, history=HISTORY))
        return removed


def _subtracted(before: Any, after: Any, area: tuple[slice, ...]) -> Any:
    """In single precision, and zero where there is no data."""
    if not isinstance(before, np.ndarray):
        import dask.array as da

        before, after = da.asarray(before), da.asarray(after)
    wide = np.result_type(before.dtype, np.float32)
    with np.errstate(invalid="ignore"):
        difference = before[area].astype(wide) - after[area].astype(wide)
    return np.nan_to_num(difference).astype(np.complex64 if wide.kind == "c" else np.float32)


def _picture(values: np.ndarray, notes: list[str]) -> np.ndarray:
    reach = REACH * float(np.sqrt(np.mean(np.square(values, dtype=float))))
    notes.append(
        f"grey is no change, and black and white are ±{reach:.3g}"
        if reach
        else "nothing was removed"
    )
    return np.clip(np.round(128 + 127 * (values / (reach or 1))), 0, 255).astype(np.uint8)
