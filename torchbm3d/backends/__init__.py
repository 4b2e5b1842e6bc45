"""Faster equivalents of the stages, and the choice among them."""

from .choice import Backend, Call, run

__all__ = ["Backend", "Call", "run"]
