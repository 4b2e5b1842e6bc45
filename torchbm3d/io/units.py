"""What stored numbers stand for: values after scaling, and lengths in any unit."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

# In metres, under the names that ImageJ, OME and NIfTI use.
_LENGTHS = {
    1.0: "m meter metre",
    0.0254: "in inch inches",
    1e-2: "cm centimeter",
    1e-3: "mm millimeter",
    1e-6: r"µm μm um \u00b5m micron microns micrometer micrometre",
    1e-9: "nm nanometer",
    1e-10: r"å \u00c5 angstrom",
    1e-12: "pm picometer",
}
_TIMES = {3600.0: "h hour", 60.0: "min minute", 1e-3: "ms msec millisecond", 1e-6: "µs us usec"}


def _factor(table: dict[float, str], unit: object) -> float | None:
    return next((f for f, names in table.items() if str(unit).lower() in names.split()), None)


class Spacing(NamedTuple):
    """The step along each axis: X, Y and Z in units of so many metres, and T in seconds."""

    steps: dict[str, float]
    metres: float | None

    @classmethod
    def of(cls, given: Mapping[str, tuple[object, object]]) -> "Spacing | None":
        """From each axis' step and the name of its unit. None if that says nothing."""
        steps = {a: (float(str(step)), unit) for a, (step, unit) in given.items() if step}
        lengths = {a: _factor(_LENGTHS, unit) for a, (_, unit) in steps.items() if a != "T"}
        metres = next(filter(None, lengths.values()), None)
        found = {}
        for axis, (step, unit) in steps.items():
            own = _factor(_TIMES, unit) if axis == "T" else (lengths[axis] or 0) / (metres or 1)
            if 0 < step < math.inf:
                found[axis] = step * (own or 1)
        return cls(found, metres) if found and (metres or set(found.values()) != {1}) else None

    def into(self, *units: str) -> tuple[dict[str, float], str | None]:
        """The steps in the nearest of these units, and that unit, if ours is known."""
        if self.metres is None:
            return self.steps, None
        factors = {unit: self.metres / (_factor(_LENGTHS, unit) or 1) for unit in units}
        unit = min(units, key=lambda name: abs(math.log(factors[name])))
        steps = {a: s if a == "T" else s * factors[unit] for a, s in self.steps.items()}
        return {axis: float(f"{step:.12g}") for axis, step in steps.items()}, unit


class Scaling(NamedTuple):
    """A value is ``slope * stored + intercept``."""

    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0

    def real_type(self) -> np.dtype:
        """The narrowest type from which every stored value comes back."""
        size = self.dtype.itemsize
        if self[1:] == (1, 0):
            return self.dtype.newbyteorder("=")
        if self.dtype.kind == "i" and self[1:] == (1, 2 ** (8 * size - 1)) and size < 8:
            return np.dtype(f"u{size}")  # as FITS stores unsigned integers
        narrow = size <= 2 and abs(self.intercept) < 2**20 * abs(self.slope)
        return np.result_type(self.dtype, np.float32 if narrow else np.float64)

    def real(self, stored: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        """The values."""
        if self[1:] != (1, 0):
            stored = stored * np.float64(self.slope) + np.float64(self.intercept)
        return np.array(stored, dtype or self.real_type())

    def stored(self, values: np.ndarray) -> np.ndarray:
        """Undo :meth:`real`."""
        if self[1:] != (1, 0):
            values = (values - np.float64(self.intercept)) / np.float64(self.slope)
        if self.dtype.kind in "iu" and values.dtype.kind == "f":
            values = values.round().clip(np.iinfo(self.dtype).min, np.iinfo(self.dtype).max)
        return values.astype(self.dtype)
