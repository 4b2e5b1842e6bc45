import os
import uuid
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from command import denoise, pixels
from PIL import Image, ImageOps, TiffImagePlugin

from torchbm3d import BM3D, BM4D

pytestmark = pytest.mark.usefixtures("new_folder")


def expected(values, sigma=25, **options):
    model = BM3D(sigma) if values.ndim == 2 else BM4D(sigma)
    return model(torch.tensor(values), **options).numpy()


def tags(path):
    with tifffile.TiffFile(path) as file:
        return [
            {
                tag.code: str(tag.value)
                for tag in page.aspage().tags
                if tag.code not in (273, 279, 324, 325)
            }
            for page in file.pages
        ]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 7},
        {"compression": "zlib", "tile": (16, 16), "bigtiff": True, "byteorder": ">"},
        {"compression": "packbits"},
    ],
    ids=str,
)
def test_every_tag_of_every_page_is_kept(options):
    volume = pixels(5, 20, 22)
    whole = {name: options.pop(name) for name in ("bigtiff", "byteorder") if name in options}
    with tifffile.TiffWriter("in.tif", **whole) as file:
        for i, plane in enumerate(volume):
            private = [
                (65003, "s", 0, "µm".encode("latin1"), False),
                (33550, "d", 3, (i, 2, 0), False),
            ]
            file.write(
                plane,
                description=f"t={i}",
                datetime=True,
                extratags=private,
                metadata=None,
                **options,
            )
    assert denoise("in.tif", "out.tif", "--sigma", 25) == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected(volume))
    assert tags("out.tif") == tags("in.tif")


def test_exif_is_kept_or_named(capsys):
    exif = TiffImagePlugin.ImageFileDirectory_v2()
    exif[34665], exif[315] = {36867: "2020:01:02 03:04:05"}, "nobody"
    Image.fromarray(pixels(20, 20)).save("in.tif", tiffinfo=exif)
    assert denoise("in.tif", "out.tif", "--sigma", 25) == 0
    assert Image.open("out.tif").getexif().get_ifd(34665)[36867] == "2020:01:02 03:04:05"
    assert not capsys.readouterr().err.count("drops")
    assert denoise("in.tif", "out.png", "--sigma", 25) == 0
    assert "drops: tag Artist, EXIF tags" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dtype", "text", "value"),
    [("f4", "-9999", -9999), ("f4", "-3.40282e+38", np.finfo("f4").min), ("u1", "128", 128)],
)
def test_declared_no_data(dtype, text, value):
    z, sigma = pixels(30, 30, dtype=dtype), 25 if dtype == "u1" else 0.1
    z[:9, :14] = value
    tifffile.imwrite("in.tif", z, extratags=[(42113, "s", 0, text, True)])
    assert denoise("in.tif", "out.tif", "--sigma", sigma) == 0
    y, wanted = tifffile.imread("out.tif"), expected(z, sigma, mask=z != value)
    np.testing.assert_array_equal(y == value, z == value)
    np.testing.assert_array_equal(y, np.where(wanted == value, z, wanted))


def test_thumbnail_mask_and_pyramid(capsys):
    z, small = pixels(32, 48, colour=True), pixels(5, 7)
    valid = np.arange(48) > np.arange(32)[:, None]
    with tifffile.TiffWriter("in.tif") as file:
        file.write(small, subfiletype=1, metadata=None)
        file.write(z, compression="jpeg", tile=(16, 16), metadata=None)
        file.write(valid, subfiletype=4, photometric="mask", metadata=None)
        file.write(z[::2, ::2], subfiletype=1, metadata=None)
    assert denoise("in.tif", "out.tif", "--sigma", 25) == 0
    z = tifffile.imread("in.tif", key=1)
    y = BM3D(25)(torch.tensor(z).permute(2, 0, 1), mask=valid).permute(1, 2, 0).numpy()
    half = y.reshape(16, 2, 24, 2, 3).mean((1, 3)).round()
    for page, wanted in enumerate([small, y, valid, half]):
        np.testing.assert_array_equal(tifffile.imread("out.tif", key=page), wanted)
    with Image.open("out.tif") as file:  # libtiff reads the patched page too
        file.seek(1)
        np.testing.assert_array_equal(file, y)
    error = capsys.readouterr().err
    assert all(word in error for word in ("thumbnail", "mask", "pyramid", "Deflate"))


def test_a_page_of_half_the_size_is_no_pyramid(capsys):
    pages = [pixels(40, 40), 255 - pixels(20, 20)]
    with tifffile.TiffWriter("in.tif") as file:
        for page in pages:
            file.write(page, metadata=None)
    assert denoise("in.tif", "out.tif", "--sigma", 25) == 0
    for i, page in enumerate(pages):
        np.testing.assert_array_equal(tifffile.imread("out.tif", key=i), expected(page))
    assert denoise("in.tif", "out.npy") == 1
    assert "images that differ" in capsys.readouterr().err


def test_positions_stay_apart():
    wells = [pixels(5, 16, 16), 255 - pixels(5, 16, 16)]
    with tifffile.TiffWriter("in.ome.tif") as file:
        for i, well in enumerate(wells):
            file.write(well, metadata={"axes": "TYX", "Name": f"1.{i}0", "PhysicalSizeX": i + 1})
    tifffile.imwrite("tiles.tif", np.stack(wells, 1), metadata={"axes": "TRYX"})
    for source, target in [("in.ome", "out.ome"), ("tiles", "same"), ("tiles", "new.ome")]:
        assert denoise(f"{source}.tif", f"{target}.tif", "--sigma", 25) == 0
    assert tags("out.ome.tif") == tags("in.ome.tif")
    for i, well in enumerate(wells):
        np.testing.assert_array_equal(tifffile.imread("same.tif")[:, i], expected(well))
        for name in ("out.ome.tif", "new.ome.tif"):
            np.testing.assert_array_equal(tifffile.imread(name, series=i), expected(well))


def write_set(names, volumes):
    """One OME image, with a file for each channel."""
    depth, height, width = volumes[0].shape
    ids = [f"urn:uuid:{uuid.uuid4()}" for _ in names]
    planes = "".join(
        f'<TiffData FirstC="{c}" PlaneCount="{depth}">'
        f'<UUID FileName="{name}">{ids[c]}</UUID></TiffData>'
        for c, name in enumerate(names)
    )
    for name, volume in zip(names, volumes, strict=True):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" '
            f'SizeX="{width}" SizeY="{height}" SizeZ="{depth}" SizeC="{len(names)}" SizeT="1">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(Path("set", name), volume, description=xml, metadata=None, ome=False)


@pytest.mark.parametrize("names", [["a.ome.tif"], ["a.ome.tif", "b.ome.tif"]])
def test_ome_files_that_name_each_other(names):
    os.mkdir("set")
    volumes = [pixels(5, 16, 16), 255 - pixels(5, 16, 16)][: len(names)]
    write_set(names, volumes)
    assert denoise("set", "out", "--sigma", 25) == 0
    assert denoise("set/a.ome.tif", "set/new.ome.tif", "--sigma", 25) == 0
    for name in ("out/a.ome.tif", "set/new.ome.tif"):
        np.testing.assert_array_equal(tifffile.imread(name), np.squeeze([*map(expected, volumes)]))


@pytest.mark.parametrize("slices", ["", "slices=6\n"])
def test_imagej_in_latin_1(slices):
    volume = pixels(6, 12, 14, dtype="u2")
    # Beyond 4 GB, ImageJ writes only the first page.
    tifffile.imwrite("in.tif", volume, imagej=True, resolution=(2, 2), truncate=bool(slices))
    text = f"ImageJ=1.48v\nimages=6\n{slices}unit=µm\nspacing=2.5\n"
    tifffile.tiffcomment("in.tif", text.encode("latin1"))
    for name in ("out.tif", "out.ome.tif", "out.nii"):
        assert denoise("in.tif", name, "--sigma", 6000) == 0
    assert tags("out.tif") == tags("in.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected(volume, 6000))
    with tifffile.TiffFile("out.ome.tif") as file:
        assert file.series[0].axes == "ZYX"
        assert 'PhysicalSizeX="0.5"' in file.ome_metadata
        assert 'PhysicalSizeZ="2.5"' in file.ome_metadata
    header = nibabel.load("out.nii").header
    assert (header.get_zooms(), header.get_xyzt_units()[0]) == ((0.5, 0.5, 2.5), "micron")
    assert denoise("out.nii", "back.tif", "--sigma", 0) == 0
    with tifffile.TiffFile("back.tif") as file:
        assert (file.imagej_metadata["spacing"], file.pages[0].resolution) == (2.5, (2, 2))


def test_channels_do_not_become_depth_in_nifti():
    tifffile.imwrite("in.tif", pixels(6, 12, 14), metadata={"axes": "CYX"})
    assert denoise("in.tif", "out.nii", "--sigma", 0) == 0
    assert nibabel.load("out.nii").shape == (14, 12, 1, 1, 6)


def test_a_palette_with_alpha_keeps_its_tags():
    picture = Image.fromarray(pixels(20, 20, colour=True)).quantize(16).convert("PA")
    picture.putalpha(Image.fromarray(pixels(20, 20)))
    picture.save("in.tif", tiffinfo={315: "nobody", 270: "a chart"})
    assert denoise("in.tif", "out.tif", "--sigma", 0) == 0
    np.testing.assert_array_equal(Image.open("out.tif"), picture.convert("RGBA"))
    assert [Image.open("out.tif").tag_v2[code] for code in (315, 270)] == ["nobody", "a chart"]


GREY = np.tile(np.arange(255, -1, -1, dtype="u2") * 257, (3, 1))


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "miniswhite"},
        {"photometric": "palette", "colormap": GREY},
        {"bitspersample": 4},
        *({"extratags": [(274, "H", 1, turn, True)]} for turn in range(2, 9)),
    ],
    ids=range(10),
)
def test_a_png_looks_as_the_tiff_does(options):
    tifffile.imwrite("in.tif", pixels(12, 18) >> 8 - options.get("bitspersample", 8), **options)
    assert denoise("in.tif", "out.png", "--sigma", 0) == 0
    assert denoise("in.tif", "out.tif", "--sigma", 0) == 0
    with open("in.tif", "rb") as file:
        seen = ImageOps.exif_transpose(Image.open(file)).convert("L")
    np.testing.assert_array_equal(Image.open("out.png").convert("L"), seen)
    assert Path("out.tif").read_bytes() == Path("in.tif").read_bytes()


def test_camera_raw_is_refused(capsys):
    with tifffile.TiffWriter("in.tif") as file:
        file.write(pixels(8, 8, colour=True), subifds=1, subfiletype=1, metadata=None)
        file.write(pixels(20, 20, dtype="u2"), photometric="cfa", metadata=None)
    assert denoise("in.tif", "out.tif") == 1
    assert "noise.Bayer" in capsys.readouterr().err
