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
from support import ROOT, threads

from torchbm3d import BM3D


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["deblur_pnp_admm", "inpaint_red", "compressed_sensing_mri", "sparse_view_ct"]
)
def test_script(name, capsys):
    runpy.run_path(f"{ROOT}/scripts/examples/{name}.py")
    before, after = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert after > before + 2


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Runs a training script for two updates on one photograph, and returns its weights."""
    Image.fromarray(data.astronaut()[:128, :128]).save(tmp_path / "photo.png")
    monkeypatch.syspath_prepend(ROOT / "scripts" / "training")

    def run(script, name, *flags):
        arguments = [str(tmp_path), str(tmp_path / name), "--updates", "2", *flags]
        monkeypatch.setattr(sys, "argv", ["", *arguments])
        runpy.run_path(f"{ROOT}/scripts/training/{script}.py", run_name="__main__")
        return torch.load(tmp_path / name)

    with threads(torch.get_num_threads()):
        yield run
    torch.set_flush_denormal(False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "learned"),
    [("train_shrinkage", "steps.2.shrink.decode"), ("train_fusion", "fusion.own.back.weight")],
)
def test_training_is_seeded_and_resumes(train, monkeypatch, script, learned):
    from common import Checkpoint

    saved, save = [], Checkpoint.save

    def interrupted(*arguments):
        saved.append(save(*arguments))
        if len(saved) == 1:
            raise InterruptedError

    whole = train(script, "a.pt")
    monkeypatch.setattr(Checkpoint, "save", interrupted)
    with pytest.raises(InterruptedError):
        train(script, "b.pt")
    with pytest.raises(SystemExit, match="is from a run with"):
        train(script, "b.pt", "--seed", "1")
    torch.testing.assert_close(train(script, "b.pt"), whole, atol=0, rtol=0)
    assert len(saved) == (4 if script == "train_shrinkage" else 2)  # no update was done twice
    assert whole[learned].any()
    BM3D(profile="best").load_state_dict(whole)


def test_the_shipped_weights_are_small():
    assert (ROOT / "torchbm3d" / "models" / "best.pt").stat().st_size <= 300_000


@pytest.mark.slow
@pytest.mark.parametrize("part", ["noise", "judge"])
def test_training_the_estimator_is_seeded(train, part):
    first, second = (train(f"train_{part}", name, "--examples", "10") for name in ("a.pt", "b.pt"))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert all(weight.any() for weight in first.values())
    assert first.keys() == torch.load(ROOT / "torchbm3d" / "estimation" / f"{part}.pt").keys()


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README", "guide", "switching", "solvers", "noise", "volumes"])
def test_manual(page, tmp_path, monkeypatch, no_reference):
    monkeypatch.chdir(tmp_path)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    if device == "cpu":
        for kind in (torch.Tensor, torch.nn.Module):
            monkeypatch.setattr(kind, "cuda", lambda self: self)
    page = "README.md" if page == "README" else f"docs/{page}.md"
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {"__name__": "manual", "x": torch.rand(1, 3, 64, 64, device=device)})


@pytest.mark.slow
def test_the_manuals_pictures_are_drawn(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    runpy.run_path(f"{ROOT}/scripts/figures.py", run_name="__main__")
    shown = {path.name for path in (ROOT / "docs" / "pictures").iterdir()}
    assert {path.name for path in tmp_path.iterdir()} == shown - {"psnr-time.png"}
