"""The separable transform of a group: across each patch, then along the group."""

import torch
from torch import Tensor

from ..tensors.bases import padded, separable
from ..tensors.geometry import PerAxis, per_axis
from ..tensors.precision import Constant, matmul
from .base import Stage


class GroupTransform(Stage):
    """Takes groups (B, C, N, K, P) to spectra of the same shape, and back.

    White noise keeps its sigma in every coefficient. Coefficient ``[0, 0]`` is the group's DC.

    Args:
        patch_size: An integer for square patches, or one for each of 2 or 3 axes.
        group_size: K.
        patch_transform: "dct", "dft", "hadamard", or a wavelet such as "haar" or "bior1.5".
        group_transform: The same choice, along the group. With "dft" the spectra are complex.

    Example:
        >>> transform = GroupTransform(8, 16, patch_transform="bior1.5")
        >>> groups = torch.rand(1, 1, 5, 16, 64)
        >>> torch.allclose(transform.inverse(transform(groups)), groups, atol=1e-5)
        True
    """

    settings = ("patch_size", "group_size", "patch_transform", "group_transform")

    def __init__(
        self,
        patch_size: PerAxis = 8,
        group_size: int = 16,
        *,
        patch_transform: str = "dct",
        group_transform: str = "haar",
    ) -> None:
        super().__init__()
        self.patch_size = per_axis(patch_size, "patch_size")
        (self.group_size,) = per_axis(group_size, "group_size", 1)
        self.patch_transform, self.group_transform = patch_transform, group_transform
        analysis, synthesis = separable(patch_transform, self.patch_size)
        self.patch_analysis, self.patch_synthesis = Constant(analysis.T), Constant(synthesis.T)
        # One zero-padded matrix for each size that a cut-off can leave keeps all shapes fixed.
        sizes = [1 << i for i in range((group_size - 1).bit_length())] + [group_size]
        self.group_analysis = Constant(padded(group_transform, sizes, 0))
        self.group_synthesis = Constant(padded(group_transform, sizes, 1))

    def forward(self, groups: Tensor, size: Tensor | None = None) -> Tensor:
        """The spectra. ``size`` (B, N) limits each group to its first members."""
        expected = (self.group_size, self.patch_analysis.shape[0])
        if groups.ndim != 5 or tuple(groups.shape[-2:]) != expected:
            raise ValueError(f"expected groups (B, C, N, *{expected}), got {tuple(groups.shape)}")
        spectra = matmul(groups.contiguous(), self.patch_analysis.like(groups))
        return matmul(_for_size(self.group_analysis.like(groups), size), spectra)

    def inverse(self, spectra: Tensor, size: Tensor | None = None) -> Tensor:
        """The groups. Members beyond ``size`` are zero."""
        spectra = matmul(_for_size(self.group_synthesis.like(spectra), size), spectra)
        return matmul(spectra, self.patch_synthesis.like(spectra)).real


def _for_size(matrices: Tensor, size: Tensor | None) -> Tensor:
    return matrices[-1] if size is None else matrices[torch.log2(size).round().long()][:, None]
