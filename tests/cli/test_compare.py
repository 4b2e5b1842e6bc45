import csv

import pytest
import torch
from PIL import Image
from support import blotchy, photo

from torchbm3d.cli import main
from torchbm3d.cli.arguments import COMPARED


@pytest.mark.slow
def test_compare(tmp_path, capsys):
    for name, colour in (("=1+1.png", False), ("007.png", True)):
        pixels = (photo(40, 44, colour=colour) * 255).byte().permute(1, 2, 0).squeeze().numpy()
        Image.fromarray(pixels).save(tmp_path / name)
    (tmp_path / "broken.png").touch()
    torch.save(
        {"0.weight": torch.zeros(2, 1, 3, 3), "2.weight": torch.zeros(1, 2, 3, 3)},
        tmp_path / "net.pth",
    )
    output = tmp_path / "out"
    command = ["compare", str(tmp_path), "--sigma", "25", "--salt-pepper", "0.02"]
    command += ["--output", str(output), "--dncnn", str(tmp_path / "net.pth"), "--methods"]
    assert main([*command, *COMPARED]) == 1
    printed = capsys.readouterr()
    assert printed.err.count("broken.png") == 1
    assert all(name in printed.out for name in COMPARED)

    with (output / "results.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {row["file"] for row in rows} == {"'=1+1.png", "007.png"}
    psnr = {
        (row["noise"], row["method"]): float(row["psnr"])
        for row in rows
        if row["file"] == "007.png"
    }
    assert psnr["gaussian", "bm3d"] > psnr["gaussian", "l2-tv"] > psnr["gaussian", "noisy"]
    assert psnr["salt-pepper", "impulse"] > psnr["salt-pepper", "median"]
    assert psnr["gaussian", "dncnn net.pth"] == pytest.approx(psnr["gaussian", "noisy"])
    assert Image.open(output / "gaussian-25.png").width > 1000

    assert main([*command, "mean"]) == 1
    assert "--force" in capsys.readouterr().err


def test_compare_on_pairs(tmp_path, capsys):
    x = photo(96, 96, colour=True)
    for name, image in (("noisy/a.png", blotchy(x)), ("clean/a.png", x), ("noisy/alone.png", x)):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pixels = (image.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).numpy()
        Image.fromarray(pixels).save(tmp_path / name)
    command = ["compare", str(tmp_path), "--output", str(tmp_path / "out")]
    assert main([*command, "--methods", "bm3d", "median"]) == 1
    assert "alone.png: it has no clean version" in capsys.readouterr().err
    with (tmp_path / "out" / "results.csv").open(encoding="utf-8-sig") as file:
        psnr = {row["method"]: float(row["psnr"]) for row in csv.DictReader(file)}
    assert psnr["bm3d"] > psnr["median"] + 2 > psnr["noisy"]
    assert (tmp_path / "out" / "real-noise.png").exists()
    assert main([*command, "--sigma", "25", "--force"]) == 1
    assert "bring their own noise" in capsys.readouterr().err


def test_demo(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path / "demo.png")]) == 0
    assert float(capsys.readouterr().out.split("-> ")[1].split()[0]) > 32
    assert Image.open(tmp_path / "demo.png").width > 1000
