"""Feng et al., "BM3D-GT&AD", Tables 6 and 7: ours (printed)."""

import numpy as np
from tqdm import tqdm

from torchbm3d import BM3D, GaussianThresholdBM3D
from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.measuring import header, row
from torchbm3d.evaluation.protocol import add_gaussian, score
from torchbm3d.metrics import nqhf

CLASSES = ("small", "medium", "large")
LIMITS = (5.48e4, 6.60e4)
SMALL = "2 4 6 10 12 13 14 17 18 27 28 30 34 38 39 45 49 52 53 58 62 65 66"
LARGE = "1 8 19 20 21 23 29 31 33 36 41 44 46 47 50 51 55 56 57 63 67 68"
# For each sigma, BM3D and then GT&AD on each class.
TABLE_7 = {
    20: ((32.07, 29.35, 27.35), (31.91, 29.26, 27.39)),
    25: ((31.10, 28.30, 26.20), (30.90, 28.18, 26.26)),
    40: ((29.11, 26.18, 24.01), (28.98, 26.21, 24.18)),
    60: ((27.63, 24.65, 22.54), (27.23, 24.53, 22.60)),
}


def main() -> None:
    images = measuring.images(measuring.parser(__doc__).parse_args().data / "bsd68")
    printed = np.array(
        [1 - (str(n) in SMALL.split()) + (str(n) in LARGE.split()) for n in range(1, 69)]
    )
    ours = np.digitize([float(nqhf(x)) for x in images], LIMITS)
    header("Table 6, amount of detail", *CLASSES)
    row("Images", *(f"{(ours == c).sum()} ({(printed == c).sum()})" for c in range(3)))
    row("In both", *(((ours == c) & (printed == c)).sum() for c in range(3)))

    header("Table 7, by the printed classes", *CLASSES)
    for sigma, (plain, theirs) in TABLE_7.items():
        models = {
            "BM3D": (BM3D(profile="paper"), plain),
            "GT&AD": (GaussianThresholdBM3D(profile="paper"), theirs),
        }
        if sigma == 40:
            models["GT&AD, default profile"] = GaussianThresholdBM3D(), theirs
        for name, (model, figures) in models.items():
            noisy = (
                add_gaussian(x, sigma, seed)
                for seed, x in enumerate(tqdm(images, leave=False, disable=None))
            )
            psnr = np.array([score(model(z, sigma), x) for z, x in zip(noisy, images, strict=True)])
            row(
                f"{name}, sigma {sigma}",
                *(f"{psnr[printed == c].mean():.2f} ({figures[c]:.2f})" for c in range(3)),
            )


if __name__ == "__main__":
    main()
