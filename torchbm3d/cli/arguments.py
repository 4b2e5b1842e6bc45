"""The command's arguments."""

import argparse
import contextlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path

from .. import __version__

MODELS = ("bm3d", "gbm3d", "gaussian", "bm4d")
COMPARED = (
    "bm3d",
    "bm3d-fast",
    "bm3d-best",
    "bm3d-paper",
    "bm3d-step1",
    "gbm3d",
    "gaussian",
    "impulse",
    "mean",
    "median",
    "l1-tv",
    "l2-tv",
)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The checked arguments."""
    parser = argparse.ArgumentParser(prog="torchbm3d", description="The BM3D family of denoisers.")
    parser.add_argument("--version", action="version", version=f"torchbm3d {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add in (
        ("denoise", "denoise a file or a folder", _denoise),
        ("compare", "score several methods on the same noise, seeded or real", _compare),
        ("demo", "denoise a bundled photograph and write a before-and-after picture", _demo),
    ):
        command = commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False
        )
        add(command)
        command.add_argument("--device", default="cpu", help="such as cpu (default) or cuda")
        command.add_argument("--force", action="store_true", help="replace existing output")
    args, rest = parser.parse_known_args(argv)
    # With nargs="+", `--sigma 25 IN OUT` would swallow the files.
    if rest and args.command == "denoise" and args.sigma:
        with contextlib.suppress(ValueError, argparse.ArgumentTypeError):
            args.sigma, rest = args.sigma + _numbers(",".join(rest)), []
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return args


def _number(most: float = math.inf) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not (0 <= float(text) <= most and math.isfinite(float(text))):
            raise argparse.ArgumentTypeError(
                f"expected a finite number from 0 to {most:g}, got {text}"
            )
        return float(text)

    return number


def _numbers(text: str) -> list[float]:
    return [_number()(part) for part in text.split(",")]


def _denoise(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        type=Path,
        metavar="IN",
        help="PNG, JPEG, TIFF, NIfTI, NPY or Zarr, or a folder of them",
    )
    add(
        "output",
        type=Path,
        metavar="OUT",
        help="a file, whose extension picks the format, or a folder",
    )
    add(
        "--sigma",
        type=_numbers,
        metavar="S[,S...]",
        help="the noise's standard deviation in the units of the file's values: of 255 for 8 bits "
        "or fewer, of 65535 for 16 bits, after scaling for NIfTI. For floats, a sigma above 1 and "
        "above every value is read as 8-bit levels. One value, or one for each channel, as in "
        "3,10,30. Default: the noise is estimated in full, and printed in those units",
    )
    add(
        "--strength",
        type=_number(),
        default=1.0,
        metavar="F",
        help="a factor on the noise, given or estimated: above 1 smooths more (default: 1)",
    )
    add(
        "--sigma-units",
        choices=("auto", "data", "8bit"),
        default="auto",
        help="pin --sigma to the file's units, or to 255ths of white",
    )
    add(
        "--method",
        choices=MODELS,
        help="default: bm4d for stacks, else bm3d; the others go slice by slice",
    )
    add("--profile", default="default", help="default or paper; for bm3d also fast and best")
    add(
        "--noise",
        choices=("gaussian", "poisson", "rician", "impulse", "speckle"),
        default="gaussian",
        help="the noise model (default: gaussian)",
    )
    add("--gain", type=_number(), help="poisson: the value of one photon (default: fitted)")
    add("--read-sigma", type=_number(), help="poisson: the read noise (default: fitted)")
    add("--offset", type=float, help="poisson: the value of no light (default: 0)")
    add(
        "--correlation",
        type=Path,
        metavar="KERNEL",
        help="a file with the kernel that colours the noise: 2-D for bm3d, 3-D for bm4d",
    )
    add(
        "--axes",
        type=str.upper,
        help="the input's axes, such as ZYX or TCYX; S is colour (default: from the file)",
    )
    add(
        "--max-gib",
        type=_number(),
        default=64.0,
        metavar="N",
        help="refuse a file that declares more pixel data (default: 64)",
    )


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        type=Path,
        metavar="FOLDER",
        help="clean images, or the folders noisy and clean with files of the same names",
    )
    add(
        "--sigma",
        type=_number(),
        nargs="+",
        default=[],
        metavar="S",
        help="Gaussian noise, in 8-bit levels (default: 25)",
    )
    add(
        "--salt-pepper",
        type=_number(1),
        nargs="+",
        default=[],
        metavar="AMOUNT",
        help="the share of values set to black or white",
    )
    add(
        "--methods",
        choices=COMPARED,
        nargs="+",
        metavar="M",
        help=f"any of {', '.join(COMPARED)} (default: bm3d, gbm3d and gaussian; "
        "impulse and median for salt and pepper)",
    )
    add(
        "--dncnn",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="add this checkpoint; may be repeated",
    )
    add(
        "--output",
        type=Path,
        default=Path("comparison"),
        metavar="FOLDER",
        help="for results.csv and the pictures (default: comparison)",
    )


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, default=Path("demo.png"), help="default: demo.png")
