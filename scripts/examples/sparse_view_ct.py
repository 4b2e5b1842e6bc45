"""Reconstruct a slice from 24 CT views with PnP-ADMM. The projector is deepinv's."""

import torch
from deepinv.physics import Tomography
from skimage import data, transform

from torchbm3d import BM3D
from torchbm3d.metrics import psnr
from torchbm3d.solvers import pnp_admm

torch.manual_seed(0)
clean = torch.tensor(transform.resize(data.shepp_logan_phantom(), (96, 96))).float()[None, None]
scanner = Tomography(angles=24, img_width=96, normalize=False)
sinogram = scanner.A(clean)
sinogram += 0.1 * torch.randn_like(sinogram)

filtered = scanner.fbp(sinogram)
restored = pnp_admm(sinogram, scanner, BM3D(), noise_sigma=0.1, progress=True)
before, after = (float(psnr(x, clean)) for x in (filtered, restored))
print(f"PSNR {before:.2f} dB by filtered back-projection -> {after:.2f} dB")
