"""Writing that leaves either the whole result or what was there before."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

PREFIX = ".torchbm3d-"


@contextlib.contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """An empty folder on the file system of ``folder``, which need not exist yet."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    # On Windows, a file from one of tempfile's folders stays private to its owner.
    temporary = nearest / f"{PREFIX}{uuid.uuid4().hex[:12]}"
    temporary.mkdir()
    try:
        (temporary / "new").mkdir()
        yield temporary / "new"
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


@contextlib.contextmanager
def replacing(path: Path, force: bool) -> Iterator[Path]:
    """A temporary path of this name. If all goes well, it moves there, with any files beside it."""
    with scratch(path.parent) as folder:
        yield folder / path.name
        written = sorted(folder.iterdir())
        for new in written:
            check_free(path.parent / new.name, force)
        path.parent.mkdir(parents=True, exist_ok=True)
        for new in written:
            _move(new, path.parent / new.name, force, folder.with_name("old"))


def check_free(path: Path, force: bool) -> None:
    """Refuse to replace a file unasked."""
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{path} exists; use --force to replace it")


def _move(new: Path, path: Path, force: bool, old: Path) -> None:
    if new.is_file():
        with new.open("r+b") as file:
            os.fsync(file.fileno())
    if not force:
        # A link fails if the name was taken meanwhile, but not every file system has links.
        with contextlib.suppress(OSError):
            os.link(new, path)
            return
        check_free(path, force)
    try:
        if new.is_dir() and path.exists():  # a rename cannot replace a folder
            path.rename(old)
        new.replace(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
