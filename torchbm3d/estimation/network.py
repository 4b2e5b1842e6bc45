"""A small network that tells noise from texture, given the spectra of an image's blocks."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..tensors.bases import basis
from ..tensors.precision import linear, matmul, table
from ..tensors.spectrum import MOST_LAGS, along_axes, response
from .sampling import BLOCK
from .survey import BANDS, SCALES, Blocks, band_means

# The spectrum is linear between these frequencies along each axis, in cycles a pixel.
FREQUENCIES = (0, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2)
# The variance is linear between this many brightnesses, which lie closer together in the dark.
KNOTS = 8
ROUNDS, HEADS, NOTES, BLOCK_WIDTH, WIDTH = 3, 2, 8, 32, 96
CELLS, POINTS, SUMMARIES = len(BANDS) ** 2, len(FREQUENCIES) ** 2, 19


class Guess(NamedTuple):
    """The noise in M images."""

    power: Tensor  # (M, 9, 9): at FREQUENCIES; white noise has its variance at all of them
    curve: Tensor  # (M, KNOTS): the variance at each brightness, over its mean in the image
    white_variance: Tensor  # (M,) the variance, should the noise be white and even
    odds: Tensor  # (M, 2) the log odds that it is so, and that there is no noise at all


@table
def _hats() -> np.ndarray:
    """The heights at zero, and the slopes, of the lines that rise to each knot and fall from it."""
    knot = np.arange(KNOTS)
    rising, falling = 1 / np.maximum(2 * knot - 1, 1), -1 / (2 * knot + 1)
    return np.stack([1 - rising * knot**2, rising, 1 - falling * knot**2, falling])


def knot_shares(brightness: Tensor) -> Tensor:
    """(..., KNOTS) the weights that interpolate a curve at brightnesses from 0 to 1."""
    position, hats = brightness.clamp(0, 1)[..., None] * (KNOTS - 1) ** 2, _hats(brightness)
    return (position * hats[1] + hats[0]).minimum(position * hats[3] + hats[2]).clamp_min(0)


def _lag_matrix(knots: tuple[float, ...] = FREQUENCIES) -> np.ndarray:
    """From the power at these frequencies to the covariance at each lag."""
    frequency = (np.arange(1024) + 0.5) / 2048
    hats = [np.interp(frequency, knots, row) for row in np.eye(len(knots))]
    return np.asarray(np.cos(2 * np.pi * np.c_[:MOST_LAGS] * frequency) @ np.transpose(hats) / 1024)


_lags = table(_lag_matrix)


def covariances(power: Tensor) -> Tensor:
    """(..., 32, 32) the covariance at each lag."""
    # On AMD's CPUs, the threads decide the last bits of so small a product.
    wide = power.double() if power.is_cpu else power
    return along_axes(wide, [_lags(wide)] * 2).to(power.dtype)


@table
def _depth_responses(knots: tuple[float, ...]) -> np.ndarray:
    rows = [response(row, MOST_LAGS) for row in basis("dct", len(knots))[0]]
    return np.asarray(np.concatenate(rows) @ _lag_matrix(knots))


def volume_covariances(bands: Tensor) -> Tensor:
    """(..., 32, 32, 32), from the power (..., Z, 9, 9) in each DCT coefficient along the depth."""
    knots = tuple(np.linspace(0, 0.5, bands.shape[-3]).tolist())
    leak = _depth_responses(bands, knots)
    # So short a DCT mixes frequencies. Richardson and Lucy's steps undo that, and stay positive.
    power = bands = bands.movedim(-3, -1) + 1e-36
    for _ in range(10):
        power = power * matmul(bands / matmul(power, leak.T), leak) / leak.sum(0)
    power = torch.where(bands.amax((-3, -2, -1), True) > 2e-36, power, 0)
    return along_axes(power.movedim(-1, -3), [_lags(bands, knots), _lags(bands), _lags(bands)])


@table
def _cell_responses() -> np.ndarray:
    cosines, parts = basis("dct", BLOCK)[0], []
    for scale in SCALES:
        rows = [response(row.repeat(scale) / scale**0.5, MOST_LAGS) for row in cosines]
        along = band_means(BANDS) @ np.concatenate(rows) @ _lag_matrix()
        parts.append(np.kron(along, along))
    return np.concatenate(parts).T


def expected_energies(power: Tensor) -> Tensor:
    """(M, scales, cells) what noise of this spectrum puts into a block."""
    return matmul(power.flatten(1), _cell_responses(power)).unflatten(1, (-1, CELLS))


@table
def _summaries() -> np.ndarray:
    """From cells to the means of 15 wider ones, then of the low, middle, high and all of them."""
    width = np.diff([*BANDS, BLOCK])
    wide = np.searchsorted((0, 1, 2, 4), BANDS, "right") - 1 == np.c_[:4]
    ring = np.digitize(np.hypot(*np.meshgrid(BANDS, BANDS)).ravel(), (2.5, 5))
    member = np.concatenate([np.kron(wide, wide)[1:], ring == np.c_[:3], np.ones((1, CELLS))])
    weight = member * np.kron(width, width) * (np.arange(CELLS) > 0)
    return np.asarray(weight / weight.sum(1, keepdims=True)).T


class Layer(nn.Linear):
    """A linear layer that TF32 does not round."""

    def forward(self, x: Tensor) -> Tensor:
        return linear(x, self.weight, self.bias)


def other_components(x: Tensor) -> Tensor:
    """(M, ...) by threes: for a main colour component the others' mean, and for those the main."""
    if len(x) % 3:
        return torch.zeros_like(x)
    main, second, third = x.unflatten(0, (-1, 3)).unbind(1)
    return torch.stack([(second + third) / 2, main, main], 1).flatten(0, 1)


class NoiseNetwork(nn.Module):
    """Finds the noise's spectrum, and how it follows brightness, in a few rounds.

    In each round, every block is compared with the present guess, and gets weights that say how
    likely it is to hold only noise. The weighted means of the blocks then correct the guess. The
    network sees nothing but ratios, so the result follows any scale and offset of the data.
    """

    def __init__(self) -> None:
        super().__init__()
        scales = len(SCALES)
        self.read_block = Layer(SUMMARIES + 1, BLOCK_WIDTH)
        self.read_tile = Layer(5, BLOCK_WIDTH)
        self.advise_block = Layer(WIDTH, scales * BLOCK_WIDTH)
        self.rate_block = Layer(BLOCK_WIDTH, HEADS + NOTES)
        pooled = scales * HEADS * (CELLS + NOTES) + (4 * HEADS + 2) * KNOTS
        self.read = Layer(pooled + 2 * CELLS + 6, WIDTH)
        self.recall = Layer(WIDTH, WIDTH)
        self.relate = Layer(2 * WIDTH + 1, WIDTH)
        self.think = Layer(WIDTH, WIDTH)
        self.correct = Layer(WIDTH, 4 + 2 * (POINTS + KNOTS))
        self.carry = Layer(scales * (CELLS - 1), POINTS)

    def forward(self, blocks: list[Blocks], colour: Tensor | None = None) -> list[Guess]:
        """The guess after each round.

        Args:
            blocks: Of M images, with brightness from 0 to 1.
            colour: (M,) where three images in a row are the main colour component of a picture
                and its two others. They then see each other's progress.
        """
        fine = blocks[0]
        usable = fine.usable.flatten(1).to(fine.energy.dtype)
        count = usable.sum(1, keepdim=True)
        share = usable / count.clamp_min(1)
        typical = matmul(fine.energy, _summaries(share)[:, -3:-1]).sum(-1).flatten(1) / 2
        start = (typical.clamp_min(1e-30).log() * share).sum(1, keepdim=True)
        unit = start.exp()[..., None, None]
        blocks = [part._replace(energy=(part.energy / unit).clamp_max_(1e10)) for part in blocks]
        knots = knot_shares(torch.cat([part.brightness.flatten(1) for part in blocks], 1))
        occupied = (knots[:, : share.shape[1]] * share[..., None]).sum(1)
        role = share.new_zeros(len(share), 3)
        if colour is not None:
            first = torch.arange(len(share), device=share.device) % 3 == 0
            role = torch.stack([colour, colour & first, colour & ~first], 1).to(share.dtype)
        facts = [role, count.clamp(1, 1024).log() / 4, usable.mean(1, True), occupied.sqrt()]

        log_power = share.new_zeros(len(share), POINTS)
        curve, state = torch.ones_like(occupied), share.new_zeros(len(share), WIDTH)
        guesses = []
        for _ in range(ROUNDS):
            expected = expected_energies(log_power.exp()).clamp_min(1e-8)
            advice = self.advise_block(state).unflatten(1, (-1, BLOCK_WIDTH))
            measured, curves = self._pool(blocks, knots, expected, curve, advice)
            level = expected[:, 0, 1:].log().mean(1, keepdim=True)
            shape = (expected[:, ::2].flatten(1).log() - level) / 3
            seen = [measured.flatten(1), curves[:, :2].flatten(1), curve.log(), shape]
            seen += [level / 3, *facts]
            state = self._update(state, torch.cat(seen, 1), level + start, role)

            sizes = [1, 1, 2, POINTS + KNOTS, POINTS + KNOTS]
            shift, excess, odds, change, gate = self.correct(state).split(sizes, 1)
            # What was measured goes straight to the guess, as far as the gates trust it.
            direct = [self.carry(measured[:, :, 0, : CELLS - 1].flatten(1)), curves[:, 0, 0]]
            change = change + gate.sigmoid() * torch.cat(direct, 1)
            log_power = (log_power + shift + change[:, :POINTS]).clamp(-16, 12)
            curve = (curve.log() + change[:, POINTS:]).clamp(-7, 7).exp()
            curve = curve / (curve * occupied).sum(1, keepdim=True).clamp_min(1e-4)
            power = (log_power + start).exp() * (count > 0)
            # White noise shows best at high frequencies, in the blocks that the first head picks.
            high = expected[:, 0, 1:] * measured[:, 0, 0, : CELLS - 1].exp()
            white = matmul(high, _summaries(high)[1:, -2:-1]) * (start + excess / 4).exp()
            power = power.unflatten(1, (-1, len(FREQUENCIES)))
            guesses.append(Guess(power, curve, (white * (count > 0))[:, 0], 3 * odds))
        return guesses

    def _pool(
        self, scales: list[Blocks], knots: Tensor, expected: Tensor, curve: Tensor, advice: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Weighted means of the blocks' energies over the guess, by frequency and by brightness.

        Both are (M, scales, rows, values), and zero for a scale that does not fit into a tile.
        """
        inverse, found = expected.reciprocal()[:, : len(scales)], []
        factors = matmul(knots, curve[..., None]).reciprocal()
        summaries = _summaries(knots) * inverse[..., None]
        sizes = [blocks.ties.shape[1:].numel() for blocks in scales]
        parts = zip(scales, knots.split(sizes, 1), factors.split(sizes, 1), strict=True)
        for i, (blocks, near, factor) in enumerate(parts):
            energy, usable = blocks.energy.flatten(1, 2), blocks.usable.flatten(1)[..., None]
            summary = matmul(energy, summaries[:, i]) * factor
            own = torch.cat([(summary + 0.01).log(), blocks.ties.flatten(1)[..., None] * 2], -1)
            own, total = own.unflatten(1, blocks.ties.shape[1:]), summary[..., -1:]
            around = self.read_tile(own[..., -5:].mean(2, True)) + advice[:, i, None, None]
            rating = self.rate_block(self.read_block(own).add_(around).relu_().flatten(1, 2)) / 2
            # An edge can hold a million times the noise; this bounds what it adds to a mean.
            weight = ((rating[..., :HEADS].sigmoid() + 1e-6) * usable / (1 + total / 30)).mT
            by_knot = matmul(torch.cat([weight * total.mT, weight], 1), near)
            sums = matmul(weight * factor.mT, energy), matmul(weight, rating[..., HEADS:]), by_knot
            found.append((*sums, weight.sum(-1, True), usable.sum(1, True)))

        energy, notes, by_knot, mass, count = (torch.stack(f, 1) for f in zip(*found, strict=True))
        mass, (totals, masses) = mass + 1e-12, by_knot.chunk(2, 2)
        means, portion = (energy * inverse[:, :, None] / mass)[..., 1:], mass / count.clamp_min(1)
        spectrum = torch.cat([(means + 0.003).log(), notes / mass, (portion + 1e-5).log() / 3], -1)
        curves = ((totals + 0.01) / (masses + 0.01)).log(), (masses.clamp_max(64) + 0.01).log() / 3
        missing = (0, 0, 0, 0, 0, len(SCALES) - len(scales))
        return F.pad(spectrum * (count > 0), missing), F.pad(torch.cat(curves, 2), missing)

    def _update(self, state: Tensor, seen: Tensor, level: Tensor, role: Tensor) -> Tensor:
        state = (self.read(seen) + self.recall(state)).relu()
        other = state.new_zeros(len(state), WIDTH + 1)
        if len(state) % 3 == 0:
            own = torch.cat([state, level / 3], 1)
            other = other_components(own)
            other = torch.cat([other[:, :-1], (other - own)[:, -1:].clamp(-3, 3)], 1)
            other = torch.where(role[:, :1] > 0, other, 0)
        change: Tensor = self.think(self.relate(torch.cat([state, other], 1)).relu())
        return state + change
