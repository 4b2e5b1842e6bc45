"""One-dimensional transforms as matrices: row ``u`` of a matrix gives coefficient ``u``."""

import functools

import numpy as np
import ptwt
import pywt
import torch

from .private_torch import outside_modes


@functools.cache
def wavelet_octave(name: str, size: int) -> np.ndarray:
    """One octave of a periodised wavelet: the low-pass rows, then the high-pass rows."""
    taps = pywt.Wavelet(name).dec_len
    # ptwt has no periodization mode. Its periodic mode, on a signal repeated until it outgrows
    # the filter, holds the same coefficients after a lead-in.
    repeats = -(-taps // size) + 1
    shift, lead = (taps // 2 - 1) % 2, (taps // 2 - 1) // 2
    impulses = np.tile(np.roll(np.eye(size), -shift, axis=1), repeats)
    with outside_modes():
        bands = ptwt.wavedec(torch.from_numpy(impulses), name, mode="periodic", level=1)
        return np.concatenate([band[:, lead : lead + size // 2].numpy().T for band in bands])


@functools.cache
def basis(name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The analysis matrix and its inverse.

    Rows have unit norm, so white noise keeps its sigma in every coefficient, and row 0 is the mean.

    Args:
        name: "dct", "dft", "hadamard", or a discrete wavelet such as "haar" or "bior1.5".
        size: The signal's length; a power of two for "hadamard" and wavelets.
    """
    n = np.arange(size)
    if name == "dct":
        matrix = np.cos(np.pi * np.outer(n, n + 0.5) / size)
    elif name == "dft":
        matrix = np.exp(-2j * np.pi * np.outer(n, n) / size)
    elif name != "hadamard" and name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"unknown transform {name!r}; expected 'dct', 'dft', 'hadamard' or a discrete "
            "wavelet such as 'haar' or 'bior1.5'"
        )
    elif size & (size - 1):
        raise ValueError(f"{name!r} needs a size that is a power of two, got {size}; use 'dct'")
    elif name == "hadamard":
        matrix = np.ones((1, 1))
        while len(matrix) < size:
            matrix = np.kron([[1, 1], [1, -1]], matrix)
    else:
        matrix = np.eye(size)
        for octave in range(size.bit_length() - 1):
            length = size >> octave
            matrix[:length] = wavelet_octave(name, length) @ matrix[:length]
    matrix = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix, np.linalg.inv(matrix)


def padded(name: str, sizes: list[int], way: int) -> np.ndarray:
    """``basis(name, n)[way]`` for each of rising sizes, with zeros up to the last."""
    return np.stack([np.pad(basis(name, n)[way], (0, sizes[-1] - n)) for n in sizes])


def separable(name: str, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """``basis`` along every axis of a flattened patch."""
    forward, inverse = zip(*(basis(name, size) for size in shape), strict=True)
    return functools.reduce(np.kron, forward), functools.reduce(np.kron, inverse)
