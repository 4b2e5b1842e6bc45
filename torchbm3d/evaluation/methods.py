"""The methods that can be compared, each set up for a noise."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..baselines import classical
from ..functional import METHODS, estimate_noise
from ..models import BM3D
from ..noise import Impulse
from . import protocol

Method = Callable[[Tensor], Tensor]


class Corruption(NamedTuple):
    """Gaussian noise in 8-bit levels, a share of salt and pepper, or a file's "real" noise."""

    kind: str
    level: float

    def __str__(self) -> str:
        return "real noise" if self.kind == "real" else f"{self.kind} {self.level:g}"

    def add(self, x: Tensor, seed: int) -> Tensor:
        add = protocol.add_gaussian if self.kind == "gaussian" else protocol.add_impulses
        return add(x, self.level, seed)

    @property
    def sigma(self) -> float:
        """The noise's standard deviation in [0, 1]; for impulses, on an average photograph."""
        return self.level / 255 if self.kind == "gaussian" else (0.3 * self.level) ** 0.5


def build(name: str, noise: Corruption, device: torch.device | str = "cpu") -> Method:
    """A method for (C, H, W) in [0, 1]. The classical filters are tuned on the Kodak set."""
    gaussian, sigma = noise.kind == "gaussian", noise.sigma
    filters: dict[str, Method] = {
        "mean": functools.partial(
            classical.mean, size=3 if sigma < 0.12 else 5 if sigma < 0.25 else 7
        ),
        "median": functools.partial(
            classical.median,
            size=3 if sigma < (0.1 if gaussian else 0.2) else 5 if sigma < 0.3 else 7,
        ),
        "l1-tv": functools.partial(
            classical.l1_tv,
            weight=min(0.4 + 2.7 * sigma, 1.1) if gaussian else 0.44 + 0.9 * noise.level,
        ),
        "l2-tv": functools.partial(classical.l2_tv, weight=max(1.3 * sigma**1.25, 1e-6)),
    }
    blind = noise.kind == "real"
    if name in filters and blind:
        return lambda x: build(
            name, Corruption("gaussian", 255 * float(estimate_noise(x).sigma.mean()))
        )(x)
    if name in filters:
        return filters[name]
    model: torch.nn.Module
    if name == "impulse":
        model = Impulse(BM3D(None if blind else sigma if gaussian else 0.0, data_range=1))
    else:
        kind, _, variant = name.partition("-")
        profile = variant if variant in METHODS[kind].profiles else "default"
        options: Any = {"profile": profile, "sigma_units": "data", "data_range": 1}
        model = METHODS[kind](None if blind else sigma, wiener=variant != "step1", **options)
    return on_device(model, device)


def on_device(model: torch.nn.Module, device: torch.device | str) -> Method:
    """A model that takes images from the CPU."""
    model.to(device)
    return lambda x: model(x.to(device))
