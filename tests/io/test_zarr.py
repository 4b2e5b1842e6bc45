import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import zarr
from command import denoise, pixels

from torchbm3d import BM3D, BM4D
from torchbm3d.distributed import grid

pytestmark = pytest.mark.usefixtures("new_folder")


def each_alone(z):
    return BM3D(25)(torch.tensor(z).flatten(0, -3)[:, None]).view(z.shape).numpy()


def add_image(group, z, axes, version):
    def describe(node, **fields):
        node.attrs.update({"ome": {"version": "0.5", **fields}} if version == 3 else fields)

    levels = [
        {"path": f"s{i}", "coordinateTransformations": [{"type": "scale", "scale": [0.5] * z.ndim}]}
        for i in range(3)
    ]
    axes = [{"name": name, "unit": "micrometer"} for name in axes]
    describe(group, multiscales=[{"axes": axes, "datasets": levels}], omero={"name": "1.10"})
    for i in range(3):
        group.create_array(
            f"s{i}", data=z[..., :: 2**i, :: 2**i], chunks=(2,) * (z.ndim - 2) + (8, 8)
        )
    describe(labels := group.create_group("labels"), labels=["cells"])
    describe(
        cells := labels.create_group("cells"), multiscales=[{"axes": axes, "datasets": levels[:1]}]
    )
    cells.create_array("s0", data=z)


def metadata(root):
    names = ("zarr.json", ".zarray", ".zattrs", ".zgroup")
    return {p.relative_to(root): p.read_bytes() for p in Path(root).rglob("*") if p.name in names}


@pytest.mark.parametrize("version", [2, 3])
def test_a_plate(version):
    plate, wells = (
        zarr.create_group("in.zarr", zarr_format=version),
        [pixels(3, 20, 23), 255 - pixels(3, 20, 23)],
    )
    for i, z in enumerate(wells):
        add_image(
            plate.require_group("A").create_group(str(i)).create_group("0"), z, "cyx", version
        )
    assert denoise("in.zarr", "out.zarr", "--sigma", 25) == 0
    assert metadata("out.zarr") == metadata("in.zarr")
    for i, z in enumerate(wells):
        image, y = zarr.open(f"out.zarr/A/{i}/0"), each_alone(z)
        np.testing.assert_array_equal(image["s0"], y)
        half = y[..., :22].reshape(3, 10, 2, 11, 2).mean((2, 4)).round()
        np.testing.assert_array_equal(image["s1"][..., :11], half)
        np.testing.assert_array_equal(
            image["s1"][..., 11], y[..., 22].reshape(3, 10, 2).mean(2).round()
        )
        assert (
            np.abs(image["s2"][..., :5] - half[..., :10].reshape(3, 5, 2, 5, 2).mean((2, 4))).max()
            <= 0.5
        )
        np.testing.assert_array_equal(image["labels/cells/s0"], z)


def test_one_level_has_its_axes_from_the_image():
    z = pixels(6, 20, 22)
    add_image(zarr.create_group("in.zarr", zarr_format=2), z, "cyx", 2)
    assert denoise("in.zarr/s0", "out.zarr", "--sigma", 25) == 0
    np.testing.assert_array_equal(zarr.open("out.zarr"), each_alone(z))
    assert denoise("in.zarr", "out.ome.tif", "--sigma", 25) == 0
    with tifffile.TiffFile("out.ome.tif") as file:
        np.testing.assert_array_equal(file.asarray(), each_alone(z))
        assert (file.series[0].axes, 'PhysicalSizeX="0.5"' in file.ome_metadata) == ("CYX", True)
    assert denoise("out.ome.tif", "back.ome.zarr", "--sigma", 0) == 0
    (pyramid,) = zarr.open("back.ome.zarr").attrs["ome"]["multiscales"]
    assert pyramid["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 0.5, 0.5]


@pytest.mark.parametrize(
    ("names", "volume"),
    [("channel y x", False), ("position row col", False), ("time lat lon", True), ("i j k", True)],
)
def test_axes_by_name(names, volume):
    z = pixels(6, 20, 22)
    zarr.create_array(
        "in.zarr", data=z, dimension_names=names.split(), chunks=(4, 10, 11), shards=(4, 20, 22)
    )
    assert denoise("in.zarr", "out.zarr", "--sigma", 25) == 0
    np.testing.assert_array_equal(
        zarr.open("out.zarr"), BM4D(25)(torch.tensor(z)) if volume else each_alone(z)
    )


def test_many_axes_in_any_order_and_many_blocks(monkeypatch):
    monkeypatch.setattr(grid, "FEWEST", 1)
    monkeypatch.setattr(grid, "HALOS", 0)
    z = pixels(6, 12, 260).reshape(2, 3, 12, 260)
    zarr.create_array(
        "in.zarr",
        data=z.transpose(2, 0, 3, 1),
        dimension_names=["y", "well", "x", "c"],
        chunks=(12, 2, 130, 2),
    )
    assert denoise("in.zarr", "out.zarr", "--sigma", 25) == 0
    np.testing.assert_array_equal(zarr.open("out.zarr")[:].transpose(1, 3, 0, 2), each_alone(z))


def test_the_fill_value_is_kept_and_is_no_data():
    z = pixels(20, 22, dtype="f4")
    z[:10, :11] = -9999
    separator = {"name": "v2", "separator": "/"}
    zarr.create_array(
        "in.zarr",
        data=z,
        chunks=(10, 11),
        fill_value=-9999,
        zarr_format=2,
        order="F",
        chunk_key_encoding=separator,
    )
    assert denoise("in.zarr", "out.zarr", "--sigma", 0.1) == 0
    assert json.loads(Path("out.zarr/.zarray").read_text()) == json.loads(
        Path("in.zarr/.zarray").read_text()
    )
    np.testing.assert_array_equal(
        zarr.open("out.zarr"), BM3D(0.1)(torch.tensor(z), mask=z != -9999)
    )


def test_faults_in_a_block_keep_their_cause(capsys):
    zarr.create_array("in.zarr", data=pixels(20, 22, dtype="f4") - 1)
    assert denoise("in.zarr", "out.zarr", "--noise", "speckle") == 1
    assert "not negative" in capsys.readouterr().err
    Path("in.zarr/c/0/0").write_bytes(b"rubbish")
    assert denoise("in.zarr", "out.zarr") == 1
    assert "chunks is damaged" in capsys.readouterr().err
    assert os.listdir() == ["in.zarr"]


@pytest.mark.slow
def test_a_signal_leaves_nothing_behind():
    z = np.tile(pixels(64, 64), (2000, 1, 1))
    zarr.create_array("in.zarr", data=z, chunks=(10, 64, 64), dimension_names=["well", "y", "x"])
    code = "import torchbm3d.cli as c; c.main(['denoise', 'in.zarr', 'out.zarr', '--sigma', '25'])"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        while process.poll() is None and not any(
            f for p, _, f in os.walk(".") if "out.zarr/c" in p
        ):
            time.sleep(0.02)
        process.terminate()
    assert process.returncode == -signal.SIGTERM
    assert os.listdir() == ["in.zarr"]
