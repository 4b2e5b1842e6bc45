"""JPEG's and PNG's metadata, and the formats of one field each."""

import bz2
import gzip
import itertools
import os
import re
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import png
import pytest
import tifffile
import torch
from astropy.io import fits
from command import PROFILE, denoise, pixels
from PIL import Image, ImageOps
from support import photo

from torchbm3d import BM3D, BM4D, __version__
from torchbm3d.noise import Bayer

pytestmark = pytest.mark.usefixtures("new_folder")
SMOOTH = (photo(24, 40, colour=True) * 255).byte().permute(1, 2, 0).numpy()


@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
def test_jpeg_keeps_every_segment(mode, capsys):
    picture = Image.fromarray(SMOOTH).convert(mode)
    unknown = b"\xff\xed\0\x12Photoshop 3.0\0ab" + b"\xff\xe9\0\x06mine"
    picture.save("in.jpg", comment="hello", extra=unknown, progressive=True, quality=98)
    assert denoise("in.jpg", "out.jpg", "--sigma", 0) == 0
    before, after = Image.open("in.jpg"), Image.open("out.jpg")
    assert sorted(after.applist) == sorted(before.applist)
    assert np.abs(np.asarray(after, float) - before).mean() < 3
    assert "drops" not in capsys.readouterr().err
    assert denoise("in.jpg", "out.tif", "--sigma", 0) == 0
    assert "IPTC data, APP9 segment, comment" in capsys.readouterr().err


def test_a_second_picture_is_named(capsys):
    Image.fromarray(SMOOTH).save("in.mpo", save_all=True, append_images=[Image.fromarray(SMOOTH)])
    assert denoise("in.mpo", "out.jpg", "--sigma", 0) == 0
    assert "second picture is dropped" in capsys.readouterr().err
    assert Image.open("out.jpg").format == "JPEG"


def test_png_keeps_every_chunk():
    Image.fromarray(SMOOTH).save("plain.png")
    header, *rest = png.Reader("plain.png").chunks()
    own = [(b"tIME", bytes(7)), (b"miNe", b"data"), (b"oFFs", bytes(9))]
    with open("in.png", "wb") as file:
        png.write_chunks(file, [header, *own, *rest])
    assert denoise("in.png", "out.png", "--sigma", 5) == 0
    assert list(png.Reader("out.png").chunks())[1:4] == own


@pytest.mark.parametrize("source", ["in.png", "in.webp"])
@pytest.mark.parametrize("target", ["out.jpg", "out.png", "out.webp", "out.bmp", "out.tif"])
def test_a_turned_picture_looks_the_same(source, target):
    exif = Image.Exif()
    exif[274], exif[315] = 6, "nobody"
    Image.fromarray(SMOOTH).save(source, exif=exif, icc_profile=PROFILE, lossless=True)
    assert denoise(source, target, "--sigma", 0) == 0
    with open(target, "rb") as file:
        result = ImageOps.exif_transpose(Image.open(file))
    assert np.abs(np.asarray(result, float) - np.rot90(SMOOTH, -1)).mean() < 3
    if target not in ("out.bmp", "out.tif"):
        assert (result.getexif()[315], result.info["icc_profile"]) == ("nobody", PROFILE)


@pytest.mark.parametrize(("name", "mode"), [("a.bmp", "L"), ("a.bmp", "RGB"), ("a.webp", "RGBA")])
def test_bmp_and_webp(name, mode):
    z = np.dstack([pixels(20, 22, colour=True), pixels(20, 22)])[..., : len(mode)]
    Image.fromarray(z.squeeze()).save(name, lossless=True, exact=True)
    assert denoise(name, name, "--sigma", 25, "--force") == 0
    z[..., :3] = BM3D(25)(torch.tensor(z[..., :3]).permute(2, 0, 1)).permute(1, 2, 0)
    np.testing.assert_array_equal(Image.open(name), z.squeeze())


@pytest.mark.parametrize(
    ("kind", "source", "target"),
    [
        (nibabel.Nifti1Pair, "in.hdr", "out.hdr"),
        (nibabel.Nifti2Pair, "in.img", "out.nii.gz"),
        (nibabel.Spm2AnalyzeImage, "in.hdr", "out.img"),
        (nibabel.Spm2AnalyzeImage, "in.hdr", "out.nii"),
        (nibabel.MGHImage, "in.mgz", "out.mgz"),
        (nibabel.MGHImage, "in.mgh", "out.nii"),
        (nibabel.Nifti1Image, "in.nii", "out.mgz"),
    ],
)
def test_the_formats_of_brain_imaging(kind, source, target):
    z, affine = (
        pixels(6, 12, 14),
        np.array([[0, 2, 0, 5], [-3, 0, 0, 6], [0, 0, 4, 7], [0, 0, 0, 1.0]]),
    )
    kind(z, affine).to_filename(source)
    assert denoise(source, target, "--sigma", 25) == 0
    result = nibabel.load(target)
    np.testing.assert_allclose(result.affine, affine)
    np.testing.assert_array_equal(result.dataobj, BM4D(25)(torch.tensor(z)))


def test_what_follows_or_precedes_the_voxels_is_kept():
    image = nibabel.Nifti1Pair(pixels(6, 12, 14), np.eye(4))
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, b"a comment"))
    os.mkdir("in")
    image.to_filename("in/a.hdr")
    tagged = nibabel.MGHImage(pixels(6, 12, 14), np.eye(4)).to_bytes() + b"recon-all -s bert"
    Path("in/b.mgz").write_bytes(gzip.compress(tagged))
    assert denoise("in", "out", "--sigma", 0) == 0
    assert sorted(os.listdir("out")) == ["a.hdr", "a.img", "b.mgz"]
    assert nibabel.load("out/a.hdr").header.extensions[0].content == b"a comment"
    assert gzip.decompress(Path("out/b.mgz").read_bytes()) == tagged


@pytest.mark.parametrize("stack", [False, True])
def test_mrc(stack):
    z = pixels(6, 12, 14, dtype="f4")
    with mrcfile.new("in.mrc", z) as file:
        file.voxel_size, file.header.ispg = 1.5, int(not stack)
        file.set_extended_header(np.arange(8, dtype="u1").view("V1"))
    assert denoise("in.mrc", "out.mrc.gz", "--sigma", 0.1) == 0
    wanted = BM3D(0.1)(torch.tensor(z)[:, None])[:, 0] if stack else BM4D(0.1)(torch.tensor(z))
    with mrcfile.open("out.mrc.gz") as file:
        np.testing.assert_array_equal(file.data, wanted)
        assert (file.voxel_size.x, file.extended_header.tobytes()) == (1.5, bytes(range(8)))
        assert file.header.dmax == wanted.max().item()
    assert denoise("in.mrc", "out.ome.tif", "--sigma", 0) == 0
    assert b'PhysicalSizeX="0.15" PhysicalSizeXUnit="nm"' in Path("out.ome.tif").read_bytes()


def test_the_unsigned_bytes_of_imod():
    z = pixels(20, 20)
    mrcfile.write("in.mrc", z.view("i1"))
    with open("in.mrc", "r+b") as file:
        file.seek(152)
        file.write(np.array([1146047817, 0], "i4").tobytes())
    assert denoise("in.mrc", "out.mrc", "--sigma", 25) == 0
    np.testing.assert_array_equal(mrcfile.read("out.mrc").view("u1"), BM3D(25)(torch.tensor(z)))


def test_fits_with_scaling_blanks_and_extensions(capsys):
    stored = pixels(20, 22).astype("i2")
    stored[3:6, 4] = -99
    science = fits.ImageHDU(stored, name="SCI")
    science.header.update(BSCALE=0.5, BZERO=100, BLANK=-99, OBJECT="M51")
    unsigned = fits.ImageHDU(pixels(20, 22, dtype="u2") >> 8, name="SCI", ver=2)
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1, 2])])
    errors = fits.ImageHDU(pixels(20, 22), name="ERR")
    fits.HDUList([fits.PrimaryHDU(), science, errors, unsigned, table]).writeto(
        "in.fits", checksum=True
    )
    assert denoise("in.fits", "out.fits", "--sigma", 12) == 0
    assert "not denoised: ERR" in capsys.readouterr().err
    with fits.open("out.fits", do_not_scale_image_data=True) as file:
        assert [hdu.verify_checksum() for hdu in file] == [1] * 5
        header = file[1].header
        assert [header[key] for key in ("BSCALE", "BZERO", "BLANK", "OBJECT")] == [
            0.5,
            100,
            -99,
            "M51",
        ]
        assert (
            np.abs(file[1].data - BM3D(24)(torch.tensor(stored), mask=stored != -99).numpy()).mean()
            < 0.1
        )
        np.testing.assert_array_equal(file[2].data, errors.data)
        assert file[4].data["a"].tolist() == [1, 2]
    wanted = BM3D(12)(torch.tensor(pixels(20, 22, dtype="u2") >> 8))
    np.testing.assert_array_equal(fits.getdata("out.fits", 3), wanted)


@pytest.mark.parametrize("dtype", ["f4", "i2", "u2"])
def test_compressed_fits_loses_nothing(dtype):
    fits.CompImageHDU(pixels(20, 22, dtype=dtype)).writeto("in.fz")
    assert denoise("in.fz", "out.fz", "--sigma", 25, "--sigma-units", "8bit") == 0
    z = fits.getdata("in.fz").astype(dtype)
    np.testing.assert_array_equal(
        fits.getdata("out.fz"), BM3D(25, sigma_units="8bit")(torch.tensor(z))
    )


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "u4", "i8", "f4", "f8", "scaled"])
def test_fits_is_compressed_if_its_name_says_so(dtype):
    z, name = pixels(20, 22).astype(dtype.replace("scaled", "i2")), "out.fits.fz"
    first, errors = fits.PrimaryHDU(z), fits.ImageHDU(pixels(20, 22, dtype="f4"), name="ERR")
    first.header["OBJECT"], errors.data[3, 3] = "M51", np.nan
    if dtype == "scaled":
        first.header.update(BSCALE=0.5, BZERO=100, BLANK=int(z[0, 0]))
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1, 2])])
    fits.HDUList([first, errors, table]).writeto("in.fits", checksum=True)
    assert denoise("in.fits", name, "--sigma", 0) == 0
    with fits.open("in.fits") as old, fits.open(name) as new:
        assert [isinstance(hdu, fits.CompImageHDU) for hdu in new] == [False, True, True, False]
        assert new[1].header["OBJECT"] == "M51"
        for a, b in zip(old, new[1:], strict=True):
            np.testing.assert_array_equal(b.data, a.data)
    with fits.open(name, disable_image_compression=True) as new:
        assert [hdu.verify_checksum() for hdu in new] == [1] * 4
    assert denoise(name, "plain.fits", "--sigma", 0) == 0
    with fits.open("in.fits") as old, fits.open("plain.fits") as new:
        assert [hdu.verify_checksum() for hdu in new] == [1] * 4
        assert not any(isinstance(hdu, fits.CompImageHDU) for hdu in new)
        for a, b in zip(old, new[1:], strict=True):
            np.testing.assert_array_equal(b.data, a.data)


@pytest.mark.parametrize("ending", ["fits.bz2", "fit.gz", "nii.bz2", "map.bz2"])
def test_whole_files_may_be_compressed(ending):
    np.save("in.npy", z := pixels(6, 12, 14, dtype="f4"))
    names = "in.npy", f"a.{ending}", f"b.{ending}"
    for source, target in itertools.pairwise(names):
        assert denoise(source, target, "--sigma", 0) == 0
    plain = (bz2 if "bz2" in ending else gzip).decompress(Path(names[2]).read_bytes())
    assert z.astype(">f4" if "fit" in ending else "f4").tobytes() in plain


def test_fits_and_mrc_record_the_change():
    fits.writeto("in.fits", pixels(64, 64), fits.Header([("HISTORY", "flat-fielded")]))
    mrcfile.write("in.mrc", pixels(20, 20, dtype="f4"))
    assert denoise("in.fits", "blind.fits") == denoise("in.mrc", "a.fz", "--sigma", 0.1) == 0
    first, *rest = fits.getheader("blind.fits")["HISTORY"]
    assert first == "flat-fielded"
    assert re.search(f"torchbm3d {__version__}; estimated white noise.* sigma 2", " ".join(rest))
    assert "--sigma 0.1" in " ".join(fits.getheader("a.fz", 1)["HISTORY"])
    os.mkdir("slices")
    for i in range(2):
        fits.writeto(f"slices/{i}.fits", pixels(20, 20))
    assert denoise("slices", "out", "--stack", "--sigma", 9) == 0
    assert "--method bm4d" in " ".join(fits.getheader("out/1.fits")["HISTORY"])
    assert denoise("in.mrc", "out.mrc", "--sigma", 0.1) == 0
    with mrcfile.open("in.mrc") as old, mrcfile.open("out.mrc") as new:
        assert new.get_labels()[:-1] == old.get_labels()
        assert f"torchbm3d {__version__}" in new.get_labels()[-1]


def test_a_colour_filter_pattern_is_followed(capsys):
    z = (pixels(64, 64) * np.tile([[1, 0.6], [0.6, 0.3]], (32, 32))).astype("u1")
    os.mkdir("in")
    fits.writeto("in/a.fits", z, fits.Header({"BAYERPAT": "RGGB"}))
    fits.writeto("in/b.fits", z, fits.Header({"BAYERPAT": "INVALID"}))
    fits.writeto("in/c.fits", np.stack([z] * 3), fits.Header({"BAYERPAT": "RGGB"}))
    fits.writeto("in/d.fits", z, fits.Header({"BAYERPAT": "GGRGGB" * 6}))
    tifffile.imwrite("in/e.tif", z, extratags=[(33422, "B", 4, (0, 1, 1, 2))])
    assert denoise("in", "out", "--sigma", 25) == 1
    lines = [line for line in capsys.readouterr().err.splitlines() if "filter pattern" in line]
    assert [re.search(r"(\w)\.(fits|tif)", line)[1] for line in lines] == ["a", "d", "e"]
    assert "demosaic" in lines[1]
    for result in (fits.getdata("out/a.fits"), tifffile.imread("out/e.tif")):
        np.testing.assert_array_equal(result, Bayer(BM3D(25))(torch.tensor(z)))
    np.testing.assert_array_equal(fits.getdata("out/b.fits"), BM3D(25)(torch.tensor(z)))


def test_repeated_shots_of_a_mosaic():
    clean = photo(96, 96)[0].numpy() * np.tile([[1, 0.6], [0.6, 0.3]], (48, 48))
    shots = clean + 0.05 * np.random.RandomState(0).randn(2, 96, 96)
    fits.writeto("in.fits", shots.astype("f4"), fits.Header({"BAYERPAT": "VALID"}))
    assert denoise("in.fits", "out.fits", "--repeats") == 0
    assert (fits.getdata("out.fits") - clean).std() < 0.03


def test_other_formats_have_windows_too():
    z = np.array([[0, 1024, 2048, 4095]] * 4, "u2")
    tifffile.imwrite("a.tif", z, imagej=True, metadata={"min": 0, "max": 4095})
    tifffile.imwrite("b.ome.tif", z, metadata={"SignificantBits": 12})
    file = nibabel.Nifti1Image(z.T, np.eye(4))
    file.header["cal_max"] = 4095
    file.to_filename("c.nii")
    for name in ("a.tif", "b.ome.tif", "c.nii"):
        assert denoise(name, "out.bmp", "--sigma", 0, "--force") == 0
        assert np.array(Image.open("out.bmp"))[0].tolist() == [0, 64, 128, 255]


def test_no_private_folder_passes_its_rights_on(monkeypatch):
    """On Windows, a folder made with mode 0o700 does, to files that are moved out of it too."""
    modes, mkdir = set(), os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.add(mode), mkdir(path, mode)))
    np.save("in.npy", pixels(8, 8))
    assert denoise("in.npy", "out.npy", "--sigma", 0) == 0
    assert (modes, sorted(os.listdir())) == ({0o777}, ["in.npy", "out.npy"])


@pytest.mark.parametrize(
    ("kind", "volume"), [("", True), ("TIME", True), ("STOKES", False), ("FREQ", False)]
)
def test_a_fits_cube_by_its_third_axis(kind, volume):
    z = pixels(4, 16, 16)
    fits.writeto("in.fits", z, fits.Header({"CTYPE3": kind}))
    assert denoise("in.fits", "out.fits.gz", "--sigma", 25) == 0
    wanted = BM4D(25)(torch.tensor(z)) if volume else BM3D(25)(torch.tensor(z)[:, None])[:, 0]
    np.testing.assert_array_equal(fits.getdata("out.fits.gz"), wanted)


@pytest.mark.parametrize(
    "ending", ["jpg", "bmp", "webp", "nii.gz", "mgz", "mrc", "fits", "tif", "npy"]
)
def test_a_cut_file_gets_one_plain_line(ending, capfd):
    np.save("given.npy", pixels(64, 64))
    path = Path(f"in.{ending}")
    assert denoise("given.npy", path, "--sigma", 0) == 0
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    capfd.readouterr()
    assert denoise(path, "out.npy", "--sigma", 0) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "cut short" in line or "shorter" in line
