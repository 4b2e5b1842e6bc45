import os
import struct

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import torch
from command import denoise, pixels
from PIL import Image
from pydicom import uid

from torchbm3d import BM3D, BM4D

pytestmark = pytest.mark.usefixtures("new_folder")


def scan(stored, series="1.2.3", height=None, **fields):
    """A CT image whose rows run from back to front, so that its normal is not the scanner's z."""
    file = pydicom.Dataset()
    file.SOPClassUID, file.SeriesInstanceUID = uid.CTImageStorage, series
    file.set_pixel_data(
        stored, "RGB" if stored.shape[-1] == 3 else "MONOCHROME2", 8 * stored.itemsize
    )
    file.ImageType, file.PixelSpacing = ["ORIGINAL", "PRIMARY", "AXIAL"], [0.5, 0.25]
    if height is not None:
        file.ImageOrientationPatient, file.ImagePositionPatient = (
            [1, 0, 0, 0, 0, -1],
            [7, height, 9],
        )
    file.private_block(9, "mine", create=True).add_new(1, "LO", "kept")
    file.update(fields)
    return file


def holding(**groups):
    item = pydicom.Dataset()
    item.update({name: [holding(**v)] if isinstance(v, dict) else v for name, v in groups.items()})
    return item


def save(file, name):
    os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
    file.save_as(name, enforce_file_format=True)


def real(file):
    return pydicom.pixels.apply_modality_lut(file.pixel_array, file)


def test_a_series_is_sorted_rescaled_and_derived():
    volume, order = pixels(6, 12, 14).astype("f4") - 100, [3, 0, 5, 1, 4, 2]
    for name, i in enumerate(order):
        slope = 1 / (1 + i)  # as in PET, each slice has its own
        stored = np.round((volume[i] + 1000) / slope).astype("i2")
        fields = {"RescaleSlope": f"{slope:.9f}", "RescaleIntercept": -1000, "InstanceNumber": name}
        save(scan(stored, height=2.0 * i, **fields), f"in/IM{name}")
    assert denoise("in", "out", "--sigma", 25) == 0
    wanted, series = BM4D(25)(torch.tensor(volume)).numpy(), set()
    for name, i in enumerate(order):
        old, new = (pydicom.dcmread(f"{folder}/IM{name}") for folder in ("in", "out"))
        assert np.abs(real(new) - wanted[i]).mean() < 0.4
        assert new.ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
        assert new.SOPInstanceUID == new.file_meta.MediaStorageSOPInstanceUID != old.SOPInstanceUID
        assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID
        assert (new[0x00091001].value, new.ImagePositionPatient) == (
            "kept",
            old.ImagePositionPatient,
        )
        series.add(new.SeriesInstanceUID)
    assert len(series - {"1.2.3"}) == 1
    assert denoise("in", "out.nii", "--sigma", 0) == 0
    result = nibabel.load("out.nii")
    np.testing.assert_allclose(result.get_fdata().T, volume, atol=1e-3)
    np.testing.assert_allclose(result.affine @ [4, 2, 3, 1], [-8, -6, 8, 1])


def test_series_and_repeats_stay_apart(capsys):
    volumes = [pixels(5, 12, 14), 255 - pixels(5, 12, 14), pixels(5, 12, 14) // 2]
    for k, volume in enumerate(volumes):
        for i, plane in enumerate(volume):
            height = i + (k == 2 and i > 2)
            save(scan(plane, f"1.{k // 2}", height, InstanceNumber=5 * k + i), f"in/{i}{k}.dcm")
    assert denoise("in", "out", "--sigma", 25) == 0
    assert capsys.readouterr().err.count("not evenly spaced") == 1
    for k, volume in enumerate(volumes):
        result = [pydicom.dcmread(f"out/{i}{k}.dcm").pixel_array for i in range(5)]
        np.testing.assert_array_equal(result, BM4D(25)(torch.tensor(volume)))
    assert denoise("in", "out.nii") == 1
    assert "2 DICOM series" in capsys.readouterr().err


@pytest.mark.parametrize("syntax", [None, uid.RLELossless, uid.JPEGLSLossless, uid.JPEGLosslessSV1])
def test_one_file_with_padding(syntax):
    stored = pixels(20, 22).astype("i2") - 50
    stored[:5, :9] = -2000
    file = scan(stored)
    file.add_new("PixelPaddingValue", "SS", -2000)
    if syntax == uid.RLELossless:
        file.compress(syntax)
    elif syntax:
        bits = stored.view("u2")
        coded = (
            imagecodecs.jpegls_encode(bits)
            if syntax == uid.JPEGLSLossless
            else imagecodecs.jpeg8_encode(bits, lossless=True, bitspersample=16)
        )
        file.PixelData, file.file_meta.TransferSyntaxUID = (
            pydicom.encaps.encapsulate([coded]),
            syntax,
        )
    save(file, "in.dcm")
    assert denoise("in.dcm", "out.dcm", "--sigma", 25) == 0
    wanted = BM3D(25)(torch.tensor(stored), mask=stored != -2000)
    np.testing.assert_array_equal(pydicom.dcmread("out.dcm").pixel_array, wanted)


def test_the_frames_of_an_enhanced_file_are_sorted_and_derived_too():
    kind = {"FrameType": ["ORIGINAL", "PRIMARY", "T1", "NONE"]}
    volume, order = pixels(6, 12, 14), [3, 0, 5, 1, 4, 2]
    file = scan(volume[order])
    file.SharedFunctionalGroupsSequence = [
        holding(
            PlaneOrientationSequence={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
            PixelValueTransformationSequence={"RescaleSlope": 2, "RescaleIntercept": 0},
        )
    ]
    file.PerFrameFunctionalGroupsSequence = [
        holding(
            PlanePositionSequence={"ImagePositionPatient": [0, 0, i]}, MRImageFrameTypeSequence=kind
        )
        for i in order
    ]
    save(file, "in.dcm")
    assert denoise("in.dcm", "out.dcm", "--sigma", 50) == 0
    new = pydicom.dcmread("out.dcm")
    np.testing.assert_array_equal(new.pixel_array, BM4D(25)(torch.tensor(volume))[order])
    assert new.ImageType[:2] == ["DERIVED", "PRIMARY"]
    for frame in new.PerFrameFunctionalGroupsSequence:
        assert frame.MRImageFrameTypeSequence[0].FrameType == ["DERIVED", "PRIMARY", "T1", "NONE"]


def test_without_positions_only_the_user_can_say_that_it_is_a_stack(capsys):
    volume = pixels(5, 12, 14)
    for i, plane in enumerate(volume):
        save(scan(plane, InstanceNumber=i), f"in/{4 - i}.dcm")
    assert denoise("in", "apart.npy", "--sigma", 25) == 0
    assert denoise("in", "stack.npy", "--sigma", 25, "--stack") == 0
    np.testing.assert_array_equal(np.load("apart.npy")[1], BM3D(25)(torch.tensor(volume[1])))
    np.testing.assert_array_equal(np.load("stack.npy"), BM4D(25)(torch.tensor(volume)))
    os.truncate("in/3.dcm", os.path.getsize("in/3.dcm") - 20)
    assert denoise("in", "out") == 1
    assert "3.dcm: it is damaged" in capsys.readouterr().err
    assert not os.path.exists("out")


def siemens_header(**tags):
    """The second kind of CSA header, as nibabel's manual describes it."""
    data = b"SV10\4\3\2\1" + struct.pack("<2I", len(tags), 77)
    for name, (kind, *values) in tags.items():
        data += struct.pack("<64si4s3i", name.encode(), len(values), kind, 0, len(values), 77)
        for value in values:
            data += struct.pack("<4i8s", 8, 8, 77, 8, str(value).encode())
    return data


@pytest.mark.parametrize("way", [1, -1, None])
def test_a_mosaic_of_slices_is_a_volume(way, capsys):
    series = np.stack([pixels(7, 12, 14), 255 - pixels(7, 12, 14)])
    for t, volume in enumerate(series):
        tiles = np.concatenate([volume, np.full((2, 12, 14), 9, "u1")]).reshape(3, 3, 12, 14)
        fields = {"SpacingBetweenSlices": 3, "RepetitionTime": 2500, "InstanceNumber": t}
        file = scan(tiles.swapaxes(1, 2).reshape(36, 42).copy(), height=0, **fields)
        file.ImageType = ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]
        file.private_block(0x19, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", 7)
        if way:
            tags = {"NumberOfImagesInMosaic": (b"US", 7), "AcquisitionMatrixText": (b"SH", "12*14")}
            header = siemens_header(SliceNormalVector=(b"FD", 0, way, 0), **tags)
            file.private_block(0x29, "SIEMENS CSA HEADER", create=True).add_new(0x10, "OB", header)
        save(file, f"in/{1 - t}.dcm")
    assert denoise("in", "out.nii", "--sigma", 0) == 0
    assert ("is a guess" in capsys.readouterr().err) == (way is None)
    result, first = nibabel.load("out.nii"), 6 * (way == -1)
    np.testing.assert_array_equal(result.get_fdata().T, series[:, :: way or 1])
    assert result.header.get_zooms() == (0.25, 0.5, 3, 2.5)
    # The header places the whole mosaic as if it were one slice with the first one's middle.
    np.testing.assert_allclose(result.affine @ [0, 0, first, 1], [-10.5, 0, 3, 1])

    assert denoise("in", "out", "--sigma", 25) == 0
    tiles = pydicom.dcmread("out/1.dcm").pixel_array.reshape(3, 12, 3, 14).swapaxes(1, 2)
    wanted = BM4D(25)(torch.tensor(series[0, :: way or 1].copy())).numpy()[:: way or 1]
    np.testing.assert_array_equal(tiles.reshape(9, 12, 14), [*wanted, *np.full((2, 12, 14), 9)])
    assert denoise("in/1.dcm", "sheet.png", "--sigma", 0) == 0
    assert Image.open("sheet.png").size == (42, 36)


@pytest.mark.parametrize("slant", [0, 1])
def test_what_nifti_cannot_place_is_named(slant, capsys):
    for i, plane in enumerate(pixels(3, 12, 14)):
        save(scan(plane, height=0, ImagePositionPatient=[0, i, slant * i]), f"tilt/{i}.dcm")
        along = [*np.roll([1, 0, 0], i * slant), *np.roll([0, 1, 0], i * slant)]
        save(scan(plane, height=0, ImageOrientationPatient=[*map(float, along)]), f"scout/{i}.dcm")
    for folder, line in (("tilt", "sheared by 45°"), ("scout", "affine of the later images")):
        assert denoise(folder, f"{folder}.nii", "--sigma", 0) == 0
        assert (line in capsys.readouterr().err) == slant


TABLE = {"LUTDescriptor": [3, 1000, 16], "LUTData": bytes([0, 0, 50, 50, 255, 255])}


@pytest.mark.parametrize(
    ("stored", "fields", "wanted"),
    [
        ([0, 300, 1398], {"WindowCenter": [400, 9], "WindowWidth": [800, 9]}, [0, 96, 255]),
        (
            [0, 1024, 1075],
            {"RescaleIntercept": -1024, "WindowCenter": 0, "WindowWidth": 400},
            [0, 128, 160],
        ),
        (
            [0, 100, 200],
            {"WindowCenter": 100, "WindowWidth": 400, "VOILUTFunction": "SIGMOID"},
            [69, 128, 186],
        ),
        (
            [0, 25, 200],
            {"RescaleSlope": 0.001, "WindowCenter": 0.05, "WindowWidth": 0.1},
            [0, 64, 255],
        ),
        ([0, 1001, 2000], {"VOILUTSequence": [holding(**TABLE)]}, [0, 50, 255]),
        ([0, 1024, 2048], {"BitsStored": 12}, [0, 64, 128]),
        (
            [0, 1024, 2048],
            {"BitsStored": 12, "PhotometricInterpretation": "MONOCHROME1"},
            [255, 191, 127],
        ),
        ([100, 150, 300], {"WindowWidth": 0, "WindowCenter": 0}, [0, 64, 255]),
    ],
)
def test_eight_bits_show_the_window(stored, fields, wanted):
    save(scan(np.array([stored] * 4, "u2").T.copy(), **fields), "in.dcm")
    assert denoise("in.dcm", "out.bmp", "--sigma", 0) == 0
    assert np.array(Image.open("out.bmp"))[:, 0].tolist() == wanted


def test_a_png_keeps_the_values_that_it_can_hold(capsys):
    stored, window = pixels(12, 14).astype("u2") * 4, {"WindowCenter": 128, "WindowWidth": 256}
    save(scan(stored, **window), "in/a.dcm")
    save(scan(stored, RescaleIntercept=-500, **window), "in/b.dcm")
    for name, wanted, line in (("a", stored, "dark"), ("b", stored.clip(500, 755) - 500, "8 bits")):
        assert denoise(f"in/{name}.dcm", f"{name}.png", "--sigma", 0) == 0
        np.testing.assert_array_equal(Image.open(f"{name}.png"), wanted)
        assert line in capsys.readouterr().err


@pytest.mark.parametrize("space", ["RGB", "YBR_FULL"])
@pytest.mark.parametrize("syntax", [uid.JPEGLSLossless, uid.JPEGLosslessSV1, uid.HTJ2KLossless])
def test_compressed_colour(syntax, space):
    rgb = pixels(20, 22, colour=True).copy()
    stored = pydicom.pixels.convert_color_space(rgb, "RGB", space)
    raw = {"colorspace": "RGB", "outcolorspace": "RGB"}
    coded = {
        uid.JPEGLSLossless: imagecodecs.jpegls_encode(stored),
        uid.JPEGLosslessSV1: imagecodecs.jpeg8_encode(stored, lossless=True, **raw),
        uid.HTJ2KLossless: imagecodecs.jpeg2k_encode(stored, codecformat="j2k"),
    }
    file = scan(stored, PhotometricInterpretation=space)
    file.PixelData = pydicom.encaps.encapsulate([coded[syntax]])
    file.file_meta.TransferSyntaxUID = syntax
    save(file, "in.dcm")
    assert denoise("in.dcm", "out.dcm", "--sigma", 0) == 0
    np.testing.assert_allclose(pydicom.dcmread("out.dcm").pixel_array, rgb.astype(int), atol=1)


@pytest.mark.parametrize("modality", ["US", "CT"])
def test_ultrasound_is_named(modality, capsys):
    save(scan(pixels(20, 22), Modality=modality), "in.dcm")
    assert denoise("in.dcm", "out.dcm", "--sigma", 0) == 0
    assert ("--noise speckle" in capsys.readouterr().err) == (modality == "US")
