"""Train the network of estimate_noise on simulated noise, over a folder of clean photographs.

    python scripts/training/train_noise.py FOLDER noise.pt

A run that is interrupted resumes from noise.pt.checkpoint.
"""

from typing import NamedTuple

import simulation
import torch
import torch.nn.functional as F
from common import estimator_arguments, fit, with_cleaned
from torch import Tensor
from tqdm import trange

from torchbm3d.estimation import survey
from torchbm3d.estimation.network import NoiseNetwork, expected_energies, knot_shares
from torchbm3d.estimation.sampling import sample_tiles
from torchbm3d.estimation.survey import Blocks
from torchbm3d.tensors.components import mix

INSTRUMENTS = (
    [simulation.noiseless] * 2
    + [simulation.white] * 5
    + [simulation.scanner] * 7
    + [simulation.microscope] * 3
    + [simulation.camera] * 7
)
BATCH = 8
# Less noise than half an 8-bit level is as good as none: the photographs hold that much.
NEGLIGIBLE = (0.5 / 255) ** 2


class Example(NamedTuple):
    """Three images: a picture's colour components, or its channels."""

    blocks: list[Blocks]
    linked: Tensor  # (3,)
    energy: Tensor  # (3, scales, cells) of the noise alone
    local: Tensor  # (3, N, T) its variance in each block, over the mean
    kind: Tensor  # (3, 2) whether it is white and even, and whether it is absent


def example(photos: simulation.Photos) -> Example:
    instrument = simulation.pick(INSTRUMENTS)
    noisy, clean = instrument(photos)
    tiles, noise = (sample_tiles(x[None]) for x in (noisy, noisy - clean))
    colour = simulation.chance(
        {simulation.camera: 0.85, simulation.microscope: 0.15}.get(instrument, 0.4)
    )
    found = survey.survey(tiles, None, colour)
    noise = (noise if found.basis is None else mix(noise, found.basis.forward))[0]
    energies = [survey.cell_energies(noise, scale) for scale in survey.SCALES]
    means = [
        (energy * part.usable[..., None]).sum((1, 2))
        / part.usable.sum((1, 2)).clamp_min(1)[:, None]
        for energy, part in zip(energies, found.blocks, strict=True)
    ]
    energy, local = torch.stack(means, 1), energies[0][..., 1:].mean(-1)
    local = local / means[0][:, 1:].mean(1).clamp_min(1e-12).view(3, 1, 1)
    if instrument is simulation.white:  # the truth, in place of one draw of it
        energy, local = (
            noise.square().mean((1, 2, 3)).view(3, 1, 1).expand_as(energy),
            local * 0 + 1,
        )
    linked = torch.zeros(3, dtype=torch.bool) if found.linked is None else found.linked
    # Without the others, a minor component stands in for the differences between a volume's slices.
    linked = linked & simulation.chance(0.85)
    blocks = [part._replace(energy=part.energy.bfloat16()) for part in found.blocks]
    kind = torch.tensor([instrument is simulation.white, instrument is simulation.noiseless])
    return Example(blocks, linked, energy, local, kind.float().expand(3, 2))


def batch(examples: list[Example]) -> Example:
    """Some tiles of some examples, now and then as few and as small as a tiny image has."""
    chosen = [simulation.pick(examples) for _ in range(BATCH)]
    tiles = torch.randperm(64)[: simulation.pick([4, 9, 16, 25, 36, 36, 48, 64])]
    scales = simulation.pick([1, 2, 2] + [3] * 27)
    turned = torch.arange(36).view(6, 6).transpose(0, simulation.pick([0, 1])).flatten()
    blocks = []
    for parts in list(zip(*(e.blocks for e in chosen), strict=True))[:scales]:
        energy, *rest = (torch.cat(field)[:, tiles] for field in zip(*parts, strict=True))
        blocks.append(Blocks(energy.float()[..., turned], *rest))
    linked, energy, local, kind = (torch.cat([e[i] for e in chosen]) for i in (1, 2, 3, 4))
    return Example(blocks, linked, energy[..., turned], local[:, tiles], kind)


def loss(network: NoiseNetwork, data: Example) -> Tensor:
    """The mean error of the logarithms, in the blocks' spectra and along the brightness."""
    fine = data.blocks[0]
    level = data.energy[:, 0, 1:].mean(1)[:, None]
    floor = (NEGLIGIBLE + 0.02 * level)[..., None]
    shares = knot_shares(fine.brightness.flatten(1)) * fine.usable.flatten(1)[..., None]
    mass = shares.sum(1)
    truth = (shares * data.local.flatten(1)[..., None]).sum(1) / mass.clamp_min(1e-6)
    overlap = shares.mT @ shares / mass.clamp_min(1e-6)[..., None]
    # A brightness counts by its share of the pixels, and by its share of the noise.
    weight = (mass * (1 + truth)).sqrt() / (mass * (1 + truth)).sqrt().sum(1, True).clamp_min(1e-6)
    # Picture detail lies at low and middle frequencies, so errors cost most there.
    cells = 1 / (3 + torch.arange(6.0)[:, None] + torch.arange(6.0)).flatten()
    cells = cells / cells.sum() * torch.tensor([0.55, 0.3, 0.15])[:, None]
    total = 0.0
    for importance, guess in zip((0.1, 0.2, 0.7), network(data.blocks, data.linked), strict=True):
        spectrum = ((expected_energies(guess.power) + floor) / (data.energy + floor)).log()
        # Noise that is left shows more than detail that is lost, and costs more PSNR too.
        spectrum = spectrum.abs() - 0.2 * spectrum
        curve = (overlap @ guess.curve[..., None])[..., 0]
        curve = ((curve * level + floor[:, 0]) / (truth * level + floor[:, 0])).log().abs()
        error = (spectrum * cells).sum((1, 2)) + 0.6 * (curve * weight).sum(1)
        white = ((guess.white_variance + NEGLIGIBLE) / (level[:, 0] + NEGLIGIBLE)).log().abs()
        doubt = F.binary_cross_entropy_with_logits(guess.odds, data.kind, reduction="none")
        error = error + 1.5 * white * data.kind[:, 0] + 0.2 * doubt.sum(1)
        total = total + importance * (error * (mass.sum(1) > 0)).mean()
    return total


def main() -> None:
    args, files = estimator_arguments(__doc__, examples=10000, updates=17000)

    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)
    photos = with_cleaned(files)
    examples = [example(photos) for _ in trange(args.examples, desc="simulating", mininterval=30)]
    network = NoiseNetwork()
    with torch.no_grad():
        for layer in (network.correct, network.carry):
            layer.weight.mul_(0.05), layer.bias.zero_()
    hidden = [getattr(network, name).weight for name in ("read", "recall", "relate", "think")]
    rest = [p for p in network.parameters() if not any(p is h for h in hidden)]
    optimisers = [
        torch.optim.Muon(hidden, 0.008, weight_decay=0.03),
        torch.optim.AdamW(rest, 0.003, betas=(0.9, 0.99), weight_decay=0.01),
    ]
    fit(network, optimisers, lambda: loss(network, batch(examples)), args)


if __name__ == "__main__":
    main()
