"""The notebooks, the example scripts and the code in the manual all run."""

import re
import runpy
import sys

import nbformat
import pytest
import torch
from nbclient import NotebookClient
from PIL import Image
from skimage import data
from support import ROOT

from torchbm3d import BM3D


def test_notebooks():
    """In one kernel, which is wiped between them: starting it takes longer than they do."""
    paths, cells = sorted(ROOT.glob("notebooks/*.ipynb")), []
    for path in paths:
        assert path.stat().st_size < 200_000
        cells += [nbformat.v4.new_code_cell("%reset -f"), *nbformat.read(path, 4).cells]
    for number, cell in enumerate(cells):
        cell.id = str(number)
    pictures = []
    for cell in NotebookClient(nbformat.v4.new_notebook(cells=cells), timeout=300).execute().cells:
        pictures += [0] * (cell.source == "%reset -f")
        pictures[-1] += sum("image/jpeg" in o.get("data", ()) for o in cell.get("outputs", ()))
    assert len(pictures) == len(paths) > 0
    assert all(pictures)


@pytest.mark.parametrize("name", ["deblur_pnp_admm", "inpaint_red", "compressed_sensing_mri"])
def test_script(name, capsys):
    runpy.run_path(f"{ROOT}/scripts/{name}.py")
    before, after = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert after > before + 2


def test_training_is_seeded_and_its_weights_load(tmp_path, monkeypatch):
    Image.fromarray(data.astronaut()[:128, :128]).save(tmp_path / "photo.png")
    for name in ("a.pt", "b.pt"):
        monkeypatch.setattr(
            sys, "argv", ["", str(tmp_path), str(tmp_path / name), "--updates", "2"]
        )
        runpy.run_path(f"{ROOT}/scripts/train_shrinkage.py", run_name="__main__")
    torch.set_flush_denormal(False)
    first, second = (torch.load(tmp_path / name) for name in ("a.pt", "b.pt"))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert first["steps.1.shrink.decode"].any()
    BM3D(profile="best").load_state_dict(first)
    assert (ROOT / "torchbm3d" / "models" / "best.pt").stat().st_size < 100_000


def test_training_the_estimator_is_seeded(tmp_path, monkeypatch):
    Image.fromarray(data.astronaut()[:128, :128]).save(tmp_path / "photo.png")
    monkeypatch.syspath_prepend(ROOT / "scripts")
    for name in ("a.pt", "b.pt"):
        flags = ["--examples", "10", "--updates", "2"]
        monkeypatch.setattr(sys, "argv", ["", str(tmp_path), str(tmp_path / name), *flags])
        runpy.run_path(f"{ROOT}/scripts/train_noise.py", run_name="__main__")
    torch.set_flush_denormal(False)
    first, second = (torch.load(tmp_path / name) for name in ("a.pt", "b.pt"))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert first["correct.bias"].any()
    assert first.keys() == torch.load(ROOT / "torchbm3d" / "models" / "noise.pt").keys()


@pytest.mark.parametrize(
    "page", ["README.md", "docs/guide.md", "docs/solvers.md", "docs/noise.md", "docs/volumes.md"]
)
def test_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {"__name__": "manual"})
