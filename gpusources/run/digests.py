"""Short texts that stand for values and for files. They do not depend on the release."""

import hashlib
import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    """Return a text that changes with any of some arrays or plain values."""
    state = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            state.update(json.dumps(part, sort_keys=True, default=str).encode())
    return state.hexdigest()


def file_digest(path: Path) -> str:
    """Return the digest of a file's bytes. A run's folder stands for its catalog."""
    path = path / "catalog.ecsv" if path.is_dir() else path
    status = path.stat()
    return _read_once(path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=256)
def _read_once(path: Path, *stamp: int) -> str:
    """Return the digest of a file as it was with this `stamp`."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").hexdigest()
