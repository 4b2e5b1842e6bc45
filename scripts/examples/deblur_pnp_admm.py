"""Deblur a photograph with PnP-ADMM."""

import torch
from skimage import data

from torchbm3d import BM3D
from torchbm3d.metrics import psnr
from torchbm3d.solvers import Blur, pnp_admm

torch.manual_seed(0)
clean = torch.tensor(data.camera()[64:320, 128:384]) / 255
blur = Blur(torch.eye(9) / 9)  # a diagonal shake
blurred = blur(clean) + 0.01 * torch.randn_like(clean)

restored = pnp_admm(blurred, blur, BM3D(), noise_sigma=0.01, progress=True)
print(f"PSNR {psnr(blurred, clean):.2f} dB -> {psnr(restored, clean):.2f} dB")
