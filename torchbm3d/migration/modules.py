"""The attributes of modules that earlier releases pickled, brought up to date."""

from typing import Any

import numpy as np
import pywt
from torch import nn

from ..tensors.bases import separable
from ..tensors.precision import Constant
from .weights import add_doubt

_RENAMED = {
    "StackStep": ("level_factors", "octave_factors"),
    "StackWavelet": ("levels", "octaves"),
    "LearnedShrink": ("level", "band"),
}


def restore(module: nn.Module, state: dict[str, Any]) -> None:
    """``__setstate__`` for every format."""
    kinds = {kind.__name__ for kind in type(module).__mro__ if kind.__module__[:10] == "torchbm3d."}
    children = state["_modules"]
    for old, new in (_RENAMED[kind] for kind in kinds & _RENAMED.keys()):
        for attributes in (state, children):
            if old in attributes and new not in state and new not in children:
                attributes[new] = attributes.pop(old)
    if "Constant" in kinds and "array" in state:
        # Its tables were buffers. An empty one is left to say where the model is.
        place = state["_buffers"]["single"].new_empty(0)
        state = vars(Constant(state["array"]))
        state.update(_buffers={"place": place}, _non_persistent_buffers_set={"place"})
    if "FFTMatcher" in kinds and "even_window" not in state:
        state.update(even_window=state["window"][0] % 2 == 0, prefilter_transform="dct")
        if state["prefilter"] is not None:
            matrix, _ = children.pop("analysis").array.T, children.pop("synthesis")
            names = ("dct", "dft", "hadamard", *pywt.wavelist(kind="discrete"))
            fits = (n for n in names if np.allclose(separable(n, state["patch_size"])[0], matrix))
            state["prefilter_transform"] = next(fits)
    if "LearnedFusion" in kinds and "doubt" not in (parameters := state["_parameters"]):
        add_doubt(module, parameters, "")
        parameters["doubt"] = nn.Parameter(parameters["doubt"], requires_grad=False)
    if "Denoiser" in kinds:
        parts = "lags", "fusion", "refilter", "sharpener", "motion"
        absent = dict.fromkeys(name for name in parts if name not in children)
        state = {"strength": 1.0} | absent | state
        state["correlated"] = state.pop("_correlated", state.get("correlated"))
    nn.Module.__setstate__(module, state)


Constant.__setstate__ = restore  # type: ignore[method-assign]
