"""Other denoisers, to compare with."""

from .dncnn import DnCNN

__all__ = ["DnCNN"]
