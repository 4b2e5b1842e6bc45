"""Sanders and Larkin's G-BM3D paper, Tables 1 and 2: ours (printed)."""

import time

from torchbm3d import BM3D, GBM3D
from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.measuring import header, row
from torchbm3d.evaluation.protocol import add_gaussian, load_clean, score

METHODS = ("G-BM3D1", "BM3D1", "G-BM3D2", "BM3D2")
TABLE_1 = {
    ("monarch", "05"): (31.10, 30.88, 31.42, 31.58),
    ("peppers", "03"): (30.73, 30.51, 31.11, 31.18),
    ("Lena", "08"): (30.47, 30.18, 30.93, 31.08),
    ("Barbara", "09"): (27.44, 28.89, 28.86, 29.90),
}
TABLE_2 = {
    256: (0.170, 1.179, 0.787, 2.210),
    512: (0.334, 4.257, 1.708, 7.985),
    1024: (0.975, 16.92, 5.622, 34.50),
    2048: (3.491, 71.36, 20.58, 159.8),
    4096: (14.08, 275.5, 83.14, 559.8),
}


def main() -> None:
    folder = measuring.parser(__doc__).parse_args().data / "set12"
    models = [
        kind(profile="paper", wiener=both) for both in (False, True) for kind in (GBM3D, BM3D)
    ]
    header("Table 1, sigma = mean / 4", *METHODS)
    for (name, number), printed in TABLE_1.items():
        x = load_clean(folder / f"{number}.png")
        sigma = float(x.mean()) / 4
        z = add_gaussian(x, 255 * sigma, 0)
        row(
            name,
            *(
                f"{score(m(z, sigma), x):.2f} ({p:.2f})"
                for m, p in zip(models, printed, strict=True)
            ),
        )

    header("Table 2, seconds", *METHODS)
    for side, printed in TABLE_2.items():
        image, cells = z.repeat(1, 8, 8)[:, :side, :side], []
        for model, seconds in zip(models, printed, strict=True):
            start = time.perf_counter()
            model(image, sigma)
            cells.append(f"{time.perf_counter() - start:.2f} ({seconds})")
        row(f"{side}²", *cells)


if __name__ == "__main__":
    main()
