"""Machine code on disk. A file starts with a digest of the rest, so damage shows."""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "torchbm3d-kernels")
    else:
        yield Path(__file__).with_name("__pycache__")
        own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        if (base := Path(own or os.path.expanduser("~/.cache"))).is_absolute():
            yield base / "torchbm3d-kernels"


def read(name: str) -> bytes | None:
    """What was written under this name, if it is there and whole."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            data = (folder / name).read_bytes()
            if data[:32] == hashlib.sha256(data[32:]).digest():
                return data[32:]
    return None


def write(name: str, data: bytes) -> None:
    """Into the first folder that takes it, if any does."""
    for folder in _folders():
        partial = folder / uuid.uuid4().hex
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(data).digest() + data)
            partial.replace(folder / name)
            return
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()
