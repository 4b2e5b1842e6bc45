"""A second small network, which reads the signs and says whether to trust the first's estimate."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..tensors.precision import matmul
from .network import Layer, other_components
from .signs import FLOOR, IMAGE_SIGNS, TILE_SIGNS, Signs

HEADS, TILE_WIDTH, WIDTH = 4, 48, 96


class Verdict(NamedTuple):
    """On the estimates for M images. All but the variance are log odds."""

    cautious: Tensor  # that content is in it, so that the white noise beneath serves better
    uneven: Tensor  # that the noise is better measured place by place
    structured: Tensor  # that it holds content which no noise resembles
    variance: Tensor  # of the white noise beneath


class Judge(nn.Module):
    """Pools the tiles' signs twice: the second time it knows what to look for."""

    def __init__(self) -> None:
        super().__init__()
        self.read_tile = Layer(TILE_SIGNS, TILE_WIDTH)
        self.read_image = Layer(IMAGE_SIGNS + 3, WIDTH)
        self.advise = nn.ModuleList(Layer(WIDTH, TILE_WIDTH) for _ in range(2))
        self.rate = nn.ModuleList(Layer(TILE_WIDTH, TILE_WIDTH + HEADS) for _ in range(2))
        self.gather = nn.ModuleList(Layer(HEADS * TILE_WIDTH + 2 * WIDTH, WIDTH) for _ in range(2))
        self.think = Layer(WIDTH, WIDTH)
        self.decide = Layer(2 * WIDTH, len(Verdict._fields))

    def forward(self, signs: Signs, colour: Tensor) -> Verdict:
        """``colour`` (M,) is where three images in a row are one picture's components."""
        main = colour & (torch.arange(len(colour), device=colour.device) % 3 == 0)
        level, linked = (signs.variance + 1e-20).log()[:, None], colour[:, None]
        beside = ((other_components(level) - level) * linked).clamp(-9, 9) / 3
        role = linked, main[:, None], beside
        state = self.read_image(torch.cat([signs.image, *role], 1)).relu()
        tiles = self.read_tile(signs.tiles)
        for advise, rate, gather in zip(self.advise, self.rate, self.gather, strict=True):
            change, weight = rate((tiles + advise(state)[:, None]).relu()).split(TILE_WIDTH, -1)
            weight = (weight + (signs.usable[..., None] + 1e-9).log()).softmax(1)
            tiles = tiles + change
            pooled = matmul(weight.mT, tiles).flatten(1)
            change = gather(torch.cat([pooled, state, other_components(state) * linked], 1))
            state = state + change
            state = state + self.think(state.relu())
        state = torch.cat([state, other_components(state).relu() * linked], 1)
        cautious, uneven, structured, beneath = self.decide(state).unbind(1)
        # It starts from the floor of the spectrum, which is right for a pattern that repeats.
        beneath = signs.variance * (beneath + 3 * signs.image[:, FLOOR]).clamp(-30, 3).exp()
        return Verdict(cautious, uneven, structured, beneath)
