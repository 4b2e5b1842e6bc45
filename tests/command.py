"""What the tests of the command share."""

import numpy as np
from PIL import ImageCms
from support import noisy, photo

from torchbm3d.cli import main

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def denoise(*arguments):
    return main(["denoise", *map(str, arguments)])


def pixels(*shape, dtype="u1", colour=False):
    z = noisy(photo(*shape, colour=colour)).clamp(0, 1).movedim(0, -1).squeeze(-1).numpy()
    return (z * (np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1)).astype(dtype)
