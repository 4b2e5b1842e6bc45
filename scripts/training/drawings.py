"""Random pictures that are filled with fine content, and so look like noise. All are (3, H, W)."""

import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from simulation import (
    SIDE,
    Photos,
    as_tensor,
    bell,
    between,
    blur,
    chance,
    crop,
    filtered,
    frequencies,
    log_between,
    phantom,
    pick,
    smooth_field,
)
from torch import Tensor

_Y, _X = torch.meshgrid(*[torch.arange(SIDE) - SIDE / 2] * 2, indexing="ij")


def _along(angle: float, warp: float = 0) -> Tensor:
    """Each pixel's distance along a direction, which may bend."""
    return _X * np.cos(angle) + _Y * np.sin(angle) + warp * smooth_field(pick([3, 6, 12]))[0]


def _angle() -> float:
    return between(0, np.pi) if chance(0.6) else pick([0, np.pi / 4, np.pi / 2])


def _unit(x: Tensor) -> Tensor:
    return (x - x.min()) / (x.max() - x.min() + 1e-9)


def _canvas() -> tuple[Image.Image, ImageDraw.ImageDraw, int]:
    zoom = pick([1, 1, 2])
    image = Image.new("RGB", (SIDE * zoom,) * 2)
    return image, ImageDraw.Draw(image), zoom


def _shrunk(image: Image.Image) -> Tensor:
    return as_tensor(image.resize((SIDE, SIDE), pick([Image.BOX, Image.LANCZOS])))


def text(_: Photos) -> Tensor:
    image, draw, zoom = _canvas()
    size = log_between(7, 26) * zoom
    font, bold = ImageFont.load_default(size), int(chance(0.2) and size > 16)
    draw.fontmode = pick("LLL1")
    letters = pick(
        [string.ascii_lowercase, string.ascii_letters, string.digits, string.printable[:94]]
    )
    letters, ragged, overprint = letters + " " * (len(letters) // 6), chance(0.3), chance(0.2)
    for y in np.arange(-size / 2, image.height, size * between(0.85, 1.5)):
        for _ in range(1 + overprint):  # twice over, it is as dense as Chinese
            count = int(2.4 * image.width / size * (between(0.5, 1) if ragged else 1))
            line = "".join(letters[i] for i in torch.randint(len(letters), (count,)))
            draw.text((between(-size, 0), y), line, "white", font, stroke_width=bold)
    return _shrunk(image.rotate(between(-20, 20) * chance(0.2), Image.BICUBIC))


def strokes(_: Photos) -> Tensor:
    """Hatching, fibres, mazes and plots."""
    image, draw, zoom = _canvas()
    length, width, bend = log_between(4, 250), pick([1, 1, 2, 3]), log_between(0.01, 1.5)
    turn, square, shaded = pick([0.05, 0.3, 3]), chance(0.25), chance(0.4)
    heading, count = _angle(), min(int(SIDE**2 / length / width * log_between(0.05, 0.6)), 2500)
    angles = heading + turn * torch.randn(count, 1) + (bend * torch.randn(count, 8)).cumsum(1)
    angles = (angles * 2 / np.pi).round() * np.pi / 2 if square else angles
    steps = torch.stack([angles.cos(), angles.sin()], 2) * length / 7
    lines = (steps.cumsum(1) - steps.sum(1, True) / 2 + torch.rand(count, 1, 2) * SIDE) * zoom
    shades = torch.randint(60 if shaded else 255, 256, (count, 3))
    for line, shade in zip(lines.flatten(1).tolist(), shades.tolist(), strict=True):
        draw.line(line, tuple(shade), width * pick([1, zoom]))
    pitch = int(between(4, 20))
    grid = ((_X % pitch == 0) | (_Y % pitch == 0)) * between(0.1, 1) * chance(0.3)
    return torch.maximum(_shrunk(image), grid)


def modules(_: Photos) -> Tensor:
    """Barcodes, pixel art and bricks."""
    side = pick([1, 2, 2, 3, 3, 4, 5, 6, 8]) if chance(0.7) else between(1.5, 9)
    angle, tall = _angle() * chance(0.2), pick([1, 1, 1, 1, 0.5, 2, 3, 30, 300, 300])
    rows = (_along(angle + np.pi / 2) / max(side * tall, 1) + 0.01).floor().long()
    columns = (_along(angle) / side + 0.01 + rows % 2 * 0.5 * chance(0.15)).floor().long()
    values = torch.rand(3, 400, 400)
    if chance(0.12):  # a chessboard
        return ((rows + columns) % 2).float().expand(3, -1, -1)
    if side < 2 or chance(0.6):  # single pixels of any value would be white noise
        values = (values[:1] < between(0.25, 0.75)).float().expand(3, -1, -1)
    elif chance(0.5):
        values = (values * pick([3, 4, 8])).floor()
    return _unit(values[:, rows % 400, columns % 400])


def leaves(_: Photos) -> Tensor:
    """Tesserae, pebbles and cells."""
    image, draw, zoom = _canvas()
    size, shapes = log_between(4, 20), pick([[0], [1], [2], [0, 1, 2]])
    count, outline = min(int(SIDE**2 / size**2 * log_between(0.3, 4)), 5000), pick([None, "black"])
    corners = torch.rand(count, 1, 2) * (SIDE + size) - size
    boxes = (corners + size * torch.tensor([[0], [1]]) * (0.5 + torch.rand(count, 1, 2))) * zoom
    shades = torch.randint(pick([0, 0, 200]), 256, (count, 3)).tolist()
    for i, (box, shade) in enumerate(zip(boxes.flatten(1).tolist(), shades, strict=True)):
        shape = [draw.ellipse, draw.rectangle, draw.polygon][shapes[i % len(shapes)]]
        shape(
            box + [box[i % 2 * 2], box[3 - i % 2 * 2]] * (shape == draw.polygon),
            tuple(shade),
            outline,
        )
    return _shrunk(image)


def halftone(photos: Photos) -> Tensor:
    """Dots, lines or a dither."""
    x = crop(photos, 0.5, 3) * between(0.6, 1) + between(0, 0.2)
    if chance(0.3):
        image = Image.fromarray((x.mean(0).clamp(0, 1) * 255).byte().numpy()).convert("1")
        side = SIDE // pick([1, 1, 2])
        return as_tensor(image.crop((0, 0, side, side)).resize((SIDE, SIDE)).convert("RGB"))
    if chance(0.2):
        side = pick([2, 4, 8])
        screen = torch.randperm(side**2).view(side, side).repeat(SIDE // side, SIDE // side)
        return (x > (screen + 0.5) / side**2).float()
    rate, angle = 2 * np.pi / log_between(3, 12), _angle()
    waves = [(_along(angle + turn) * rate).cos() for turn in (0, np.pi / 2)[: pick([1, 2, 2, 2])]]
    return ((x - _unit(sum(waves))) * log_between(2, 100) + 0.5).clamp(0, 1)


def lattice(_: Photos) -> Tensor:
    """Atoms, gratings and fringes, perhaps in two grains."""
    period = log_between(2.3, 16) if chance(0.8) else pick([2, 8**0.5, 4, 8])
    count, warp = pick([1, 2, 2, 3, 3, 5]), log_between(0.2, 40) * chance(0.7)
    grains = []
    for angle in (_angle(), _angle()):
        turns = angle + np.arange(count) * np.pi / count
        phases = [_along(turn, warp * chance(0.5)) * 2 * np.pi / period for turn in turns]
        grains.append(_unit(sum(phase.cos() for phase in phases)))
    x = torch.where(smooth_field()[0] > pick([0, 9]), *grains) ** pick([1, 1, 2, 4])
    return ((x - 0.5) * pick([1, 1, 1, 3, 30]) + 0.5).clamp(0, 1).expand(3, -1, -1)


def cloth(_: Photos) -> Tensor:
    """A motif that repeats, or threads that go over and under."""
    if chance(0.4):
        motif = torch.rand(3, int(log_between(2, 20)), int(log_between(2, 20)))
        return motif[:, _Y.long() % motif.shape[1], _X.long() % motif.shape[2]]
    angle, pitch, warp = _angle() * chance(0.4), log_between(2, 9), between(0, 1.5) * chance(0.6)
    u, v = (_along(angle + turn, warp) / pitch for turn in (0, np.pi / 2))
    over = (u.floor() + v.floor()) % pick([2, 2, 3, 4]) < 1
    shades = 1 - torch.rand(3, 256) * between(0, 0.7)
    threads = [(t * np.pi).sin().abs() * shades[:, t.floor().long() % 256] for t in (u, v)]
    return torch.where(over, threads[0], threads[1] * between(0.4, 1))


def stars(_: Photos) -> Tensor:
    """Points of light, a few of them far brighter than the rest."""
    density = log_between(0.01, 1) * (smooth_field(pick([3, 10]))[0] * between(0, 0.7)).exp()
    flux = torch.rand(SIDE, SIDE).clamp_min(1e-4) ** -between(0.3, 1.3) - between(0, 1)
    flux = flux * (torch.rand(SIDE, SIDE) < density) * (1 + 0.2 * torch.rand(3, SIDE, SIDE))
    wings = log_between(1.5, 12)
    spot = (1 + (_X**2 + _Y**2) / (2 * wings * log_between(0.35, 1.6) ** 2)) ** -wings
    x = filtered(flux, torch.fft.rfft2(spot).abs())
    return (x / x.quantile(1 - log_between(1e-3, 3e-2))).clamp(0, 1)


def mosaic(photos: Photos) -> Tensor:
    """A sensor's raw image."""
    x = crop(photos, 0.5, 4) if chance(0.7) else stars(photos) + between(0.05, 0.5)
    x = x * (0.3 + 0.7 * torch.rand(3, 1, 1))
    return x.gather(0, (_Y % 2 + _X % 2).long()[None]).expand(3, -1, -1)


def gaussian(_: Photos) -> Tensor:
    """A texture that is coloured noise in all but name."""
    x, angle = torch.randn(1, SIDE, SIDE), _angle()
    fy, fx = frequencies(x)
    u, v = fx * np.cos(angle) + fy * np.sin(angle), fy * np.cos(angle) - fx * np.sin(angle)
    radius = torch.hypot(u, v * (1 if chance(0.7) else log_between(0.1, 1)))
    response = pick(
        [
            torch.exp(-2 * (np.pi * log_between(0.6, 3) * radius) ** 2),
            torch.exp(-2 * (np.pi * log_between(0.6, 3) * radius) ** 2),
            torch.exp(-(((radius / between(0.06, 0.3) - 1) / between(0.15, 0.6)) ** 2)),
            (radius + log_between(0.01, 0.1)) ** -between(1, 2),
        ]
    )
    return _unit(filtered(x, response)).expand(3, -1, -1)


def marbling(photos: Photos) -> Tensor:
    """Blobs, veins, contours and fingerprints."""
    x = blur(gaussian(photos), between(0.5, 2))
    x = (x - x.mean()) / x.std()
    shapes = [
        (x - between(-1, 1)) * log_between(2, 50),
        x.abs(),
        (x * between(1, 5)).cos(),
        x.exp(),
    ]
    return _unit(pick([shapes[0].tanh(), *shapes[1:]]))


def grain(photos: Photos) -> Tensor:
    """Sand, lawn, plaster or bubbles, on those things in a scene that have a certain brightness."""
    x = pick(
        [crop(photos, 0.5, 3, 1), blur(phantom(), 1), blur(phantom(), 1) + 0.3 * smooth_field()]
    )
    specks = torch.randn(1, SIDE, SIDE)
    if chance(0.7):
        specks = specks * (torch.randn_like(specks) * between(0.4, 1.1)).exp()
        specks = specks.abs() if chance(0.4) else specks
    fy, fx = frequencies(x)
    slope = (torch.hypot(fy * log_between(0.4, 2.5), fx) + 0.05) ** -between(0.3, 1)
    threads = (
        1
        + between(1, 5) * (torch.sinc(fy * between(4, 20)) + torch.sinc(fx * between(4, 20))).abs()
    )
    specks = filtered(
        specks, pick([bell(x, between(0.1, 0.7)), slope, threads * bell(x, between(0, 0.4))])
    )
    specks = (specks - specks.mean()) / specks.std() * log_between(4, 30) / 255 * pick([-1, 1])
    light = blur(x.mean(0, True), 2) + 0.02 * smooth_field()
    low = pick([0, between(0, 0.6), between(0, 0.6)])
    low, high = light.quantile(torch.tensor([low, min(low + between(0.3, 1), 1)]))
    inside = ((light >= low) & (light <= high)).float()
    x = torch.lerp(x, torch.rand(()) * torch.ones_like(x), inside * between(0, 1))
    x = (x + specks * inside * (smooth_field(pick([3, 8])) * between(0, 0.5)).exp()).clamp(0, 1)
    # As in a scan: far brighter than the ground, and unevenly so.
    glow = blur(inside, between(0.5, 1.5)) * (smooth_field(pick([4, 10])) * between(0, 0.4)).exp()
    return x + glow.clamp_min(0) * log_between(0.5, 5) * chance(0.3)


KINDS = [grain] * 6 + [stars] * 6 + [gaussian] * 4 + [text, strokes, modules, lattice] * 2
KINDS += [leaves, halftone, cloth, mosaic, marbling]


def drawing(photos: Photos, kind) -> Tensor:
    """One of ``KINDS``, in some ink on some ground, perhaps with plain things in front."""
    x = kind(photos)
    if kind is grain:
        return x
    if kind not in (gaussian, mosaic) and chance(0.1):  # as two frames that do not match give
        x = _unit(x - x.roll((pick([1, 3, 90]), pick([0, 2, 70])), (1, 2)))
    x = blur(x, between(0.3, 1.1)) if kind is not mosaic and chance(0.3) else x
    x = x[:1].expand(3, -1, -1) if chance(0.6) else x
    contrast = between(0.5, 1) if chance(0.65) or kind is stars else log_between(0.12, 0.5)
    tint = 1 - torch.rand(3, 1, 1) * between(0, 0.7) * chance(0.5)
    x = (x if chance(0.8 if kind is stars else 0.4) else 1 - x) * contrast * tint
    x = x + between(0, 1 - contrast)
    if kind is not gaussian and chance(0.3):
        x = x * pick([1 + 0.15 * smooth_field(), 0.5 + 0.5 * crop(photos, 1, 4, 1)])
    if chance(0.25):
        front = smooth_field(pick([3, 5])) > between(0.3, 1.3)
        plain = pick([blur(phantom(), 8), crop(photos, 1, 4, 1), torch.rand(()).expand_as(x)])
        x = torch.where(front, plain * between(0.2, 1), x)
    x = x.rot90(pick([0, 0, 1]), (1, 2)).clamp(0, 1).contiguous()
    return (x * 255).round() / 255 if chance(0.5) else x
