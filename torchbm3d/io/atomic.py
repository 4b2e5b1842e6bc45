"""Writing that leaves either the whole result or what was there before."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path, force: bool, suffix: str = "") -> Iterator[Path]:
    """A temporary path beside ``path``, moved there when the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".torchbm3d-", dir=path.parent) as folder:
        new, old = Path(folder, f"new{suffix}"), Path(folder, "old")
        yield new
        if new.is_file():
            with new.open("r+b") as file:
                os.fsync(file.fileno())
        if not force:
            # A link fails if the name was taken meanwhile, but not every file system has links.
            with contextlib.suppress(OSError):
                os.link(new, path)
                return
            if os.path.lexists(path):
                raise FileExistsError(f"{path} exists; use --force to replace it")
        try:
            if new.is_dir() and path.exists():  # a rename cannot replace a folder
                path.rename(old)
            new.replace(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)
