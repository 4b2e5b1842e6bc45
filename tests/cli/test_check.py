import pytest
import torch

from torchbm3d import BM3D
from torchbm3d.backends import choice, numba
from torchbm3d.backends.interface import KernelError
from torchbm3d.cli import check, main


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(check, "TIMED", check.COMPARED)
    monkeypatch.setattr(choice, "_WORKS", {})


@pytest.mark.slow
def test_it_reports_every_model(capsys):
    assert main(["check"]) == 0
    text = capsys.readouterr().out
    assert torch.__version__ in text
    assert "warning" not in text
    assert text.split("\ncpu: ")[1].count("numba, which has kernels") == 2 * len(check.CASES)


def give_up(*_):
    raise KernelError("not today")


@pytest.mark.parametrize(
    ("fault", "line"),
    [
        (lambda _, __, operands, *___: operands.noisy, "MISMATCH"),
        (give_up, "the rest on torch and not numba, since its kernels failed"),
        (lambda *_: 1 / 0, "FAILED: ZeroDivisionError"),
    ],
)
def test_a_fault_shows_in_the_status(fault, line, capsys, monkeypatch):
    monkeypatch.setattr(check, "CASES", [(BM3D, 1, True, False)])
    monkeypatch.setattr(numba, "estimate", fault)
    assert main(["check", "--device", "cpu"]) == 1
    assert line in capsys.readouterr().out


def test_a_missing_device_is_named(capsys):
    assert main(["check", "--device", "cuda:99"]) == 1
    assert "cannot use --device cuda:99" in capsys.readouterr().err
