"""Li, Zhou and Gao, "Implementation of BM3D Algorithm", Tables 1 to 3: ours (printed)."""

from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.measuring import header, row
from torchbm3d.evaluation.methods import Corruption, build
from torchbm3d.evaluation.protocol import load_clean, score

GREY = ("median", "mean", "l1-tv", "l2-tv", "bm3d-step1", "bm3d")
GREY_TABLES = {
    Corruption("salt-pepper", 0.02): (22.10, 21.25, 27.29, 21.55, 23.96, 25.14),
    Corruption("salt-pepper", 0.1): (21.98, 20.74, 26.45, 20.92, 22.70, 24.72),
    Corruption("salt-pepper", 0.5): (20.14, 17.48, 22.39, 17.59, 13.32, 26.04),
    Corruption("gaussian", 10): (23.79, 22.88, 24.81, 28.27, 26.23, 32.23),
    Corruption("gaussian", 40): (22.00, 22.10, 22.18, 22.37, 23.33, 26.23),
    Corruption("gaussian", 100): (18.23, 19.49, 19.88, 13.42, 19.25, 22.86),
}
COLOUR = ("median", "mean", "l1-tv", "bm3d")
COLOUR_TABLE = {
    Corruption("salt-pepper", 0.1): (21.68, 20.27, 22.17, 23.32),
    Corruption("gaussian", 40): (20.88, 20.58, 23.87, 25.82),
}


def main() -> None:
    data = measuring.parser(__doc__).parse_args().data
    for path, names, table in (
        ("set12/01.png", GREY, GREY_TABLES),
        ("lebrun/valldemossa.png", COLOUR, COLOUR_TABLE),
    ):
        x = load_clean(data / path)
        header(path, *names, "impulse")
        for noise, printed in table.items():
            ours = {
                name: score(build(name, noise)(noise.add(x, 0)), x) for name in (*names, "impulse")
            }
            cells = (
                f"{ours[name]:.2f} ({figure:.2f})"
                for name, figure in zip(names, printed, strict=True)
            )
            row(f"{noise.kind} {noise.level}", *cells, ours["impulse"])


if __name__ == "__main__":
    main()
