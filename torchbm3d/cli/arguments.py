"""The command's arguments."""

import argparse
import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import __version__

MODELS = ("bm3d", "gbm3d", "gaussian", "bm4d", "vbm3d")
COMPARED: tuple[str, ...] = ("bm3d", "bm3d-fast", "bm3d-best", "bm3d-paper", "bm3d-step1")
COMPARED += ("gbm3d", "gaussian", "impulse", "mean", "median", "l1-tv", "l2-tv")
NOISES = ("gaussian", "poisson", "rician", "impulse", "speckle")
# In the order in which they are undone.
FAULTS = ("bayer", "hot", "clipped", "stripes")
Add = Callable[..., None]


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The checked arguments."""
    parser = argparse.ArgumentParser(prog="torchbm3d", description="The BM3D family of denoisers.")
    parser.add_argument("--version", action="version", version=f"torchbm3d {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, own in (
        ("denoise", "denoise a file or a folder", _denoise),
        ("compare", "score several methods on the same noise, seeded or real", _compare),
        ("demo", "denoise a bundled photograph and write a before-and-after picture", _demo),
    ):
        about = f"{summary.capitalize()}."
        command = commands.add_parser(name, help=summary, description=about, allow_abbrev=False)
        add = functools.partial(_add, command)
        own(add)
        add("--device", "such as cpu (default) or cuda", default="cpu")
        add("--force", "replace existing output", action="store_true")
    text = "try and time each model on this machine's devices, and print a report"
    check = commands.add_parser("check", help=text, description=f"{text.capitalize()}.")
    _add(check, "--device", "only this one, such as cpu or cuda")
    args, rest = parser.parse_known_args(argv)
    # With nargs="+", `--sigma 25 IN OUT` would swallow the files.
    if rest and args.command == "denoise" and args.sigma:
        with contextlib.suppress(ValueError, argparse.ArgumentTypeError):
            args.sigma, rest = args.sigma + _numbers(",".join(rest)), []
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return args


def _add(parser: argparse.ArgumentParser, usage: str, text: str, **options: Any) -> None:
    name, _, value = usage.partition(" ")
    options.update({"metavar": value} if value else {})
    parser.add_argument(name, help=text, **options)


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


def _kinds(text: str) -> list[str]:
    """The faults in their order, and last the noise."""
    names = {name.strip() for name in text.split(",")}
    noises = [name for name in NOISES if name in names] or ["gaussian"]
    if noises[1:] or not names <= {*NOISES, *FAULTS}:
        expected = f"one of {', '.join(NOISES)} and any of {', '.join(FAULTS)}, with commas between"
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")
    return [name for name in FAULTS if name in names] + noises


def _denoise(add: Add) -> None:
    text = "PNG, JPEG, WebP, BMP, TIFF, DICOM, NIfTI, Analyze, MGH, MRC, FITS, NPY or Zarr"
    add("input IN", f"{text}, or a folder of them", type=Path)
    add("output OUT", "a file, whose extension picks the format, or a folder", type=Path)
    text = "read a folder's numbered slices, in natural order, as one volume"
    add("--stack", text, action="store_true")
    add(
        "--sigma S[,S...]",
        "the noise's standard deviation in the units of the file's values: of 255 for 8 bits "
        "or fewer, of 65535 for 16 bits, after scaling for NIfTI, DICOM and FITS. For floats, a "
        "sigma above 1 and above every value is read as 8-bit levels. One value, or one for each "
        "channel, as in 3,10,30. Default: the noise is estimated in full, and printed in those "
        "units",
        type=_numbers,
    )
    add("--sigma-map FILE", "an image with the sigma of each pixel, as --sigma reads it", type=Path)
    add("--mask FILE", "an image that is zero where pixels are to be left alone", type=Path)
    text = "estimate the noise from what differs between shots of one scene: along time, or a stack"
    add("--repeats", text, action="store_true")
    text = "also write the input minus the result: around grey in PNG or JPEG, else as it is"
    add("--removed FILE", text, type=Path)
    text = "a factor on the noise, given or estimated: above 1 smooths more (default: 1)"
    add("--strength F", text, type=_number(), default=1.0)
    text = "pin --sigma to the file's units, or to 255ths of white"
    add("--sigma-units", text, choices=("auto", "data", "8bit"), default="auto")
    text = (
        "default: bm4d for stacks, else bm3d; vbm3d is for video, and the others go slice by slice"
    )
    add("--method", text, choices=MODELS)
    add("--profile", "default or paper; for bm3d also fast and best", default="default")
    text = f"one of {', '.join(NOISES)} (default: gaussian), and any of {', '.join(FAULTS)}"
    add("--noise KIND[,KIND...]", f"{text}, as in hot,poisson", type=_kinds, default="gaussian")
    add("--coils N", "rician: the root sum of squares of so many coils (default: 1)", type=int)
    add("--gain", "poisson: the value of one photon (default: fitted)", type=_number())
    add("--read-sigma", "poisson: the read noise (default: fitted)", type=_number())
    add("--offset", "poisson: the value of no light (default: 0)", type=float)
    text = "a file with the kernel that colours the noise: 2-D for bm3d, 3-D for bm4d and vbm3d"
    add("--correlation KERNEL", text, type=Path)
    text = "the input's axes, such as ZYX or TCYX; S is colour, R position (default: from the file)"
    add("--axes", text, type=str.upper)
    text = "refuse a file that declares more pixel data (default: 64)"
    add("--max-gib N", text, type=_number(), default=64.0)


def _compare(add: Add) -> None:
    text = "clean images, or the folders noisy and clean with files of the same names"
    add("folder FOLDER", text, type=Path)
    text = "Gaussian noise, in 8-bit levels (default: 25)"
    add("--sigma S", text, type=_number(), nargs="+", default=[])
    text = "the share of values set to black or white"
    add("--salt-pepper AMOUNT", text, type=_number(1), nargs="+", default=[])
    text = "(default: bm3d, gbm3d and gaussian; impulse and median for salt and pepper)"
    add("--methods M", f"any of {', '.join(COMPARED)} {text}", choices=COMPARED, nargs="+")
    text = "add this checkpoint; may be repeated"
    add("--dncnn FILE", text, type=Path, action="append", default=[])
    text = "for results.csv and the pictures (default: comparison)"
    add("--output FOLDER", text, type=Path, default=Path("comparison"))


def _demo(add: Add) -> None:
    add("--output", "default: demo.png", type=Path, default=Path("demo.png"))
