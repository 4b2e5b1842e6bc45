"""Fill in 70 % of a photograph's pixels with RED."""

import torch
from skimage import data

from torchbm3d import BM3D
from torchbm3d.metrics import psnr
from torchbm3d.solvers import Inpainting, red

torch.manual_seed(0)
clean = torch.tensor(data.astronaut()[:256, 100:356]).permute(2, 0, 1) / 255
mask = Inpainting(torch.rand(256, 256) < 0.3)
sampled = mask(clean + 0.01 * torch.randn_like(clean))

restored = red(sampled, mask, BM3D(), noise_sigma=0.01, progress=True)
print(f"PSNR {psnr(mask.first_guess(sampled), clean):.2f} dB -> {psnr(restored, clean):.2f} dB")
