"""Lebrun, "An Analysis and Implementation of the BM3D Image Denoising Method": ours (printed)."""

import torch

from torchbm3d import BM3D
from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.measuring import header, row
from torchbm3d.evaluation.protocol import add_gaussian, load_clean, score

TABLES = {
    "computer": (45.22, 39.98, 36.28, 32.71, 30.67, 29.15),
    "valldemossa": (44.68, 38.33, 33.79, 29.57, 27.30, 25.78),
}
SIGMAS = (2, 5, 10, 20, 30, 40)
DCT = {"patch_transform": "dct"}
ALL_DCT = {**DCT, "group_transform": "dct"}
BIOR = {"patch_transform": "bior1.5"}
# The changes to each step, and the printed PSNR at sigma 20 and 40.
STUDIES = {
    "threshold 2.5": ({"threshold": 2.5}, {}, 30.88, 27.12),
    "threshold 2.7": ({}, {}, 30.97, 27.26),
    "threshold 3.0": ({"threshold": 3.0}, {}, 30.93, 27.19),
    "threshold 3.2": ({"threshold": 3.2}, {}, 30.82, 27.07),
    "groups 8, 8": ({"group_size": 8}, {"group_size": 8}, 30.90, 27.18),
    "groups 16, 16": ({}, {"group_size": 16}, 30.96, 27.23),
    "groups 32, 32": ({"group_size": 32}, {}, 30.92, 27.22),
    "groups 64, 64": ({"group_size": 64}, {"group_size": 64}, 30.85, 27.15),
    "steps 1, 1": ({"step": 1}, {"step": 1}, 31.01, 27.32),
    "steps 5, 5": ({"step": 5}, {"step": 5}, 30.78, 27.15),
    "DCT, DCT; DCT along the group": (ALL_DCT, ALL_DCT, 29.89, 26.27),
    "DCT, DCT": (DCT, DCT, 30.69, 26.57),
    "DCT, bior1.5": (DCT, BIOR, 30.59, 26.96),
    "bior1.5, bior1.5": (BIOR, BIOR, 30.51, 27.06),
    "no Kaiser window": ({"window": "none"}, {"window": "none"}, 30.96, 27.28),
}
SPACES = {2: (43.43, 43.58, 43.73), 5: (36.63, 36.84, 37.14), 10: (31.81, 32.03, 32.44)}


def cell(model: BM3D, x: torch.Tensor, sigma: int, printed: float) -> str:
    return f"{score(model(add_gaussian(x, sigma, 0), sigma), x):.2f} ({printed:.2f})"


def main() -> None:
    folder = measuring.parser(__doc__).parse_args().data / "lebrun"
    images, paper = (
        {name: load_clean(folder / f"{name}.png") for name in TABLES},
        BM3D(profile="paper"),
    )
    header("Tables 2 to 4, sigma", *SIGMAS)
    for name, printed in TABLES.items():
        row(name, *(cell(paper, images[name], *case) for case in zip(SIGMAS, printed, strict=True)))

    colour = images["valldemossa"]
    grey = (colour * torch.tensor([0.3, 0.59, 0.11]).view(3, 1, 1)).sum(0, keepdim=True)
    header("Grey Valldemossa, sigma", 20, 40)
    for name, (first, second, *printed) in STUDIES.items():
        model = BM3D(profile=paper.profile.replace(first=first, second=second))
        row(name, *(cell(model, grey, *case) for case in zip((20, 40), printed, strict=True)))

    spaces = ("yuv", "ycbcr", "opponent")
    header("Valldemossa, sigma", *spaces)
    for sigma, printed in SPACES.items():
        models = (BM3D(profile="paper", color=space) for space in spaces)
        row(sigma, *(cell(m, colour, sigma, p) for m, p in zip(models, printed, strict=True)))


if __name__ == "__main__":
    main()
