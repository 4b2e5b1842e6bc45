"""DICOM: a file or a series, in real units. It is written as a derived series."""

from .deriving import rewrite, write
from .frames import by_series
from .reading import read

__all__ = ["by_series", "read", "rewrite", "write"]
