"""Linear measurements of (..., H, W) images whose data step is fast.

The step is ``argmin |A x - y|² + rho |x - v|² = v + Aᵀ (A Aᵀ + rho)⁻¹ (y - A v)``, and for each
of these ``A Aᵀ`` is diagonal, in the image or in its spectrum; or nearly so.
"""

import warnings
from typing import Literal

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..messages import check_choice
from ..tensors.filling import fill_gaps
from ..tensors.geometry import per_axis
from ..tensors.precision import positive
from .linear import Map, conjugate_gradients

# For a blur that does not wrap round.
CG_ITERATIONS = 8


def _table(values: Tensor | np.ndarray, name: str) -> Tensor:
    table = values if isinstance(values, Tensor) else torch.tensor(np.array(values))
    if table.ndim < 2 or table.is_complex() or not table.numel():
        raise ValueError(
            f"{name} must be real and at least 2-D, got {table.dtype} {tuple(table.shape)}"
        )
    if not table.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinity")
    return table


def _warn_of_a_picture(kernel: Tensor) -> None:
    """A picture's brightest pixel is white, where a kernel's pixels add up to 1."""
    values = kernel.detach().double()
    total, top = float(values.sum((-2, -1)).max()), float(values.max())
    levels = values if top > 1 else 255 * values
    whole = top >= 0.5 and bool((levels - levels.round()).abs().max() < 1e-3)
    if total > 1.05 and (whole or top == 1):
        warnings.warn(
            f"this kernel sums to {total:.6g}, so an image recovered with it is that many times "
            "darker than the data; unless that is meant, pass kernel / kernel.sum()",
            stacklevel=4,
        )


def _require_fit(table: Tensor, x: Tensor, name: str, axes: int = 0) -> None:
    """Refuse a table that would broadcast the image to a larger shape, or not at all."""
    pairs = list(zip(reversed(table.shape), reversed(x.shape), strict=False))[axes:]
    if table.ndim > x.ndim or any(n not in (1, m) for n, m in pairs):
        raise ValueError(f"a {name} of {tuple(table.shape)} does not fit data of {tuple(x.shape)}")


class Downsample(nn.Module):
    """Circular convolution, then every ``factor``-th pixel.

    Args:
        factor: It must divide the image's height and width.
        kernel: (..., h, w), centred on [h // 2, w // 2]. If not given, the mean of each
            ``factor`` × ``factor`` cell.
    """

    kernel: Tensor

    def __init__(self, factor: int, kernel: Tensor | np.ndarray | None = None) -> None:
        super().__init__()
        (self.factor,) = per_axis(factor, "factor", 1)
        if kernel is None:
            cell = torch.full((factor, factor), factor**-2.0)
            kernel = F.pad(cell, (0, factor - 1) * 2)
        if isinstance(kernel, nn.Parameter):
            self.kernel = _table(kernel, "kernel")
        else:
            self.register_buffer("kernel", _table(kernel, "kernel"))
        _warn_of_a_picture(self.kernel)

    def forward(self, x: Tensor) -> Tensor:
        """``A x``."""
        if any(n % self.factor for n in x.shape[-2:]):
            raise ValueError(f"factor {self.factor} does not divide an image of {tuple(x.shape)}")
        return _filter(x, self._response(x))[..., :: self.factor, :: self.factor]

    def adjoint(self, y: Tensor) -> Tensor:
        """``Aᵀ y``."""
        x = y.new_zeros((*y.shape[:-2], *(n * self.factor for n in y.shape[-2:])))
        x[..., :: self.factor, :: self.factor] = y
        return _filter(x, self._response(x).conj())

    def data_step(self, y: Tensor, v: Tensor, rho: Tensor | float) -> Tensor:
        """``argmin |A x - y|² + rho |x - v|²``."""
        power = self._response(v).abs().square()
        copies = power.unflatten(-1, (self.factor, -1)).unflatten(-3, (self.factor, -1))
        aliased = copies.mean((-4, -2))
        return v + self.adjoint(_filter(y - self(v), 1 / (aliased + rho)))

    def first_guess(self, y: Tensor) -> Tensor:
        """Where the solvers start."""
        x = y.repeat_interleave(self.factor, -1).repeat_interleave(self.factor, -2)
        gain = self._response(x)[..., :1, :1].real
        size = self.kernel.abs().sum((-2, -1), keepdim=True).to(gain)
        return x / torch.where(gain.abs() > 1e-3 * size, gain, positive(size))

    def _response(self, x: Tensor) -> Tensor:
        (height, width), (h, w) = x.shape[-2:], self.kernel.shape[-2:]
        _require_fit(self.kernel, x, "kernel", axes=2)
        if h > height or w > width:
            raise ValueError(f"a kernel of {(h, w)} is larger than the image, {(height, width)}")
        kernel = self.kernel.to(torch.promote_types(x.real.dtype, torch.float32)).to(x.device)
        padded = F.pad(kernel, (0, width - w, 0, height - h))
        centred = padded.roll((-(h // 2), -(w // 2)), (-2, -1))
        response: Tensor = torch.fft.fft2(centred)
        return response


class Blur(Downsample):
    """Convolution with a kernel.

    Args:
        kernel: (..., h, w), centred on [h // 2, w // 2]. One that sums to 1 keeps the brightness.
        boundary: With "circular" the image wraps round, as in simulations. With "unknown" the
            scene goes on beyond the frame, as in a photograph. The operator then takes a scene,
            which is (h - 1, w - 1) larger than what it returns, and the solvers return the frame.

    Example:
        >>> Blur(torch.ones(5, 5) / 25, boundary="unknown")(torch.rand(20, 30)).shape
        torch.Size([16, 26])
    """

    boundary = "circular"

    def __init__(
        self, kernel: Tensor | np.ndarray, boundary: Literal["circular", "unknown"] = "circular"
    ) -> None:
        check_choice("boundary", boundary, ("circular", "unknown"))
        super().__init__(1, kernel)
        self.boundary = boundary

    def forward(self, x: Tensor) -> Tensor:
        return self.frame(super().forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(F.pad(y, self._margins()))

    def data_step(self, y: Tensor, v: Tensor, rho: Tensor | float) -> Tensor:
        response = self._response(v)
        power = (response * response.conj()).real + rho  # much faster than a complex abs
        if self.boundary == "circular":
            misfit = torch.fft.fft2(y) - response * torch.fft.fft2(v)
            change: Tensor = torch.fft.ifft2(misfit * response.conj() * (1 / power))
            return v + (change if v.is_complex() or y.is_complex() else change.real)

        # Away from the border, A Aᵀ is that of the circular blur, whose inverse is known.
        def in_frame(response: Tensor) -> Map:
            return lambda r: self.frame(_filter(F.pad(r, self._margins()), response))

        matrix, guess, misfit = in_frame(power), in_frame(1 / power), y - self(v)
        solved = conjugate_gradients(matrix, misfit, y.ndim - 2, CG_ITERATIONS, guess)
        return v + self.adjoint(solved)

    def first_guess(self, y: Tensor) -> Tensor:
        return super().first_guess(self.extend(y))

    def frame(self, scene: Tensor) -> Tensor:
        """The part of a scene that the measurements show."""
        left, right, top, bottom = self._margins()
        return scene[..., top : scene.shape[-2] - bottom, left : scene.shape[-1] - right]

    def extend(self, frame: Tensor) -> Tensor:
        """A scene around a frame, made by repeating its edges."""
        planes = F.pad(frame.reshape(-1, *frame.shape[-2:]), self._margins(), "replicate")
        return planes.view(*frame.shape[:-2], *planes.shape[-2:])

    def _margins(self) -> tuple[int, int, int, int]:
        h, w = (1, 1) if self.boundary == "circular" else self.kernel.shape[-2:]
        return (w - 1) // 2, w // 2, (h - 1) // 2, h // 2


def _filter(x: Tensor, response: Tensor) -> Tensor:
    y: Tensor = torch.fft.ifft2(torch.fft.fft2(x) * response)
    return y if x.is_complex() else y.real


class Inpainting(nn.Module):
    """Keeps the pixels where ``mask`` (..., H, W) is true, and zeroes the rest."""

    mask: Tensor

    def __init__(self, mask: Tensor | np.ndarray) -> None:
        super().__init__()
        self.register_buffer("mask", _table(mask, "mask") != 0)

    def forward(self, x: Tensor) -> Tensor:
        """``A x``."""
        return self._masked(x)

    def adjoint(self, y: Tensor) -> Tensor:
        """``Aᵀ y``."""
        return self._masked(y)

    def data_step(self, y: Tensor, v: Tensor, rho: Tensor | float) -> Tensor:
        """``argmin |A x - y|² + rho |x - v|²``."""
        return v + self.adjoint(y - self(v)) / (1 + rho)

    def first_guess(self, y: Tensor) -> Tensor:
        """Where the solvers start."""
        return fill_gaps(self._masked(y), self.mask.to(y.device))

    def _masked(self, x: Tensor) -> Tensor:
        _require_fit(self.mask, x, "mask")
        return torch.where(self.mask.to(x.device), x, 0)


class MaskedFourier(Inpainting):
    """Single-coil MRI: the orthonormal ``fft2`` where ``mask`` is true. Images are complex.

    Frequency zero is at [0, 0]; apply ``torch.fft.ifftshift`` to a centred mask.
    """

    def forward(self, x: Tensor) -> Tensor:
        return self._masked(torch.fft.fft2(x, norm="ortho"))

    def adjoint(self, y: Tensor) -> Tensor:
        x: Tensor = torch.fft.ifft2(self._masked(y), norm="ortho")
        return x

    def first_guess(self, y: Tensor) -> Tensor:
        return self.adjoint(y)
