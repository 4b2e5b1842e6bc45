"""Reconstruct a phantom from a third of its k-space lines."""

import torch
from skimage import data

from torchbm3d import BM3D
from torchbm3d.metrics import psnr
from torchbm3d.solvers import MaskedFourier, pnp_admm

torch.manual_seed(0)
clean = torch.tensor(data.shepp_logan_phantom()[::2, ::2]).float()
lines = (torch.rand(200) < 0.25) | (torch.fft.fftfreq(200).abs() < 0.05)
scanner = MaskedFourier(lines[:, None])
kspace = scanner(clean + 0.01 * torch.complex(*torch.randn(2, 200, 200)))

restored = pnp_admm(kspace, scanner, BM3D(), noise_sigma=0.01, progress=True).abs()
print(f"PSNR {psnr(scanner.adjoint(kspace).abs(), clean):.2f} dB -> {psnr(restored, clean):.2f} dB")
