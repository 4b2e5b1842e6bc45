import os
import pickle
import struct
import subprocess
import sys
import uuid
import zlib
from pathlib import Path

import nibabel
import numpy as np
import png
import pytest
import tifffile
import torch
import zarr
from command import PROFILE, denoise, pixels
from PIL import Image
from support import barcode, data_folder, noisy, photo

from torchbm3d import BM3D, BM4D, io
from torchbm3d.backends.numba.compiler import Kernel
from torchbm3d.cli.background import zero_background
from torchbm3d.evaluation.protocol import add_impulses
from torchbm3d.noise import Rician

pytestmark = pytest.mark.usefixtures("new_folder")


def read_png(path):
    _, _, rows, info = png.Reader(str(path)).read()
    return np.array(list(rows)), info


@pytest.mark.parametrize(
    ("bits", "planes"), [(1, 1), (2, 1), (4, 1), (8, 2), (16, 1), (16, 3), (16, 4)]
)
def test_png_keeps_depth_and_alpha(bits, planes):
    values = np.random.default_rng(0).integers(1 << bits, size=(20, 21 * planes))
    with open("in.png", "wb") as file:
        png.Writer(
            21, 20, greyscale=planes < 3, alpha=planes % 2 == 0, bitdepth=bits, interlace=True
        ).write(file, values.tolist())
    assert denoise("in.png", "same.png", "--sigma", 0) == 0
    assert denoise("in.png", "out.png", "--sigma", 150, "--sigma-units", "8bit") == 0
    np.testing.assert_array_equal(read_png("same.png")[0], values)
    result, info = read_png("out.png")
    assert (info["bitdepth"], info["planes"]) == (bits, planes)
    assert (result != values).any()
    if planes % 2 == 0:
        np.testing.assert_array_equal(
            result[:, planes - 1 :: planes], values[:, planes - 1 :: planes]
        )


def test_a_palette_becomes_rgb_and_keeps_its_transparency(capsys):
    picture = Image.fromarray(pixels(20, 20, colour=True)).quantize(16)
    picture.save("in.png", transparency=3)
    assert denoise("in.png", "out.png", "--sigma", 0) == 0
    np.testing.assert_array_equal(Image.open("out.png"), Image.open("in.png").convert("RGBA"))
    assert "palette" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["out.jpg", "out.png", "out.tif"])
def test_jpeg_comes_out_upright_with_its_profile(name):
    exif = Image.Exif()
    exif[274] = 6
    stored = (photo(24, 40, colour=True) * 255).byte().permute(1, 2, 0).numpy()
    Image.fromarray(stored).save("in.jpg", exif=exif, icc_profile=PROFILE, quality=98)
    assert denoise("in.jpg", name, "--sigma", 0) == 0
    result = Image.open(name)
    assert np.abs(np.asarray(result, float) - np.rot90(stored, -1)).mean() < 3
    assert result.getexif().get(274, 1) == 1
    assert result.info["icc_profile"] == PROFILE


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u2", {"byteorder": ">"}),
        ("i2", {"compression": "lzw"}),
        ("f4", {"compression": "zlib"}),
        ("u2", {"planarconfig": "separate"}),
    ],
)
def test_tiff_encodings(dtype, options):
    values = np.moveaxis(pixels(20, 22, dtype=dtype, colour=True), -1, 0)
    order = (0, 1, 2) if "planarconfig" in options else (1, 2, 0)
    tifffile.imwrite(
        "in.tif", values.transpose(order), photometric="rgb", resolution=(300, 150), **options
    )
    assert denoise("in.tif", "out.tif", "--sigma", 25, "--sigma-units", "8bit") == 0
    expected = BM3D(25, sigma_units="8bit")(torch.tensor(values)).numpy()
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        np.testing.assert_array_equal(after.asarray(), expected.transpose(order), strict=True)
        assert after.byteorder == before.byteorder
        for name in ("compression", "planarconfig", "resolution"):
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name)


@pytest.mark.parametrize(
    ("kind", "metadata"),
    [
        ("imagej", {"spacing": 2.5, "unit": "um"}),
        ("ome", {"PhysicalSizeZ": 2.5, "Channel": {"Name": ["a", "b"]}}),
    ],
)
def test_stacks_are_read_by_their_axes(kind, metadata):
    volume = pixels(6, 12, 14)
    tifffile.imwrite(
        "in.tif",
        np.stack([volume, 255 - volume], 1),
        metadata={"axes": "ZCYX", **metadata},
        **{kind: True},
    )
    assert denoise("in.tif", "out.tif", "--sigma", 25) == 0
    assert denoise("in.tif", "slices.tif", "--sigma", 25, "--method", "bm3d") == 0
    with tifffile.TiffFile("out.tif") as file:
        assert file.series[0].axes == "ZCYX"
        assert (
            file.imagej_metadata["spacing"] == 2.5
            if kind == "imagej"
            else 'PhysicalSizeZ="2.5"' in file.ome_metadata
        )
        np.testing.assert_array_equal(file.asarray()[:, 0], BM4D(25)(torch.tensor(volume)))
    np.testing.assert_array_equal(
        tifffile.imread("slices.tif")[2, 0], BM3D(25)(torch.tensor(volume[2]))
    )


@pytest.mark.slow
def test_nifti_keeps_its_affine_type_and_scaling(capsys):
    stored, affine = np.stack([pixels(6, 12, 14, dtype="i2")] * 2, -1), np.diag([2.0, -3, 4, 1])
    image = nibabel.Nifti1Image(stored, affine)
    image.header.set_slope_inter(0.5, 10)
    image.to_filename("in.nii")
    assert denoise("in.nii", "OUT.NII.GZ", "--sigma", 0) == 0
    result = io.read(Path("OUT.NII.GZ"))
    np.testing.assert_array_equal(result.pixels, stored * 0.5 + 10)
    assert denoise("in.nii", "out.nii.gz", "--sigma", 1600) == 0
    result = nibabel.load("out.nii.gz")
    np.testing.assert_array_equal(result.affine, affine)
    assert (result.get_data_dtype(), result.dataobj.slope) == ("i2", 0.5)
    assert (
        np.abs(
            result.dataobj.get_unscaled()[..., 1] - BM4D(3200)(torch.tensor(stored[..., 1])).numpy()
        ).mean()
        < 3
    )
    assert denoise("in.nii", "out.tif", "--sigma", 0) == 0
    assert "drops: affine, voxel size" in capsys.readouterr().err


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_goes_through_blocks(version, capsys):
    volume = pixels(10, 24, 24, dtype="f4")
    zarr.create_array(
        "in.zarr", data=volume, chunks=(5, 8, 24), attributes={"spacing": 2}, zarr_format=version
    )
    for _ in range(2):
        assert denoise("in.zarr", "out.zarr", "--force") == 0
    result = zarr.open("out.zarr")
    np.testing.assert_allclose(result[:], BM4D()(torch.tensor(volume)), atol=1e-6)
    assert (result.chunks, dict(result.attrs)) == ((5, 8, 24), {"spacing": 2})
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(0.1, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["gaussian", "poisson", "rician", "impulse", "speckle", "correlated"]
)
def test_noise_models(model, capsys):
    x = photo(64, 64)[0] * 0.6 + 0.3
    z = {"poisson": torch.poisson(30 * x) / 30, "impulse": add_impulses(x, 0.1, 0)}.get(
        model, noisy(x)
    )
    np.save("in.npy", z)
    np.save("kernel.npy", np.ones((1, 1)))
    flags = (
        ["--correlation", "kernel.npy", "--sigma", 0.1]
        if model == "correlated"
        else ["--noise", model]
    )
    assert denoise("in.npy", "out.npy", *flags) == 0
    assert (np.load("out.npy") - x.numpy()).std() < (z - x).std() / 2
    assert ("estimated" in capsys.readouterr().out) == (model != "correlated")


def test_a_noisy_jpeg_with_nothing_to_tune(capsys):
    x = photo(128, 128, colour=True).permute(1, 2, 0) * 255
    Image.fromarray(noisy(x, 14).clamp(0, 255).byte().numpy()).save("in.jpg", quality=85)
    errors = []
    for strength in (0, 0.5, 1):
        assert denoise("in.jpg", "out.png", "--strength", strength, "--force") == 0
        errors.append((np.array(Image.open("out.png")) - x.numpy()).std())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.6 * errors[0]
    assert capsys.readouterr().out.count("in.jpg: estimated ") == 3


@pytest.mark.parametrize("axes", ["YXS", "CYX"])
def test_a_sigma_for_each_channel(axes, capsys):
    z = noisy(photo(24, 24, colour=True)).movedim(0, axes.find("S") if "S" in axes else 0)
    np.save("in.npy", z)
    for sigma in (["0,0.1,0"], [0, 0.1, 0]):
        assert denoise("in.npy", "out.npy", "--force", "--axes", axes, "--sigma", *sigma) == 0
        changed = (np.load("out.npy") != z.numpy()).any((axes.find("Y"), axes.find("X")))
        assert changed.tolist() == [False, True, False]
    assert denoise("--sigma", "1,2", "in.npy", "two.npy", "--axes", axes) == 1
    assert "2 values, and the file 3 channel" in capsys.readouterr().err


def test_many_bands_go_by_their_principal_components():
    z = noisy(photo(24, 24, colour=True).repeat(4, 1, 1))
    np.save("in.npy", z)
    assert denoise("in.npy", "out.npy", "--axes", "CYX", "--sigma", 0.1) == 0
    np.testing.assert_allclose(np.load("out.npy"), BM3D(0.1, color="pca")(z), atol=1e-6)


def test_a_folder_goes_on_after_broken_files(tmp_path, capsys):
    folder = tmp_path / "my scans" / "größe 画像"
    folder.mkdir(parents=True)
    Image.fromarray(pixels(20, 20)).save(folder / "z.PNG")
    Image.fromarray(pixels(20, 20)).save(folder / "really a png.tif", "PNG")
    (folder / "cut.png").write_bytes((folder / "z.PNG").read_bytes()[:200])
    (folder / "empty.jpg").touch()
    (folder / "pickle.npy").write_bytes(pickle.dumps([1]))
    np.save(folder / "objects.npy", np.array([[{}]]))
    (folder / "scan.czi").touch()
    (folder / "really hdf5.tif").write_bytes(b"\x89HDF")
    assert denoise(folder.parent, "out", "--sigma", 25) == 1
    lines = [line for line in capsys.readouterr().err.splitlines() if "compiling" not in line]
    causes = [
        "1 file(s) of Zeiss CZI, which the command does not read; czifile opens it",
        "cut.png: it is damaged, cut short",
        "it is empty",
        "never loaded",
        "it is none of BMP",
        "h5py opens it",
    ]
    assert all(cause in line for cause, line in zip(causes, lines, strict=True))
    assert sorted(p.name for p in (tmp_path / "out" / folder.name).iterdir()) == [
        "really a png.tif",
        "z.PNG",
    ]


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}], ids=str
)
def test_a_cut_stack_is_refused(tmp_path, options):
    tifffile.imwrite("in.tif", pixels(6, 32, 32), **options)
    (tmp_path / "in.tif").write_bytes((tmp_path / "in.tif").read_bytes()[:4000])
    assert denoise("in.tif", "out.tif", "--sigma", 0) == 1


def test_nothing_is_overwritten_or_left_behind(tmp_path, monkeypatch, capsys):
    np.save("in.npy", pixels(20, 20, dtype="f4"))
    (tmp_path / "out.npy").write_text("precious")
    assert denoise("in.npy", "out.npy", "--sigma", 0) == 1
    assert denoise("in.npy", "out.png", "--sigma", 0) == 1
    error = capsys.readouterr().err
    assert "--force" in error
    assert "PNG cannot hold float32" in error

    def fail(file, *_, **__):
        file.write(b"half")
        raise OSError(28, "no space left")

    with monkeypatch.context() as patch:
        patch.setattr(np, "save", fail)
        assert denoise("in.npy", "out.npy", "--sigma", 0, "--force") == 1
    assert (tmp_path / "out.npy").read_text() == "precious"
    assert sorted(p.name for p in tmp_path.iterdir()) == ["in.npy", "out.npy"]
    assert denoise("in.npy", "out.npy", "--sigma", 0, "--force") == 0


def test_a_huge_header_is_refused(tmp_path, capsys):
    header = b"IHDR" + struct.pack(">IIBBBBB", 900_000, 900_000, 8, 0, 0, 0, 0)
    (tmp_path / "huge.png").write_bytes(
        png.signature + struct.pack(">I", 13) + header + struct.pack(">I", zlib.crc32(header))
    )
    assert denoise("huge.png", "out.png") == 1
    assert "above the limit of 64 GiB" in capsys.readouterr().err
    np.save("a.npy", pixels(40, 40))
    assert denoise("a.npy", "out.png", "--max-gib", 1e-6) == 1
    for ending in ("jpg", "tif", "nii", "zarr", "bmp", "webp", "hdr", "mgz", "mrc", "fits"):
        name = f"a.{ending}"
        assert denoise("a.npy", name, "--sigma", 0) == 0
        capsys.readouterr()
        assert denoise(name, "out.png", "--max-gib", 1e-6) == 1
        assert "--max-gib" in capsys.readouterr().err


def test_help_does_not_import_torch():
    code = "import sys; sys.modules['torch'] = None; import torchbm3d.cli as c; c.main()"
    assert "units" in subprocess.check_output(
        [sys.executable, "-c", code, "denoise", "--help"], text=True
    )


@pytest.fixture
def no_filter(monkeypatch):
    monkeypatch.setattr("torchbm3d.pipeline.filtering.denoise", lambda pipeline, x, *_: x)


def test_the_sample_files(tmp_path, no_filter):
    samples = data_folder("formats")
    assert denoise(samples, "out", "--sigma", 0) == 0
    for path in (tmp_path / "out").glob("*/*"):
        old, new = (io.load([p]).images for p in (samples / path.parent.name / path.name, path))
        for before, after in zip(old, new, strict=True):
            assert after.axes == before.axes
            assert before.extras.keys() - after.extras.keys() <= {
                "bKGD chunk",
                "the tags of its later pages",
            }
            if path.suffix != ".jpg":
                np.testing.assert_array_equal(after.pixels, before.pixels, strict=True)


@pytest.mark.slow
def test_files_from_the_field(tmp_path, capsys, no_filter):
    samples = data_folder("field")
    assert denoise(samples, "out", "--sigma", 0) == 0
    assert "drops" not in capsys.readouterr().err
    for path in (tmp_path / "out").rglob("*.tif*"):
        old = samples / path.relative_to(tmp_path / "out")
        if not any(name in old.name for name in ("cogeo", "rdf", "Zeiss", "matlab")):  # coded again
            assert path.read_bytes() == old.read_bytes()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("out.png", "PNG cannot hold axes"),
        ("out.dcm", "only written from DICOM"),
        ("out.mrc", "MRC cannot hold int32"),
        ("in.npy/out.tif", "Not a directory"),
        ("pair.hdr", "pair.img exists"),
    ],
)
def test_the_output_is_settled_before_any_denoising(name, cause, monkeypatch, capsys):
    np.save("in.npy", pixels(6, 12, 12, dtype="i4"))
    Path("pair.img").touch()
    monkeypatch.setattr(BM4D, "forward", lambda *_, **__: pytest.fail("it began to denoise"))
    assert denoise("in.npy", name) == 1
    assert cause in capsys.readouterr().err
    assert sorted(os.listdir()) == ["in.npy", "pair.img"]


@pytest.mark.parametrize("name", ["in.npy", "in.nii", "in.tif", "in.fits", "in.mrc", "in.zarr"])
@pytest.mark.parametrize("noise", ["gaussian", "rician"])
def test_nan_is_masked(name, noise, capsys):
    z = pixels(40, 44, dtype="f4")
    z[5:20, 8:30], z[30, 30] = np.nan, np.inf
    np.save("given.npy", z)
    assert denoise("given.npy", name, "--sigma", 0) == 0
    assert denoise(name, "out.npy", "--sigma", 0.1, "--noise", noise) == 0
    z, model = np.asarray(io.read(Path(name)).pixels, "f4"), BM3D(0.1)
    model = Rician(model) if noise == "rician" else model
    expected = model(torch.tensor(z), mask=np.isfinite(z))
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-6)
    assert "left as they were" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_background_of_zeros_stays(dtype):
    inside = np.square(np.indices((24, 30, 30)).T - (11.5, 14.5, 14.5)).sum(-1).T < 14**2
    inside[12, 15, 15] = inside[10, 8:10, 12] = False
    z = noisy(torch.full(inside.shape, 100.0), 15).numpy() * inside
    nibabel.Nifti1Image(z.astype(dtype), np.eye(4)).to_filename("in.nii")
    assert denoise("in.nii", "out.nii") == 0
    y = nibabel.load("out.nii").get_fdata()
    assert not y[~inside].any()
    assert np.abs(y[inside] - 100).mean() < 2


@pytest.mark.parametrize("photons", [0.005, 0.1, 0.5, 2])
def test_counted_zeros_are_no_background(photons):
    counts = np.random.default_rng(0).poisson(photons, (1, 1, 80, 120))
    assert not zero_background(counts).any()
    counts[..., :40] = 0  # as a registered frame is padded
    found = zero_background(counts)
    assert found[..., :40].all() or photons < 0.5
    assert found[..., 50:].mean() < 0.02


def test_numbered_slices_as_one_volume(capsys):
    volume = pixels(11, 12, 14)
    os.mkdir("slices")
    for i, plane in enumerate(volume):
        tifffile.imwrite(f"slices/run2_{i}.tif", plane, description=f"slice {i}", metadata=None)
    assert denoise("slices", "out.tif") == 1
    assert "--stack" in capsys.readouterr().err
    assert not os.path.exists("out.tif")
    expected = BM4D(25)(torch.tensor(volume))
    for target in ("out.tif", "folder"):
        assert denoise("slices", target, "--stack", "--sigma", 25) == 0
    assert "drops: the later slices' own metadata" in capsys.readouterr().err
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected)
    with tifffile.TiffFile("folder/run2_10.tif") as file:
        np.testing.assert_array_equal(file.asarray(), expected[10])
        assert file.pages[0].description == "slice 10"
    os.remove("slices/run2_4.tif")
    assert denoise("slices", "gap.npy", "--stack", "--sigma", 0) == 0
    assert "jump after run2_3.tif" in capsys.readouterr().err
    for name, plane, cause in [
        ("run2_4.tif", volume[0, :5], "one size"),
        ("run3_5.tif", volume[0], "each channel or position"),
        ("dark.tif", volume[0], "dark.tif"),
    ]:
        tifffile.imwrite(f"slices/{name}", plane)
        assert denoise("slices", "bad.tif", "--stack") == 1
        assert cause in capsys.readouterr().err


def test_messages_name_flags(capsys):
    np.save("in.npy", np.array([[-1.0, 2.0]]))
    assert denoise("in.npy", "out.npy", "--noise", "poisson") == 1
    assert denoise("in.npy", "out.npy", "--noise", "speckle") == 1
    first, second = capsys.readouterr().err.splitlines()
    assert first.endswith("give --gain and --read-sigma")
    assert "--noise speckle" in second
    assert "mask=" not in second


def test_compiling_is_said_once(monkeypatch, capsys):
    def compiles(_):
        for value in (uuid.uuid4().int % 2**30, uuid.uuid4().int % 2**30):
            Kernel(_nothing, value=value).pack((0,))
        return 0

    monkeypatch.setattr("torchbm3d.cli.denoise.run", compiles)
    assert denoise("in.npy", "out.npy") == 0
    assert capsys.readouterr().err.count("compiling") == 1


def _nothing(c, queue, before, number):
    pass


def test_a_doubt_is_one_line_and_repeats_settle_it(capsys):
    x = barcode(96, 96)[0]
    shots = (x + torch.tensor([0.02, 0.06]).view(2, 1, 1) * torch.randn(3, 2, 96, 96)).numpy()
    np.save("one.npy", shots[0, 0])
    assert denoise("one.npy", "out.npy") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("one.npy: fine detail could be content or noise")
    assert line.endswith("give --sigma, or give two or more shots of the scene with --repeats")

    tifffile.imwrite("shots.tif", shots, imagej=True, metadata={"axes": "TCYX"})
    assert denoise("shots.tif", "out.tif", "--repeats") == 0
    assert not capsys.readouterr().err
    for channel, sigma in enumerate((0.02, 0.06)):
        told = BM3D(sigma)(torch.tensor(shots[:, channel, None]))[:, 0].numpy()
        assert (tifffile.imread("out.tif")[:, channel] - told).std() < 0.05 * sigma


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("one.npy", ["--repeats"], "two or more shots"),
        ("two.npy", ["--repeats"], "different scenes, or one that has moved; align them"),
        ("two.npy", ["--repeats", "--sigma", "3"], "neither --sigma nor --noise"),
        ("two.npy", ["--repeats", "--method", "bm4d"], "bm4d would join"),
        ("one.npy", ["--removed", "one.npy", "--force"], "a file of its own"),
        ("one.npy", ["--removed", "two.npy"], "--force"),
        ("one.npy", ["--removed", "removed.txt"], "must end in"),
        (".", ["--removed", "removed.png"], "one image or stack"),
    ],
)
def test_repeats_and_removed_refuse_with_the_cause(name, flags, cause, capsys):
    np.save("one.npy", pixels(96, 96))
    np.save("two.npy", np.stack([pixels(96, 96), pixels(96, 96)[::-1]]))
    assert denoise(name, "out" if name == "." else "out.npy", *flags) != 0
    assert cause in capsys.readouterr().err
    assert sorted(os.listdir()) == ["one.npy", "two.npy"]


def test_removed_is_the_difference_or_a_picture_of_it(capsys):
    z = np.dstack([pixels(40, 50, colour=True), np.full((40, 50), 200, "u1")])
    Image.fromarray(z).save("in.png")
    for name in ("removed.tif", "removed.png"):
        assert denoise("in.png", "out.png", "--sigma", 25, "--removed", name, "--force") == 0
    removed = (z.astype(int) - np.array(Image.open("out.png")))[..., :3]
    np.testing.assert_array_equal(tifffile.imread("removed.tif"), removed)
    reach = float(capsys.readouterr().out.split("±")[1])
    shown = (np.array(Image.open("removed.png")) - 128.0) / 127 * reach
    np.testing.assert_allclose(shown, removed.clip(-reach, reach), atol=0.7)


def test_removed_of_a_volume_and_of_blocks(capsys):
    z, affine = pixels(6, 24, 30, dtype="f4"), np.diag([2.0, 3, 4, 1])
    z[3, 3, 3] = np.nan
    nibabel.save(nibabel.Nifti1Image(z.T, affine), "in.nii")
    zarr.save_array("in.zarr", z)
    for source, name in (("in.nii", "r.nii"), ("in.nii", "r.png"), ("in.zarr", "r.zarr")):
        assert (
            denoise(source, "out" + source[2:], "--sigma", 0.1, "--removed", name, "--force") == 0
        )
    removed = np.nan_to_num(z - nibabel.load("out.nii").get_fdata("unchanged", "f4").T)
    np.testing.assert_array_equal(nibabel.load("r.nii").affine, affine)
    np.testing.assert_allclose(nibabel.load("r.nii").get_fdata().T, removed, atol=1e-6)
    assert io.read(Path("r.zarr")).pixels[:].std() == pytest.approx(removed.std(), rel=0.02)
    assert "r.png: it shows Z = 3, the middle of 6" in capsys.readouterr().out
    assert np.corrcoef(np.array(Image.open("r.png")).ravel(), removed[3].ravel())[0, 1] > 0.99
