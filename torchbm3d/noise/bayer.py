"""A raw mosaic, denoised as its four planes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..models import Denoiser, Noise
from ..pipeline import inputs
from ..pipeline.inputs import Mask
from ..pipeline.options import AnySigma, CallOptions
from .wrapper import Wrapper


class Bayer(Wrapper):
    """Denoises a mosaic whose colours repeat every two pixels, in any order.

    Its four planes go to the denoiser as the channels of one image of half the size. A model
    whose ``color`` is "auto" filters their principal components.

    Args:
        denoiser: A 2-D model, or a noise model around one, such as :class:`PoissonGaussian`.
    """

    margin = 1

    def __init__(self, denoiser: Callable[..., Tensor]) -> None:
        super().__init__(denoiser)
        if self.ndim != 2:
            raise ValueError("a mosaic is an image, so Bayer needs a 2-D model, such as BM3D")

    def forward(self, x: Tensor, sigma: AnySigma = None, *, mask: Mask | None = None) -> Tensor:
        """The denoised mosaic, with the shape and dtype of ``x``.

        Args:
            x: (H, W), (1, H, W) or (B, 1, H, W).
            sigma: For the denoiser: a map of the mosaic, or anything that fits its planes.
            mask: Booleans that broadcast to ``x``, False where pixels are to be left alone.
        """
        planes, options = self.planes(x), self._options(sigma)
        own = (
            sigma.sigma if isinstance(sigma, CallOptions) else sigma
        )  # the denoiser's is of the planes
        if own is not None and not isinstance(own, Noise):
            own = inputs.check_sigma(own)
            if isinstance(own, Tensor) and own.shape[-2:] == options.stats.shape(x.shape)[-2:]:
                own = self.planes(own)
        arguments: list[object] = [] if own is None else [own]
        if isinstance(self.denoiser, (Denoiser, Wrapper)):
            color = "pca" if options.color == "auto" else options.color
            stats = options.stats.halved()
            arguments = [replace(options, sigma=own, color=color, sampled=None, stats=stats)]
        y = self.denoiser(planes, *arguments, **self._masked(x, mask))
        return woven(y, x)

    def fit(self, x: Tensor, *, mask: Mask | None = None) -> Any:
        """What the wrapped :class:`PoissonGaussian` fits to the planes."""
        if not hasattr(self.denoiser, "fit"):
            raise TypeError(f"{type(self.denoiser).__name__} fits nothing; wrap a PoissonGaussian")
        return self.denoiser.fit(self.planes(x), **self._masked(x, mask))

    @staticmethod
    def planes(x: Tensor) -> Tensor:
        """(B, 4, H / 2, W / 2): the top left pixels, the top right, and so on."""
        inputs.check_tensor(x)
        shape = inputs.batched_shape(x.shape, 2)
        if shape[1] != 1 or min(shape[2:]) < 2:
            raise ValueError(f"a mosaic has one channel of at least 2×2, got {tuple(x.shape)}")
        x = x.reshape(shape[0], *shape[2:])
        for axis in (1, 2):
            if x.shape[axis] % 2:  # repeat the nearest line of the missing colours
                x = torch.cat([x, x.narrow(axis, -2, 1)], axis)
        return x.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).permute(0, 2, 4, 1, 3).flatten(1, 2)

    def _masked(self, x: Tensor, mask: Mask | None) -> dict[str, Tensor]:
        valid = inputs.check_mask(mask, x, x.shape)
        return {} if valid is None else {"mask": mask_planes(valid)}


def mask_planes(valid: Tensor) -> Tensor:
    """:meth:`Bayer.planes` of booleans."""
    return Bayer.planes(valid.byte()).bool()


def woven(planes: Tensor, like: Tensor) -> Tensor:
    """Undo :meth:`Bayer.planes` of a mosaic of this shape."""
    mosaic = planes.unflatten(1, (2, 2)).permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)
    return mosaic[:, : like.shape[-2], : like.shape[-1]].reshape(like.shape)
