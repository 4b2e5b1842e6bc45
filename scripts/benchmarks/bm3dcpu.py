"""Time vapoursynth-bm3dcpu on one image. It runs apart, as it needs Python 3.12 and no torch.

Usage: bm3dcpu.py NOISY.npy RESULT.npy STEP RANGE. Prints the seconds a frame.
"""

import statistics
import sys
import time

import numpy as np
import vapoursynth as vs

FRAMES = 8  # it has one thread a frame
SIGMA = 32  # on its own scale, the best for noise of 25


def main() -> None:
    source, target, step, radius = sys.argv[1:]
    image, vs.core.num_threads = np.load(source), 2
    height, width = image.shape
    blank = vs.core.std.BlankClip(width=width, height=height, format=vs.GRAYS, length=FRAMES)

    def filled(n, f):
        frame = f.copy()
        np.asarray(frame[0])[:] = image
        return frame

    seconds, options = [], {"sigma": SIGMA, "block_step": int(step), "bm_range": int(radius)}
    for _ in range(6):
        noisy = blank.std.ModifyFrame(blank, filled)  # a new clip, or the frames would be cached
        pilot = vs.core.bm3dcpu.BM3D(noisy, **options)
        clip, start = vs.core.bm3dcpu.BM3D(noisy, ref=pilot, **options), time.perf_counter()
        frames = [np.array(frame[0]) for frame in clip.frames()]
        seconds.append((time.perf_counter() - start) / FRAMES)
    np.save(target, frames[0])
    print(statistics.median(seconds[1:]))


if __name__ == "__main__":
    main()
