"""TIFF, with ImageJ, OME and Micro-Manager stacks read by their axes."""

from .patching import rewrite
from .reading import read
from .writing import write_all

__all__ = ["read", "rewrite", "write_all"]
