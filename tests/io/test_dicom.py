import os

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import torch
from command import denoise, pixels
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


def test_the_frames_of_an_enhanced_file_are_sorted_too():
    def holding(**groups):
        item = pydicom.Dataset()
        item.update(
            {name: [holding(**v)] if isinstance(v, dict) else v for name, v in groups.items()}
        )
        return item

    volume, order = pixels(6, 12, 14), [3, 0, 5, 1, 4, 2]
    file = scan(volume[order])
    file.SharedFunctionalGroupsSequence = [
        holding(
            PlaneOrientationSequence={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
            PixelValueTransformationSequence={"RescaleSlope": 2, "RescaleIntercept": 0},
        )
    ]
    file.PerFrameFunctionalGroupsSequence = [
        holding(PlanePositionSequence={"ImagePositionPatient": [0, 0, i]}) for i in order
    ]
    save(file, "in.dcm")
    assert denoise("in.dcm", "out.dcm", "--sigma", 50) == 0
    np.testing.assert_array_equal(
        pydicom.dcmread("out.dcm").pixel_array, BM4D(25)(torch.tensor(volume))[order]
    )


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
