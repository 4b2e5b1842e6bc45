"""Products keep float32's precision where torch would round their factors."""

import torch

from torchbm3d.tensors import precision


def tf32(x):
    return (x.contiguous().view(torch.int32) & ~0x1FFF).view(torch.float32)


def test_products_survive_rounded_factors(monkeypatch):
    a, b = torch.rand(50, 64), torch.randn(64, 64)
    exact = a @ b
    monkeypatch.setattr(torch.Tensor, "__matmul__", lambda a, b: torch.matmul(tf32(a), tf32(b)))
    assert (precision.matmul(a, b) - exact).abs().max() > 2e-3
    torch.set_float32_matmul_precision("high")
    try:
        assert (precision.matmul(a, b) - exact).abs().max() < 1e-4
    finally:
        torch.set_float32_matmul_precision("highest")


def test_convolutions_survive_rounded_factors(monkeypatch):
    def rounded(x, weight, *bias, **options):
        return torch.conv2d(tf32(x), tf32(weight), *bias, **options)

    arguments = torch.rand(1, 8, 9, 9), torch.randn(4, 8, 3, 3), torch.randn(4)
    exact = torch.conv2d(*arguments, padding=1)
    monkeypatch.setattr(torch.nn.functional, "conv2d", rounded)
    assert (precision.convolve(*arguments) - exact).abs().max() > 2e-3
    assert precision._products_are_rounded("cuda", "conv")  # as torch comes
    monkeypatch.setattr(precision, "_products_are_rounded", lambda *_: True)
    assert (precision.convolve(*arguments) - exact).abs().max() < 1e-4
