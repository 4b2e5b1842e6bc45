"""The "BM4D GPU" report's Tennis experiment at sigma 15: ours (printed)."""

from torchbm3d import BM4D
from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.measuring import header, row
from torchbm3d.evaluation.protocol import add_gaussian, score


def main() -> None:
    x = measuring.volume(measuring.parser(__doc__).parse_args().data, "tennis")
    z = add_gaussian(x, 15, 0)
    header(f"Tennis, {x.shape[1]} frames (150)", "PSNR")
    row("noisy", f"{score(z, x):.2f} (24.79)")
    first = BM4D(15, profile="paper", wiener=False)(z)
    row("paper profile, first step", f"{score(first, x):.2f} (CPU 30.64, GPU 31.17)")
    row("paper profile", score(BM4D(15, profile="paper")(z, pilot=first), x))
    row("default profile", score(BM4D(15)(z), x))


if __name__ == "__main__":
    main()
