"""All that is needed to open what earlier releases stored. Importing it does not import torch."""

import importlib
import sys
import types
from typing import Any

# A pickle names its classes and functions by their paths. These have moved, from left to right.
MOVED = {
    "models.description.Noise": "estimation.description.Noise",
    "models.functional.denoise": "functional.denoise",
    "models.functional.estimate_noise": "functional.estimate_noise",
    "models.functional.estimate_sigma": "functional.estimate_sigma",
    "models.matches.FrozenMatches": "pipeline.matches.FrozenMatches",
    "stages.geometry.Matches": "stages.groups.Matches",
    "stages.precision.Constant": "tensors.precision.Constant",
    "stages.refilter.Refilter": "pipeline.refilter.Refilter",
    "stages.volume.VolumeStep": "stages.stack.StackStep",
    "stages.volume.VolumeWavelet": "stages.stack.StackWavelet",
}


class _OldModule(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        path = MOVED.get(f"{self.__name__}.{name}".removeprefix("torchbm3d."))
        if path is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, name = f"torchbm3d.{path}".rpartition(".")
        return getattr(importlib.import_module(module), name)


for _module in {f"torchbm3d.{path}".rpartition(".")[0] for path in MOVED}:
    sys.modules[_module] = _OldModule(_module)


def allow_old_paths() -> None:
    """``torch.serialization.safe_globals([Noise])`` admits today's path alone. Add the old ones."""
    import torch

    for path in MOVED:
        module, _, name = f"torchbm3d.{path}".rpartition(".")
        if name[0].isupper():
            kind = getattr(sys.modules[module], name)
            torch.serialization.add_safe_globals([(kind, f"torchbm3d.{path}")])
