"""Make the manual's pictures: python scripts/figures.py docs/pictures

The photographs come with scikit-image: NASA's portrait of Eileen Collins (public domain), and
the cameraman by Lav Varshney, the cat by Stefan van der Walt and the coffee by Rachel Michetti
(all CC0).
"""

import argparse
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image, ImageDraw
from skimage import data
from torch import Tensor
from training import simulation

from torchbm3d import BM3D, BM4D, GBM3D, VBM3D, GaussianThresholdBM3D
from torchbm3d.evaluation.protocol import add_gaussian, score
from torchbm3d.noise import Clipped, HotPixels, Impulse, PoissonGaussian, Stripes
from torchbm3d.solvers import Blur, Inpainting, pnp_admm, red

# Near the reference patch whose group is shown.
REFERENCE = (9, 12)


def photograph(name: str) -> Tensor:
    return torch.atleast_3d(torch.tensor(getattr(data, name)())).permute(2, 0, 1) / 255


def panels(images: list[tuple[str, Tensor]], columns: int) -> Figure:
    """Captioned (C, H, W) images of one shape, from 0 to 1."""
    rows, (_, height, width) = len(images) // columns, images[0][1].shape
    size = 9, rows * (9 / columns * height / width + 0.3)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    for axis, (caption, image) in zip(axes.flat, images, strict=True):
        axis.imshow(image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0), interpolation="nearest")
        axis.set_title(caption, fontsize=11)
        axis.set_axis_off()
    return figure


def scored(clean: Tensor, images: dict[str, Tensor], part=...) -> list[tuple[str, Tensor]]:
    """A part of each image, captioned with the PSNR of all of it."""
    return [(f"{name}, {score(x, clean):.1f} dB", x[part]) for name, x in images.items()]


def before_after() -> Figure:
    noisy, clean = simulation.photograph(photograph("astronaut"), 120)
    images = {"Simulated camera": noisy, "BM3D()(x)": BM3D()(noisy)}
    return panels(scored(clean, images, (..., slice(20, 220), slice(116, 336))), 2)


def stages() -> Figure:
    """One group of the default first step."""
    noisy, sigma = add_gaussian(photograph("camera")[:, 285:347, 258:320], 25, 0)[None], 25 / 255
    step = BM3D().steps[0]
    matches = step.matcher(noisy)
    groups = step.extractor(noisy, matches)
    spectra = step.transform(groups)
    shrunk, kept = step.shrink(spectra, sigma)
    estimates = step.transform.inverse(shrunk)
    top, bottom = step.aggregator(estimates, matches, noisy.shape[2:], kept.sum((-2, -1)))
    group = int((matches.position[0, :, 0] - torch.tensor(REFERENCE)).abs().sum(1).argmin())

    def members(values: Tensor) -> Tensor:
        """The group's 16 rows as 4×4 patches, with white lines between them."""
        patches = F.pad(values[0, 0, group].view(4, 4, 8, 8), (0, 1, 0, 1), value=1.0)
        return patches.transpose(1, 2).reshape(1, 36, 36)[:, :-1, :-1]

    left = int(kept[0, 0, group].sum())
    figure = panels(
        [
            ("1. Match: a reference and 15 like it", noisy[0]),
            ("2. Extract: the group", members(groups)),
            ("3. Transform: its 1024 coefficients", members(spectra.abs() / (6 * sigma))),
            (f"4. Shrink: {left} are left", members(shrunk.abs() / (6 * sigma))),
            ("The group, transformed back", members(estimates)),
            ("5. Aggregate: all groups, averaged", (top / bottom)[0]),
        ],
        3,
    )
    for k, (y, x) in reversed([*enumerate(matches.position[0, group].tolist())]):
        style = {"color": "gold", "linewidth": 0.8} if k else {"color": "red", "linewidth": 2}
        figure.axes[0].add_patch(Rectangle((x - 0.5, y - 0.5), 8, 8, fill=False, **style))
    return figure


def models() -> Figure:
    clean = photograph("camera")
    noisy = add_gaussian(clean, 25, 0)
    denoisers = {"BM3D": BM3D(25), '"fast"': BM3D(25, profile="fast")}
    denoisers |= {'"best"': BM3D(25, profile="best"), "GBM3D": GBM3D(25)}
    denoisers["GaussianThresholdBM3D"] = GaussianThresholdBM3D(25)
    images = {"Sigma 25": noisy} | {name: model(noisy) for name, model in denoisers.items()}
    return panels(scored(clean, images, (..., slice(70, 220), slice(180, 330))), 3)


def video() -> Figure:
    """The camera pans over the grass, and a disc moves the other way."""
    scene, disc = photograph("camera")[0], photograph("cat").mean(0)[70:170, 120:220]
    inside = torch.hypot(*torch.meshgrid(*[torch.arange(100) - 49.5] * 2, indexing="ij")) < 50
    clean = torch.stack([scene[260 + 3 * t :, 120 + 10 * t :][:200, :260] for t in range(9)])[None]
    for t, frame in enumerate(clean[0]):
        frame[50:150, 100 + 4 * t :][:, :100][inside] = disc[inside]
    noisy = add_gaussian(clean, 25, 0)
    frames = BM3D(25)(noisy.transpose(0, 1)).transpose(0, 1)
    images = {"Sigma 25": noisy, "BM3D, frame by frame": frames}
    images |= {"BM4D": BM4D(25)(noisy), "VBM3D": VBM3D(25)(noisy)}
    return panels(scored(clean, images, (slice(None), 4)), 2)


def noise() -> Figure:
    clean = photograph("cat")[:, 40:190, 110:260].contiguous()
    blotches = clean + Blur(torch.ones(3, 3) / 3)(0.06 * torch.randn_like(clean))
    photons = torch.poisson(30 * clean) / 30
    draw = torch.rand_like(clean)
    stuck = torch.where(draw < 0.2, (draw < 0.1).float(), clean)
    before = {"Correlated": blotches, "30 photons at white": photons, "Salt and pepper": stuck}
    after = {"BM3D()": BM3D()(blotches), "PoissonGaussian": PoissonGaussian(BM3D())(photons)}
    after["Impulse"] = Impulse(BM3D())(stuck)
    return panels(scored(clean, before | after), 3)


def faults() -> Figure:
    clean = 0.8 * photograph("camera")[:, 50:210, 130:330] ** 1.5
    white, other = torch.randn(2, *clean.shape)
    before = {
        "Hot pixels": clean + 0.02 * white + 0.5 * (other > 2.7),
        "Clipped at black": (clean + 0.12 * white).clamp_min(0),
        "Stripes": clean + 0.02 * white + 0.03 * other[..., :1],
    }
    plain, mended = [], []
    for kind, z in zip((HotPixels, Clipped, Stripes), before.values(), strict=True):
        plain += scored(clean, {"BM3D()": BM3D()(z)})
        mended += scored(clean, {kind.__name__: kind(BM3D())(z)})
    return panels(scored(clean, before) + plain + mended, 3)


def removed() -> Figure:
    page = Image.new("L", (220, 150), 230)
    lines = textwrap.wrap("What is removed should look like noise, and nothing else. " * 16, 56)
    ImageDraw.Draw(page).text((-2, -2), "\n".join(lines), 30, spacing=0, font_size=11)
    noisy, images = add_gaussian(torch.tensor(np.array(page))[None] / 255, 15, 0), []
    for name, model in {"BM3D()": BM3D(check_finite=False), "BM3D(sigma=70)": BM3D(70)}.items():
        result = model(noisy)
        taken = noisy - result
        images += [("Sigma 15", noisy), (name, result), ("Removed", 0.5 + taken / 6 / taken.std())]
    return panels(images, 3)


def solvers() -> Figure:
    clean = photograph("coffee")[:, 20:320:2, 140:520:2].contiguous()
    blur, holes = Blur(torch.eye(9) / 9), Inpainting(torch.rand(clean.shape[1:]) < 0.3)
    blurred, sparse = blur(clean) + 0.01 * torch.randn_like(clean), holes(clean)
    images = {"Motion blur": blurred, "pnp_admm": pnp_admm(blurred, blur, BM3D(), noise_sigma=0.01)}
    images |= {"70 % missing": sparse, "red": red(sparse, holes, BM3D(), noise_sigma=0.0)}
    return panels(scored(clean, images), 2)


def main() -> None:
    figures = {"before-after.jpg": before_after, "stages.png": stages, "models.jpg": models}
    figures |= {"noise.jpg": noise, "removed.jpg": removed, "solvers.jpg": solvers}
    figures |= {"faults.jpg": faults, "video.jpg": video}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for name, draw in figures.items():
        torch.manual_seed(3)
        draw().savefig(folder / name, dpi=100, pil_kwargs={"quality": 85})


if __name__ == "__main__":
    main()
