"""How a step is run: in tiles, by the fastest backend that fits the call."""

from .choice import Backend
from .running import Call, run

__all__ = ["Backend", "Call", "run"]
