"""``torchbm3d demo``."""

from argparse import Namespace

import torch
from skimage import data

from ..evaluation import protocol
from ..evaluation.measuring import timed
from ..evaluation.pictures import save_grid
from ..io.atomic import check_free
from ..models import BM3D
from .console import say, usable_device


def run(args: Namespace) -> int:
    check_free(args.output, args.force)
    if args.output.suffix.lower() != ".png":
        raise ValueError(f"--output must end in .png, got {args.output}")
    device = usable_device(args.device)
    clean = torch.tensor(data.astronaut()).permute(2, 0, 1) / 255
    noisy, model = protocol.add_gaussian(clean, 25, seed=0), BM3D(sigma=25).to(device)
    _, first = timed(model, noisy.to(device))
    result, seconds = timed(model, noisy.to(device))
    before, after = protocol.score(noisy, clean), protocol.score(result, clean)
    change = f"PSNR {before:.2f} dB -> {after:.2f} dB"
    say(f"512x512 colour, sigma 25: {change} in {seconds:.2f} s on {device}")
    say(f"The first call, which compiles kernels or loads them, took {first:.1f} s.")
    shown = {"clean": clean, f"noisy, {before:.2f} dB": noisy, f"BM3D, {after:.2f} dB": result}
    save_grid(args.output, shown, args.force)
    say(f"wrote {args.output}")
    return 0
