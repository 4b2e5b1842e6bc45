"""The command on the noise of instruments: its flags, its hints, and series of volumes."""

import os

import nibabel
import numpy as np
import pytest
import tifffile
import torch
import zarr
from command import denoise, pixels
from PIL import Image
from support import assert_alike, data_folder, gain, head, magnitudes, noisy, photo

from torchbm3d import BM3D, BM4D
from torchbm3d.cli import samples
from torchbm3d.evaluation.protocol import score
from torchbm3d.noise import Bayer, Clipped, HotPixels, PoissonGaussian, Rician, Stripes

pytestmark = pytest.mark.usefixtures("new_folder")
X = photo(160, 160)[0]


def save_nifti(name, values):
    nibabel.Nifti1Image(np.asarray(values).T, np.eye(4)).to_filename(name)


def load_nifti(name):
    return torch.tensor(nibabel.load(name).get_fdata().T).float()


@pytest.mark.parametrize(
    ("flags", "make"),
    [
        ("hot", lambda: noisy(X, 0.02) + (torch.rand(X.shape) < 0.003) / 2),
        ("clipped", lambda: noisy(X**2, 0.08).clamp_min(0)),
        ("stripes", lambda: noisy(X, 0.02) + 0.02 * torch.randn(160)),
        ("rician", lambda: magnitudes(head()[0], 0.05)),
        ("rician --coils 8", lambda: magnitudes(head()[0], 0.04, 8)),
    ],
)
def test_a_plain_call_names_the_flag(flags, make, capsys):
    np.save("in.npy", make())
    assert denoise("in.npy", "plain.npy") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert f"; --noise {flags} " in line
    assert denoise("in.npy", "out.npy", "--noise", *flags.split()) == 0
    assert not capsys.readouterr().err
    assert np.abs(np.load("out.npy") - np.load("plain.npy")).max() > 0.02


def test_no_flag_is_named_without_a_fault(capsys):
    for z in (X, noisy(X, 0.03), torch.poisson(3 * X), noisy(head()[0] + 0.2, 0.04)):
        np.save("in.npy", z)
        assert denoise("in.npy", "out.npy", "--force") == 0
        assert "--noise" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("stripes,clipped,hot", HotPixels(Clipped(Stripes(BM3D())))),
        ("poisson,hot,bayer", Bayer(HotPixels(PoissonGaussian(BM3D())))),
        ("bayer", Bayer(BM3D())),
        ("rician --coils 4", Rician(BM3D(), 4)),
    ],
)
@pytest.mark.parametrize("name", ["in.npy", "in.zarr"])
def test_noise_models_nest(flags, model, name):
    z = (noisy(X, 0.05) + 0.03 * torch.randn(160, 1)).clamp_min(0.01) + (
        torch.rand(X.shape) < 0.003
    )
    np.save("in.npy", z)
    zarr.create_array("in.zarr", data=z.numpy())
    assert denoise(name, "out.npy", "--noise", *flags.split()) == 0
    np.testing.assert_allclose(np.load("out.npy"), model(z), atol=1e-6)


def test_a_drawn_mask_and_a_map_on_a_photograph():
    z, sigma = pixels(30, 40, colour=True), np.linspace(0, 40, 1200, dtype="f4").reshape(30, 40)
    valid = np.indices((30, 40)).sum(0) > 20
    Image.fromarray(z).save("in.png")
    Image.fromarray(valid[..., None] * np.array([255, 0, 0, 255], "u1")).save("mask.png")
    np.save("map.npy", sigma)
    assert denoise("in.png", "out.png", "--mask", "mask.png", "--sigma-map", "map.npy") == 0
    expected = BM3D()(torch.tensor(z).permute(2, 0, 1), sigma, mask=valid).permute(1, 2, 0)
    np.testing.assert_array_equal(Image.open("out.png"), expected)


@pytest.mark.parametrize("name", ["mask.nii", "mask.tif", "mask.npy"])
def test_the_mask_of_a_volume_serves_a_series(name, capsys):
    z, valid = torch.rand(2, 6, 12, 14), torch.rand(6, 12, 14) < 0.8
    save_nifti("in.nii", z)
    nibabel.Nifti1Image(valid.byte().numpy().T, np.diag([-1, 1, 1, 1])).to_filename("mask.nii")
    tifffile.imwrite("mask.tif", valid.byte().numpy())
    np.save("mask.npy", valid.byte().numpy().T)
    assert denoise("in.nii", "out.nii", "--mask", name, "--sigma", 0.3) == 0
    assert torch.equal(load_nifti("out.nii") != z, valid.expand_as(z))
    assert ("another affine" in capsys.readouterr().err) == (name == "mask.nii")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--mask small.npy", "do not fit the image's YX of (20, 24)"),
        ("--sigma-map small.npy", "do not fit"),
        ("--mask none.png", "--mask none.png: it does not exist"),
        ("--sigma-map in.npy --sigma 1", "not both"),
        ("--sigma-map in.npy --noise poisson", "not --sigma-map"),
        ("--coils 8", "needs --noise rician"),
        ("--noise rician --coils 0", "--coils must be a whole number"),
        ("--noise bayer --method bm4d", "a mosaic is an image"),
    ],
)
def test_impossible_flags(flags, cause, capsys):
    np.save("in.npy", pixels(20, 24))
    np.save("small.npy", pixels(24, 20))
    assert denoise("in.npy", "out.npy", *flags.split()) != 0
    assert cause in capsys.readouterr().err
    assert not os.path.exists("out.npy")


@pytest.mark.parametrize("kinds", ["poisson,rician", "warm", ""])
def test_impossible_kinds_of_noise(kinds, capsys):
    with pytest.raises(SystemExit):
        denoise("in.npy", "out.npy", "--noise", kinds)
    assert "any of bayer, hot" in capsys.readouterr().err


@pytest.mark.parametrize("parts", [1, 2])
def test_the_volumes_of_one_scene_go_together(parts, capsys, monkeypatch):
    monkeypatch.setattr(samples, "SERIES_VALUES", 1)
    monkeypatch.setattr(samples, "SERIES_VOLUMES", 8 // parts)
    x = photo(8, 40, 40) * torch.linspace(0.5, 1, 8).view(8, 1, 1, 1)
    save_nifti("in.nii", z := noisy(x, 0.05))
    assert denoise("in.nii", "out.nii") == 0
    assert "--axes XYZR keeps them apart" in capsys.readouterr().err
    assert denoise("in.nii", "apart.nii", "--axes", "XYZR") == 0
    assert gain(load_nifti("out.nii"), load_nifti("apart.nii"), x) > 1.5
    torch.testing.assert_close(load_nifti("apart.nii").mT.mean(), BM4D()(z[:, None]).mean())
    alone = BM4D()(z.permute(0, 3, 2, 1)[:, None])[:, 0]  # with its axes as the file has them
    assert_alike(load_nifti("apart.nii").permute(0, 3, 2, 1), alone)


def test_volumes_of_different_scenes_stay_apart(capsys):
    x = photo(8, 40, 40)[0]
    save_nifti("in.nii", noisy(torch.stack([x, x.flip(1), x.flip(2), x.mT]), 0.05))
    assert denoise("in.nii", "out.nii") == 0
    assert "one scene" not in capsys.readouterr().err


@pytest.mark.slow
def test_the_diffusion_case():
    case = np.load(data_folder("cases") / "diffusion_mri.npz")
    save_nifti("dwi.nii", case["noisy"].astype("f4"))
    assert denoise("dwi.nii", "out.nii", "--noise", "rician") == 0
    assert score(load_nifti("out.nii"), torch.tensor(case["clean"]).float()) >= 43
