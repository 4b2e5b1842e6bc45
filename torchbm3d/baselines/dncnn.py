"""DnCNN, built to fit whatever checkpoint it is given."""

import os
import pickle
import re
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..pipeline import inputs
from ..tensors.ranges import extremes

Layer = dict[str, Tensor]


class DnCNN(nn.Module):
    """Convolutions and ReLUs that predict an image's noise. Make one with :meth:`from_checkpoint`.

    It takes the shapes and types that BM3D takes, and returns the denoised image. A grey network
    treats each channel alone.
    """

    def __init__(self, convolutions: list[nn.Conv2d]) -> None:
        super().__init__()
        layers = [part for layer in convolutions for part in (layer, nn.ReLU(inplace=True))]
        self.noise = nn.Sequential(*layers[:-1])
        self.depth, self.channels = len(convolutions), convolutions[0].in_channels

    @classmethod
    def from_checkpoint(cls, path: str | os.PathLike[str], *, eps: float = 1e-5) -> Self:
        """Load weights without running any code from the file.

        Depth, width, channels, biases and batch norm are read from the keys. Batch norm is merged
        into the convolutions, and the parameters are frozen.

        Args:
            path: A ``state_dict``, perhaps nested in a dictionary and with a ``module.`` prefix.
            eps: That of the batch norm, which a checkpoint does not record.
        """
        layers = _layers(_read(path))
        convolutions: list[nn.Conv2d] = []
        for name, layer in layers.items():
            if "running_var" in layer and convolutions:
                _merge_norm(convolutions[-1], layer, eps)
            elif "weight" in layer and layer["weight"].ndim == 4:
                convolutions.append(_convolution(layer))
            else:
                raise ValueError(
                    f"{path} is no DnCNN: {name!r} is neither a convolution nor a batch norm"
                )
        widths = [(c.in_channels, c.out_channels) for c in convolutions]
        if len(widths) < 2 or any(widths[i - 1][1] != a for i, (a, _) in enumerate(widths)):
            raise ValueError(f"{path} is no DnCNN: its layers' channels do not chain up, {widths}")
        if any(name.endswith("out_conv") for name in layers):  # deepinv's adds, not subtracts
            for parameter in convolutions[-1].parameters():
                parameter.neg_()
        return cls(convolutions).eval()

    def forward(self, x: Tensor, sigma: Any = None) -> Tensor:
        """Denoise ``x``. Sigma is ignored: a network serves the levels that it was trained on."""
        inputs.check_tensor(x)
        real = inputs.to_real(x.reshape(inputs.batched_shape(x.shape, 2)))
        if self.channels not in (1, real.shape[1]):
            raise ValueError(f"this network takes {self.channels} channels, got {tuple(x.shape)}")
        white = inputs.white_level(None, x.dtype, extremes(real).peak()).view(-1, 1, 1, 1)
        unit = (real / white).reshape(-1, self.channels, *real.shape[2:])
        noise = self.noise(unit.to(next(self.parameters()).dtype)).reshape(real.shape)
        return inputs.from_real(real - noise * white, x.dtype).reshape(x.shape)


def _read(path: str | os.PathLike[str]) -> Mapping[str, Tensor]:
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, IndexError, KeyError) as error:
        if "GLOBAL" not in str(error):
            raise ValueError(f"{path} is not a PyTorch checkpoint, or is damaged") from error
        raise ValueError(
            f"{path} holds pickled objects, such as a whole model, and loading those can run code. "
            "If you trust it, convert it where its classes can be imported: "
            "torch.save(torch.load(path, weights_only=False).state_dict(), 'weights.pth')"
        ) from error
    pending = [state]
    for candidate in pending:
        if isinstance(candidate, Mapping):
            if any(str(key).endswith(".weight") for key in candidate):
                return candidate
            pending += candidate.values()
    raise ValueError(f"{path} holds no state_dict")


def _layers(state: Mapping[str, Tensor]) -> dict[str, Layer]:
    """The tensors of each layer, in the order of the network."""
    layers: dict[str, Layer] = {}
    for key, value in state.items():
        name, _, field = key.rpartition(".")
        layers.setdefault(name, {})[field] = value.float()

    def place(name: str) -> tuple[int, list[int]]:
        ends = name.endswith("out_conv") - name.endswith("in_conv")
        return ends, [int(number) for number in re.findall(r"\d+", name)]

    # Where names differ only in their numbers, those give the order; otherwise the file does.
    if len({re.sub(r"\d+", "", name) for name in layers if not place(name)[0]}) <= 1:
        return {name: layers[name] for name in sorted(layers, key=place)}
    return layers


def _convolution(layer: Layer) -> nn.Conv2d:
    outputs, channels, height, width = layer["weight"].shape
    convolution = nn.Conv2d(channels, outputs, (height, width), padding="same", device="meta")
    convolution.weight = nn.Parameter(layer["weight"].clone(), requires_grad=False)
    bias = layer.get("bias", torch.zeros(outputs))
    convolution.bias = nn.Parameter(bias.clone(), requires_grad=False)
    return convolution


def _merge_norm(convolution: nn.Conv2d, norm: Layer, eps: float) -> None:
    running = norm["running_mean"], norm["running_var"]
    convolution.weight, convolution.bias = nn.utils.fuse_conv_bn_weights(
        convolution.weight, convolution.bias, *running, eps, norm.get("weight"), norm.get("bias")
    )
