"""``torchbm3d compare``."""

import csv
import statistics
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import torch
from tqdm import tqdm

from .. import metrics
from ..baselines import DnCNN
from ..evaluation import protocol
from ..evaluation.measuring import timed
from ..evaluation.methods import Corruption, Method, build, on_device
from ..evaluation.pictures import save_grid
from ..io import extension
from ..io.atomic import replacing
from .console import report, say, usable_device

DEFAULTS = {"gaussian": ["bm3d", "gbm3d", "gaussian"], "salt-pepper": ["impulse", "median"]}
DEFAULTS["real"] = DEFAULTS["gaussian"]


class Row(NamedTuple):
    file: str
    noise: str
    level: float
    method: str
    psnr: float
    ssim: float
    seconds: float


def run(args: Namespace) -> int:
    device, paired = usable_device(args.device), protocol.has_pairs(args.folder)
    noises = [Corruption("gaussian", s) for s in args.sigma]
    noises += [Corruption("salt-pepper", a) for a in args.salt_pepper]
    # A folder that has clean images of its own is for noise that is asked for.
    paired = paired and not (noises and any(map(extension, args.folder.iterdir())))
    if paired and noises:
        raise ValueError(
            f"{args.folder} holds pairs, which bring their own noise; "
            f"for --sigma or --salt-pepper, name {args.folder / 'clean'}"
        )
    files = protocol.image_files(args.folder / "noisy" if paired else args.folder)
    noises = noises or [Corruption("real", 0) if paired else Corruption("gaussian", 25)]
    pictures = {n: args.output / f"{str(n).replace(' ', '-')}.png" for n in noises}
    for path in (args.output / "results.csv", *pictures.values()):
        if path.exists() and not args.force:
            raise FileExistsError(f"{path} exists; use --force to replace it, or another --output")
    args.output.mkdir(parents=True, exist_ok=True)
    paths = {f"dncnn {path.name if len(args.dncnn) == 1 else path}": path for path in args.dncnn}
    networks = {name: on_device(DnCNN.from_checkpoint(paths[name]), device) for name in paths}

    rows: list[Row] = []
    broken: set[Path] = set()
    for noise, picture in pictures.items():
        names = args.methods or DEFAULTS[noise.kind]
        methods = {name: build(name, noise, device) for name in names} | networks
        scored: list[Row] = []
        for seed, path in enumerate(tqdm(files, picture.stem, leave=False, disable=None)):
            try:
                if path not in broken:
                    scored += _score(path, seed, noise, methods, None if scored else picture)
            except Exception as error:  # each decoder has its own errors, and the other files go on
                report(path, error)
                broken.add(path)
        if scored:
            _print_means(noise, scored)
        rows += scored
    if rows:
        _write_csv(args.output / "results.csv", rows, args.force)
        say(f"wrote results.csv and {len(pictures)} picture(s) to {args.output}")
    return int(bool(broken))


@torch.no_grad()
def _score(
    path: Path, seed: int, noise: Corruption, methods: dict[str, Method], picture: Path | None
) -> list[Row]:
    if noise.kind == "real":
        pair = protocol.load_pair(path)
    else:
        clean = protocol.load_clean(path)
        pair = protocol.Pair(noise.add(clean, seed), clean)
    noisy, clean, _ = pair
    rows, shown = [], {"clean": clean}
    for name, method in {"noisy": lambda x: x, **methods}.items():
        if picture:  # the first image also warms up, so that no time includes compilation
            method(noisy[:, :64, :64])
        y, seconds = timed(method, noisy)
        y = pair.stored(y)
        psnr, ssim = protocol.score(y, clean), float(metrics.ssim(y.clamp(0, 1), clean, 1.0))
        rows.append(Row(path.name, *noise, name, round(psnr, 4), round(ssim, 5), round(seconds, 4)))
        shown[f"{name}, {psnr:.2f} dB"] = y
    if picture:
        save_grid(picture, shown, force=True)  # run() has asked already
    return rows


def _print_means(noise: Corruption, rows: list[Row]) -> None:
    names = list(dict.fromkeys(row.method for row in rows))
    width = max(20, *map(len, names))
    say(f"{noise!s:{width}}     PSNR    SSIM  s/image")
    for name in names:
        columns = zip(*(row[4:] for row in rows if row.method == name), strict=True)
        psnr, ssim, seconds = map(statistics.fmean, columns)
        say(f"  {name:{width}} {psnr:6.2f}  {ssim:6.4f}  {seconds:7.3f}")


def _write_csv(path: Path, rows: list[Row], force: bool) -> None:
    # The byte-order mark tells a spreadsheet that this is UTF-8.
    with (
        replacing(path, force) as temporary,
        temporary.open("w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(Row._fields)
        for row in rows:
            # The extension keeps a name from being read as a number, the quote as a formula.
            formula = row.file.lstrip().startswith(("=", "+", "-", "@"))
            writer.writerow(row._replace(file="'" * formula + row.file))
