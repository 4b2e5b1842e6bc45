"""Results side by side, each with a caption and a zoomed crop."""

from collections.abc import Mapping
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import ImageDraw, ImageFont
from torch import Tensor
from torchvision.transforms.v2.functional import to_pil_image
from torchvision.utils import make_grid

from ..io.atomic import replacing

WIDTH, CROP, CAPTION = 384, 64, 26


def save_grid(path: Path, images: Mapping[str, Tensor], force: bool) -> None:
    """Write captioned (C, H, W) images. The crop is where the first has the most detail."""
    first = next(iter(images.values()))
    side = min(CROP, *first.shape[1:])
    edges = F.pad(first.mean(0, keepdim=True).diff().abs(), (0, 1))
    detail = F.avg_pool2d(edges, side, stride=8)[0]
    y, x = (8 * n for n in divmod(int(detail.argmax()), detail.shape[1]))
    height = min(max(round(WIDTH * first.shape[1] / first.shape[2]), 1), 2 * WIDTH)
    panels = []
    for image in images.values():
        rgb = (image if len(image) == 3 else image.mean(0).expand(3, -1, -1)).clamp(0, 1)[None]
        whole = F.interpolate(rgb, (height, WIDTH), mode="bilinear", antialias=True)
        zoom = F.interpolate(rgb[..., y : y + side, x : x + side], (WIDTH, WIDTH))
        panels.append(F.pad(torch.cat([whole, zoom], 2), (0, 0, CAPTION, 0), value=1.0)[0])
    columns = min(len(panels), 5)
    picture = to_pil_image(make_grid(panels, columns, padding=4, pad_value=1.0))
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(16)
    for i, caption in enumerate(images):
        corner = (6 + i % columns * (WIDTH + 4), 8 + i // columns * (panels[0].shape[1] + 4))
        draw.text(corner, caption, "black", font)
    with replacing(path, force) as temporary:
        picture.save(temporary, "PNG")
