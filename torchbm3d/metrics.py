"""Image quality figures, one for each sample.

Inputs are shaped as the models take them. A batch gives (B,), anything else a 0-d tensor.
"""

import torch
from torch import Tensor

from .pipeline import inputs
from .tensors.geometry import spread
from .tensors.ranges import extremes

__all__ = ["nqhf", "psnr", "ssim"]


def psnr(x: Tensor, reference: Tensor, data_range: float | None = None) -> Tensor:
    """The peak signal-to-noise ratio in dB. Nothing is clipped.

    Args:
        x, reference: Of one shape.
        data_range: The value of white. If unset, read from ``reference`` as the models do.

    Example:
        >>> psnr(torch.full((2, 1, 8, 8), 0.6), torch.full((2, 1, 8, 8), 0.5)).round()
        tensor([20., 20.])
    """
    a, b = _in_unit_range(x, reference, data_range)
    error = (a - b).square().flatten(1).mean(1) * (1 + x.is_complex())
    return _per_sample(-10 * error.log10(), x)


def ssim(x: Tensor, reference: Tensor, data_range: float | None = None) -> Tensor:
    """Structural similarity with scikit-image's defaults: a flat window of 7, channels averaged.

    The arguments are those of :func:`psnr`. Five axes are a batch of volumes.
    """
    if x.is_complex():
        raise TypeError("ssim needs real images; compare magnitudes with x.abs()")
    a, b = _in_unit_range(x, reference, data_range)
    if min(a.shape[2:]) < 7:
        raise ValueError(f"ssim needs at least 7 pixels along each axis, got {tuple(x.shape)}")

    def mean(values: Tensor) -> Tensor:
        for axis in range(2, values.ndim):
            values = values.unfold(axis, 7, 1).mean(-1)
        return values

    mean_a, mean_b, pixels = mean(a), mean(b), 7 ** (a.ndim - 2)
    unbiased = pixels / (pixels - 1)
    variances = unbiased * (mean(a * a + b * b) - mean_a**2 - mean_b**2)
    covariance = unbiased * (mean(a * b) - mean_a * mean_b)
    luminance = (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return _per_sample((luminance * structure).flatten(1).mean(1), x)


def nqhf(x: Tensor, data_range: float | None = None) -> Tensor:
    """The normalised quantity of high frequencies (Feng et al.), a measure of an image's detail.

    It is the mean log magnitude of the spectrum, weighted by the squared distance from its
    centre. It grows with the image's size, so compare only images of one size.
    """
    image, _ = _in_unit_range(x, x, data_range)
    if image.ndim != 4 or x.is_complex():
        raise ValueError(f"nqhf is defined for real 2-D images, got {x.dtype} {tuple(x.shape)}")
    rows, columns = ((torch.arange(n, device=x.device) + 1 - n / 2) ** 2 for n in image.shape[2:])
    spectrum = torch.fft.fftshift(torch.fft.fft2(image), (-2, -1)).abs().clamp_min(1e-12)
    return _per_sample((spectrum.log() * (rows[:, None] + columns)).flatten(1).mean(1), x)


def _in_unit_range(x: Tensor, reference: Tensor, data_range: float | None) -> tuple[Tensor, Tensor]:
    inputs.check_tensor(x)
    inputs.check_tensor(reference, "reference")
    if x.shape != reference.shape or x.is_complex() != reference.is_complex():
        raise ValueError(
            f"expected two like images, got {x.dtype} {tuple(x.shape)} and "
            f"{reference.dtype} {tuple(reference.shape)}"
        )
    if data_range is not None and not data_range > 0:
        raise ValueError(f"data_range must be positive, got {data_range}")
    shape = inputs.batched_shape(x.shape, 3 if x.ndim == 5 else 2)
    a, b = inputs.to_real(x.reshape(shape)), inputs.to_real(reference.reshape(shape))
    white = inputs.white_level(data_range, reference.dtype, extremes(b).peak())
    return a / spread(white, a), b / spread(white, b)


def _per_sample(values: Tensor, x: Tensor) -> Tensor:
    return values if x.ndim >= 4 else values[0]
