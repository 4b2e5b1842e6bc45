import pytest
import torch
from skimage import metrics as oracle
from support import data_folder, noisy, photo

from torchbm3d import metrics
from torchbm3d.evaluation.protocol import load_clean


@pytest.mark.parametrize("shape", [(30, 41), (9, 12, 14)])
@pytest.mark.parametrize("white", [1, 255])
def test_psnr_and_ssim_equal_scikit_image(shape, white):
    x = white * torch.stack([photo(*shape, colour=True), 1 - photo(*shape, colour=True)])
    z = noisy(x, 0.1 * white)
    for a, b, psnr, ssim in zip(
        z.numpy(), x.numpy(), metrics.psnr(z, x), metrics.ssim(z, x), strict=True
    ):
        assert psnr == pytest.approx(
            oracle.peak_signal_noise_ratio(b, a, data_range=white), abs=1e-4
        )
        assert ssim == pytest.approx(
            oracle.structural_similarity(a, b, data_range=white, channel_axis=0), abs=1e-4
        )


def test_integers_do_not_wrap():
    a, b = torch.zeros(8, 8, dtype=torch.uint8), torch.full((8, 8), 255, dtype=torch.uint8)
    assert metrics.psnr(a, b) == 0
    with pytest.raises(ValueError, match="two like images"):
        metrics.psnr(a[1:], b)


def test_nqhf_grows_with_detail():
    x = photo(64, 64)
    assert metrics.nqhf(noisy(x)) > metrics.nqhf(x)


def test_nqhf_of_peppers_is_the_papers():
    assert metrics.nqhf(load_clean(data_folder("set12") / "03.png")) == pytest.approx(
        1.722e4, rel=0.005
    )
