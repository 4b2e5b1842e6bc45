"""Speed against another checkout of this library. The two take turns, each in its own process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import AVX2, VOLUMES, first_call

from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.protocol import add_gaussian, load_clean, score

# For each line "model input calls", the median seconds of so many calls. It saves the result.
WORKER = """
import statistics, sys, time, torch, torchbm3d
torch.set_num_threads(2)
for line in sys.stdin:
    name, path, calls = line.split()
    model, x, seconds = getattr(torchbm3d, name)(25 / 255), torch.load(path), []
    for _ in range(int(calls)):
        start = time.perf_counter()
        y = model(x)
        seconds.append(time.perf_counter() - start)
    torch.save(y, "result.pt")
    print(statistics.median(seconds), flush=True)
"""


def main() -> None:
    parser = measuring.parser(__doc__)
    parser.add_argument("checkout", type=Path, help="the root of the other one")
    parser.add_argument("--avx2", action="store_true", help="run AVX2 code in both")
    args = parser.parse_args()
    os.environ.update(AVX2 if args.avx2 else {})
    roots = [str(root.resolve()) for root in (Path(__file__).parents[2], args.checkout)]
    grey = load_clean(args.data / "set12" / "08.png")
    cases = {
        "512²": ("BM3D", grey, 3),
        "256²": ("BM3D", grey[:, 128:384, 128:384].clone(), 7),
        "64²": ("BM3D", grey[:, 224:288, 224:288].clone(), 25),
        "Colour, 481×321": ("BM3D", measuring.images(args.data / "cbsd8")[0], 3),
        "BM4D, 64³": ("BM4D", measuring.volume(args.data, *VOLUMES[0][:2]), 1),
        "GBM3D, 512²": ("GBM3D", grey, 3),
    }
    with tempfile.TemporaryDirectory() as folder:
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
        workers = [
            subprocess.Popen(
                [sys.executable, "-c", WORKER],
                env=os.environ | {"PYTHONPATH": root},
                **options,
            )
            for root in roots
        ]

        def turn(worker: subprocess.Popen, name: str, calls: int) -> float:
            time.sleep(0.05)  # until the other one's threads have stopped spinning
            print(name, "noisy.pt", calls, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        measuring.header("Sigma 25", "Seconds", "Times as fast", "PSNR, gain")
        for label, (name, x, calls) in cases.items():
            torch.save(add_gaussian(x, 25, 7), Path(folder, "noisy.pt"))
            scores = [
                (turn(w, name, 1), score(torch.load(Path(folder, "result.pt")), x))[1]
                for w in workers
            ]
            ours, theirs = np.transpose(
                [[turn(w, name, calls) for w in workers] for _ in range(41)]
            )
            gain = f"{scores[0] - scores[1]:+.4f}"
            measuring.row(label, f"{np.median(ours):.4f}", float(np.median(theirs / ours)), gain)
        for worker in workers:
            worker.communicate()
        ours, theirs = (first_call(tempfile.mkdtemp(dir=folder), PYTHONPATH=root) for root in roots)
        measuring.row("The first call", ours, theirs / ours, "")


if __name__ == "__main__":
    main()
