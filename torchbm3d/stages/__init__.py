"""The mathematics of the BM3D family, in plain torch. Each stage is a module that works alone."""

from .aggregation import Aggregator
from .extraction import PatchExtractor
from .fusion import LearnedFusion
from .groups import Matches
from .learned import LearnedShrink
from .matching import AngularMatcher, FFTMatcher
from .motion import OpticalFlow
from .sharpening import AlphaRooting
from .threshold import GaussianThreshold, HardThreshold
from .tracking import MotionMatcher
from .transform import GroupTransform
from .wiener import WienerShrink

__all__ = [
    "Aggregator",
    "AlphaRooting",
    "AngularMatcher",
    "FFTMatcher",
    "GaussianThreshold",
    "GroupTransform",
    "HardThreshold",
    "LearnedFusion",
    "LearnedShrink",
    "Matches",
    "MotionMatcher",
    "OpticalFlow",
    "PatchExtractor",
    "WienerShrink",
]
