"""How a step is run: in tiles, by the fastest backend that fits the call."""

from .choice import Backend
from .fusing import fuse
from .interface import BackendOptions
from .running import can_run, convert, find, run

__all__ = ["Backend", "BackendOptions", "can_run", "convert", "find", "fuse", "run"]
