"""The finished stages of a run that may be stopped. Nothing else that is stored depends on the code."""

import json
import zipfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpusources.run.digests import digest
from gpusources.run.folder import Folder, atomic
from gpusources.run.locks import STATE


@cache
def code_digest() -> str:
    """Return what changes with the package's modules, its network's weights, or its kernels."""
    package = Path(__file__).parents[1]
    files = [path for path in package.rglob("*") if path.suffix in (".py", ".npz", ".cu", ".cuh")]
    files += package.parent.glob("kernels/*.cu*")  # in a checkout, they lie beside it
    return digest(*(np.frombuffer(path.read_bytes(), np.uint8) for path in sorted(files)))


class Checkpoints:
    """Finished stages, by name and key. With no folder, nothing is kept."""

    def __init__(self, folder: Folder | None = None, task: str = "") -> None:
        self.folder = None if folder is None else folder.path / STATE / (task or folder.task)

    def load(self, name: str, key: str) -> tuple[dict[str, np.ndarray], Any] | None:
        """Return the arrays and notes of a stage, or None if they are missing, damaged, or of other inputs or code."""
        if self.folder is None:
            return None
        try:
            with (self.folder / f"{name}.npz").open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                about = json.loads(str(file["_about"]))
                if (about["code"], about["key"]) != (code_digest(), key):
                    return None
                return {item: file[item] for item in file.files if item != "_about"}, about["notes"]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, key: str, arrays: dict[str, Any], notes: Any = None) -> None:
        """Keep the arrays of a stage, with `notes` of plain values."""
        if self.folder is not None:
            about = json.dumps({"code": code_digest(), "key": key, "notes": notes})
            with atomic(self.folder / f"{name}.npz") as partial, partial.open("wb") as file:
                np.savez(file, _about=about, **arrays)

    def remove(self, name: str) -> None:
        """Let go of a stage."""
        if self.folder is not None:
            (self.folder / f"{name}.npz").unlink(missing_ok=True)
