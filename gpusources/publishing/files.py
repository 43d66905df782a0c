"""A folder of files that are all written, or none."""

import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy.table import Table

from gpusources.errors import InputError
from gpusources.run.digests import digest
from gpusources.run.folder import Folder

Content: TypeAlias = Table | str | bytes


def write_files(
    path: str | os.PathLike[str], task: str, files: dict[str, Content], inputs: list[Path], overwrite: bool
) -> None:
    """Write some files by name. Other results of the same `task` there are an error, unless `overwrite`."""
    if (Path(path) / "catalog.ecsv").exists():
        raise InputError(f"{path}: is the folder of a run. Give another -o.")
    key = digest(*_deciding(files))
    with Folder(path, overwrite, task) as folder:
        folder.begin(key, list(files), inputs)
        with folder.update(keep=False):
            folder.write(files)


def _deciding(files: dict[str, Content]) -> list[object]:
    """Return what tells one set of results from another. Pictures follow from the rest."""
    parts: list[object] = [text for text in files.values() if isinstance(text, str)]
    for table in (table for table in files.values() if isinstance(table, Table)):
        parts.append(table.meta)
        for values in map(np.ma.asarray, table.itercols()):
            parts += [values.tolist()] if values.dtype.kind in "OUS" else [values.filled(0), np.ma.getmaskarray(values)]
    return parts
