"""How a step is run: in tiles, by the fastest backend that fits the call."""

from .choice import Backend, any_failed
from .fusing import fuse
from .interface import BackendOptions
from .running import can_run, convert, explain, find, run

__all__ = [
    "Backend",
    "BackendOptions",
    "any_failed",
    "can_run",
    "convert",
    "explain",
    "find",
    "fuse",
    "run",
]
