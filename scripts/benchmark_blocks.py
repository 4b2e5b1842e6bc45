"""Denoise a Zarr mosaic several times larger than the memory of two workers."""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import dask.array as da
from distributed import Client, LocalCluster

from torchbm3d import BM3D
from torchbm3d.distributed import denoise_blocks, halo


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=180, help="of chunks")
    parser.add_argument("--columns", type=int, default=3, help="of chunks")
    parser.add_argument("--chunk", type=int, default=1024, help="a chunk's side")
    parser.add_argument("--memory", default="1500MB", help="each worker's limit")
    parser.add_argument("--folder", help="with room for twice the array")
    args = parser.parse_args()

    model = BM3D(0.1, profile="fast", wiener=False)
    shape = (args.rows * args.chunk, args.columns * args.chunk)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit=args.memory, dashboard_address=None
    )
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory(dir=args.folder) as folder:
        source, target = Path(folder, "in.zarr"), Path(folder, "out.zarr")
        da.random.default_rng(0).normal(0.5, 0.1, shape, chunks=args.chunk).to_zarr(
            source, compressors=None
        )
        array, start = da.from_zarr(source), time.perf_counter()
        denoise_blocks(array, model).to_zarr(target, compressors=None)
        seconds = time.perf_counter() - start
        peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        left = float(da.from_zarr(target)[-args.chunk :].std())

    read = 1.0
    for count, margin in zip((args.rows, args.columns), halo(model), strict=True):
        read *= 1 + 2 * margin * (count - 1) / (count * args.chunk)
    print(
        f"{array.nbytes / 1e9:.1f} GB on two workers of {args.memory}: {seconds:.0f} s, "
        f"noise 0.1 to {left:.4f}"
    )
    print(f"peak memory of a worker: {max(peaks.values()) / 1e3:.0f} MB")
    print(f"halo {halo(model)} on chunks of {args.chunk}: {read - 1:.0%} more pixels")


if __name__ == "__main__":
    main()
