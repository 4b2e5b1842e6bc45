"""Denoise square Zarr mosaics on two workers, with a sigma and without, and report their memory."""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import dask.array as da
from distributed import Client, LocalCluster

from torchbm3d import BM3D
from torchbm3d.distributed import denoise_blocks


def measure(source: Path, sigma: float | None, memory: str) -> str:
    """On new workers, since a process keeps its peak."""
    model, target = BM3D(sigma, profile="fast", wiener=False), source.with_name("out.zarr")
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit=memory, dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        start = time.perf_counter()
        denoise_blocks(da.from_zarr(source), model).to_zarr(
            target, compressors=None, overwrite=True
        )
        seconds = time.perf_counter() - start
        peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        left = float(da.from_zarr(target).blocks[-1].std())
    return f"{seconds:.0f} | {max(peaks.values()) / 1024:.0f} | {left:.4f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=float, nargs="+", default=[0.5, 4], help="the arrays' sizes")
    parser.add_argument("--chunk", type=int, default=1024, help="a chunk's side")
    parser.add_argument("--memory", default="1500MB", help="each worker's limit")
    parser.add_argument("--folder", help="with room for twice the array")
    args = parser.parse_args()

    print(
        "| GiB | Sigma | Seconds | A worker's peak, MiB | Left of noise 0.1 |\n" + "|---" * 5 + "|"
    )
    for gib in args.gib:
        side = round((gib * 2**30 / 8) ** 0.5)
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            source = Path(folder, "in.zarr")
            noise = da.random.default_rng(0).normal(0.5, 0.1, (side, side), chunks=args.chunk)
            noise.to_zarr(source, compressors=None)
            for sigma, name in ((0.1, "given"), (None, "estimated")):
                print(f"| {gib:g} | {name} | {measure(source, sigma, args.memory)} |", flush=True)


if __name__ == "__main__":
    main()
