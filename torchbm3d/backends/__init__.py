"""Faster equivalents of the stages, and the choice among them."""

from .choice import Backend, Call, StepNoise, run

__all__ = ["Backend", "Call", "StepNoise", "run"]
