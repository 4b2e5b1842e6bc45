"""Make the README's picture: NASA's public-domain portrait of Eileen Collins, with camera noise.

python scripts/figures.py docs/before-after.jpg
"""

import argparse

import simulation
import torch
from PIL import Image, ImageDraw, ImageFont
from skimage import data

from torchbm3d import BM3D
from torchbm3d.evaluation.protocol import score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output")
    args = parser.parse_args()
    torch.manual_seed(3)
    noisy, clean = simulation.photograph(torch.tensor(data.astronaut()).permute(2, 0, 1) / 255, 120)
    picture = Image.new("RGB", (2 * 440 + 6, 400), "white")
    for i, (name, image) in enumerate(
        {"Simulated camera": noisy, "BM3D()(x)": BM3D()(noisy)}.items()
    ):
        pixels = (image[:, 20:220, 116:336].clamp(0, 1) * 255).round().byte().permute(1, 2, 0)
        picture.paste(
            Image.fromarray(pixels.numpy()).resize((440, 400), Image.NEAREST), (446 * i, 0)
        )
        caption, font = f"{name}, {score(image, clean):.1f} dB", ImageFont.load_default(18)
        ImageDraw.Draw(picture).text(
            (446 * i + 8, 372), caption, "white", font, stroke_width=2, stroke_fill="black"
        )
    picture.save(args.output, quality=90, subsampling=0)


if __name__ == "__main__":
    main()
