"""VBM3D beside BM3D frame by frame and BM4D, under the protocol in docs/benchmarks.md."""

import multiprocessing

import numpy as np
import torch
from common import in_turns
from speed import peak_megabytes

from torchbm3d import BM3D, BM4D, VBM3D
from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.measuring import header, row
from torchbm3d.evaluation.protocol import add_gaussian, score

SIGMA = 20
PLANAR = BM3D(SIGMA)
METHODS = {
    "BM3D": lambda z: PLANAR(z.transpose(0, 1)).transpose(0, 1),
    "BM4D": BM4D(SIGMA),
    "VBM3D": VBM3D(SIGMA),
}


def clips(args) -> dict[str, torch.Tensor]:
    """Grey, as (1, T, H, W)."""
    files = sorted((args.data / "video").glob("*.npz"))
    return {f.stem: torch.tensor(np.load(f)["clip"].mean(-1) / 255).float()[None] for f in files}


def results(x: torch.Tensor) -> list[torch.Tensor]:
    return [method(add_gaussian(x, SIGMA, 0)) for method in METHODS.values()]


def quality(args) -> None:
    real = clips(args)
    header("PSNR", *METHODS)
    table = {name: [score(y, x) for y in results(x)] for name, x in real.items()}
    table["Mean"] = np.mean([*table.values()], 0)
    firsts = [x[:, :1, :240] for x in real.values()]
    table["One frame of each, in a row"] = [
        score(y, torch.cat(firsts, 1)) for y in results(torch.cat(firsts, 1))
    ]
    still = real["walk"][:, :1].repeat(1, 12, 1, 1)
    calm = results(still)
    table["A still scene"] = [score(y, still) for y in calm]
    for name, scores in table.items():
        row(name, *scores)

    header("Over time", *METHODS)
    row("Flicker in the still scene", *(255 * float(y.diff(dim=1).std()) for y in calm))
    for name, area in {"cut": np.s_[:, :], "thing that enters": np.s_[100:140, :25]}.items():
        x = still.clone()
        x[0, 6:, *area] = real["city"][0, 6:, *area]
        change, pairs = x[0, 6] - x[0, 5], zip(results(x), calm, strict=True)
        ghosts = (
            ((y - without)[0, 5] * change).sum() / change.square().sum() for y, without in pairs
        )
        row(f"Ghost before a {name}, %", *(100 * float(ghost) for ghost in ghosts))


def memory(shape: tuple[int, ...]) -> float:
    """Megabytes beyond the input and the output, in a process of its own."""
    torch.set_num_threads(2)
    z, model = torch.rand(shape), METHODS["VBM3D"]
    model(z[:, :2, :32, :32])
    return peak_megabytes(lambda: model(z))[1] - z.nbytes / 1e6


def cost(args) -> None:
    x = clips(args)["motorbike"]
    x = torch.cat([x, x.flip(1)], 1).repeat(1, 16, 3, 4)
    header("Grey frames", "Seconds", "Times as long as BM3D", "MB beyond input and output")
    for size in ((12, 256, 320), (96, 256, 320), (384, 256, 320), (48, 720, 1280)):
        z = add_gaussian(x[:, *map(slice, size)], SIGMA, 0)
        rounds = 41 if size[0] == 12 else 5
        ours, frames = in_turns([METHODS["VBM3D"], METHODS["BM3D"]], rounds, z).T
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            megabytes = round(pool.apply(memory, (z.shape,)))
        row("×".join(map(str, size)), np.median(ours), np.median(ours / frames), megabytes)


def main() -> None:
    sections = {section.__name__: section for section in (quality, cost)}
    args = measuring.parser(__doc__, list(sections)).parse_args()
    torch.set_num_threads(2)
    for name in args.only:
        sections[name](args)


if __name__ == "__main__":
    main()
