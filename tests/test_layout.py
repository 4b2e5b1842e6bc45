"""Imports point one way, and torch's private names stay in their file."""

import ast
import importlib
import re

from support import ROOT

import torchbm3d

LAYERS = [
    ["tensors", "messages"],
    ["migration"],
    ["stages"],
    ["estimation"],
    ["backends"],
    ["pipeline"],
    ["models"],
    ["functional", "metrics", "io", "noise", "solvers", "baselines"],
    ["distributed", "evaluation", "compat"],
    ["cli"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
PACKAGE = ROOT / "torchbm3d"
FILES = sorted(PACKAGE.rglob("*.py"))


def test_imports_point_down():
    assert {path.stem for path in PACKAGE.glob("[a-z]*")} == {*RANK, "py"}
    for path in FILES:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if parts[0] in RANK and isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                assert all(RANK.get(name, -1) < RANK[parts[0]] for name in names), path
    assert not any("torchbm3d.cli" in p.read_text("utf-8") for p in ROOT.glob("scripts/**/*.py"))


def test_private_names_have_one_file():
    pattern = r"\btorch(\.\w+)*\._[a-zA-Z]|\._forward_hooks|\._dynamo|\._modules"
    found = [path.name for path in FILES if re.search(pattern, path.read_text("utf-8"))]
    assert found == ["private_torch.py"]


def test_the_api_reference_has_every_public_name():
    """It takes what is in ``__all__`` and has a docstring."""
    pages = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/api/*.md"))
    listed = re.findall(r"automodule:: (\S+)", pages)
    public = [f"torchbm3d.{name}" for name in dir(torchbm3d) if name not in torchbm3d.__all__]
    assert {*listed} == {"torchbm3d", *public, "torchbm3d.compat.bm3d", "torchbm3d.compat.bm4d"}
    for module in map(importlib.import_module, listed):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
