"""Settings for the tests and for the examples in docstrings."""

import gc
import os
import sys

import pytest

# Torch's tracers make millions of small objects, and collecting them is slow.
gc.set_threshold(100_000, 50, 100)


def pytest_collectstart():
    """Not at import, or the process that only hands out tests would keep the others waiting."""
    import torch

    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    import torch

    torch.manual_seed(0)
    doctest_namespace["torch"] = torch


@pytest.fixture
def gpu():
    """A device for Triton's kernels. Without a GPU, their compiled code runs on an emulator."""
    import torch
    from ptx import on_ptx

    if torch.cuda.is_available():
        yield "cuda"
        return
    with on_ptx(int(os.environ.get("TORCHBM3D_SM", 80))):
        yield "cpu"


@pytest.fixture
def no_reference(monkeypatch):
    """Lets a test call ``compat.install``, and undoes that."""
    for name in ("bm3d", "bm4d", "bm3d.profiles", "bm4d.profiles", "bm4d.bm4d_ctypes"):
        monkeypatch.setitem(sys.modules, name, None)


@pytest.fixture
def new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
