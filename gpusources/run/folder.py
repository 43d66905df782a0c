"""An output folder: its list of own files, and changes to them that are whole or absent."""

import errno
import json
import os
import shutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from astropy.table import Table

from gpusources.errors import AnotherRun, InputError
from gpusources.outputs.catalog import write_table
from gpusources.run.locks import STATE, writing

FOLDER_FORMAT = 1
#: Within a folder's `STATE`: where the files of an update wait, and its name once they are all there.
STAGED, READY = "staged", "ready"
REMOVED = ".removed"  # ends the name of an empty file in an update, which stands for one that is to go


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` once it is whole and on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.unlink(missing_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def finish_update(folder: Path) -> None:
    """Move the files of an update that is complete into their places. That of a survey reaches its fields' folders."""
    for owner in (folder.absolute().parent, folder):
        ready = owner / STATE / READY
        try:
            for path in sorted(path for path in ready.rglob("*") if path.is_file()):
                target = owner / path.relative_to(ready)
                with suppress(FileNotFoundError):  # another process is doing the same
                    if target.suffix == REMOVED:
                        target.with_suffix("").unlink()
                    else:
                        target.parent.mkdir(parents=True, exist_ok=True)
                        path.replace(target)
        except OSError as error:
            raise InputError(
                f"{owner}: its last update was stopped, and cannot be finished ({error.strerror}). Make it writable."
            ) from None
        shutil.rmtree(ready, ignore_errors=True)


class Folder(ExitStack):
    """An output folder, locked while it is open. It replaces and removes only files that it has listed as its own."""

    def __init__(self, path: str | os.PathLike[str], overwrite: bool = False, task: str = "extract") -> None:
        super().__init__()
        self.path, self.overwrite, self.task = Path(path), overwrite, task
        self.staging: Path | None = None  # where files go during an update
        self._state: dict[str, Any] = {"format": FOLDER_FORMAT, "key": None, "finished": False, "files": []}
        self._written: set[str] = set()
        self._listing, self._key = threading.Lock(), ""
        self._planned: list[str] = []

    def __enter__(self) -> "Folder":
        with ExitStack() as opening:
            try:
                (self.path / STATE).mkdir(parents=True, exist_ok=True)
                opening.enter_context(writing(self.path))
                with atomic(self.path / STATE / "probe") as probe:
                    probe.touch()
                (self.path / STATE / "probe").unlink()
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise
                raise InputError(
                    f"{self.path}: cannot be written ({error.strerror}). Give another folder with -o."
                ) from None
            finish_update(self.path)
            with suppress(OSError, ValueError, TypeError):
                self._state |= json.loads(self._manifest(self.path).read_text())
            if self._state["format"] != FOLDER_FORMAT:
                raise InputError(f"{self.path}: was written by a later gpusources. Upgrade, or give another -o.")
            self.enter_context(opening.pop_all())
        return self

    def _manifest(self, root: Path) -> Path:
        """Return the file that lists the folder's own, in the folder or in an update of it."""
        return root / STATE / f"{self.task}.json"

    @property
    def is_whole(self) -> bool:
        """Return whether the last results were finished, and all their files are there."""
        return self._state["finished"] and all((self.path / name).exists() for name in self._state["files"])

    def begin(self, key: str, planned: list[str], inputs: list[Path]) -> bool:
        """Claim the folder for the results with this key. Return whether those are already finished, and whole."""
        self.claim(planned, inputs)
        self._key, own = key, self._state["files"]
        if self.overwrite or not self._state["finished"] or not any((self.path / name).exists() for name in own):
            return False
        if self._state["key"] != key:
            raise AnotherRun(f"{self.path}: holds the results of another run. Give --overwrite, or another -o.")
        return self.is_whole and set(own) >= set(planned)

    def claim(self, planned: list[str], inputs: list[Path]) -> None:
        """Refuse to write the `planned` files if one would replace an input, or a file that is not the folder's own."""
        own, sources = set(self._state["files"]), {path.resolve() for path in inputs}
        for name in sorted(own | set(planned)):
            if (self.path / name).resolve() in sources:
                if name in planned:
                    raise InputError(f"{self.path / name}: is an input, and would be replaced. Give another -o.")
                own.remove(name)
        self._refuse_foreign(set(planned) - own)
        self._state["files"], self._planned = sorted(own), planned

    def _refuse_foreign(self, names: set[str]) -> None:
        for name in sorted(names):
            if os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name}: is in the way, and no run here wrote it. Move it, or give another -o."
                )

    def expect(self, names: list[str]) -> None:
        """List files before they exist, so that a run that is killed still owns them."""
        with self._listing:
            new = {*names, *self._planned} - set(self._state["files"])
            self._refuse_foreign(new)
            if self.staging is None and (new or self._state["finished"]):
                self._save(finished=False, files=sorted({*self._state["files"], *new}))

    @contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """Yield the path at which to write one file, which takes its name once it is whole."""
        self.expect([name])
        with atomic((self.staging or self.path) / name) as partial:
            yield partial
        self.keep(name)

    def write(self, files: Mapping[str, Table | str | bytes]) -> None:
        """Write some files by name. A table has the format that its name ends with."""
        for name, content in files.items():
            with self.file(name) as path:
                if isinstance(content, Table):
                    write_table(content, path, Path(name).suffix[1:])
                else:
                    path.write_bytes(content.encode(errors="backslashreplace") if isinstance(content, str) else content)

    @contextmanager
    def update(self, keep: bool = True, within: Path | None = None) -> Iterator[None]:
        """Change the folder, all or nothing. Its new files wait aside, and one renaming makes them count.

        Without `keep`, the files that are not written again are removed. `within` is this folder's place in an update
        of the folder above it, whose renaming then decides.
        """
        self.staging = staging = within or self.path / STATE / STAGED
        self._key, self._written = self._key or self._state["key"], set(self._state["files"] * keep)
        shutil.rmtree(staging, ignore_errors=True)
        try:
            yield
            self.finish()
        except BaseException:
            shutil.rmtree(staging, ignore_errors=True)
            raise
        finally:
            self.staging = None
        if within is None:
            staging.replace(self.path / STATE / READY)
            finish_update(self.path)

    def keep(self, name: str) -> None:
        """Count a file as part of these results."""
        self._written.add(name)

    def withdraw(self, *names: str) -> None:
        """Remove own files of an earlier run before new ones appear beside them."""
        for name in set(names) & set(self._state["files"]) if self.staging is None else ():
            (self.path / name).unlink(missing_ok=True)

    def finish(self) -> None:
        """Remove what earlier results left, and mark these as whole."""
        for name in set(self._state["files"]) - self._written:
            if not (self.path / name).parent.resolve().is_relative_to(self.path.resolve()):
                continue
            if self.staging:
                (self.staging / name).parent.mkdir(parents=True, exist_ok=True)
                (self.staging / f"{name}{REMOVED}").touch()
            else:
                (self.path / name).unlink(missing_ok=True)
        self._save(finished=True, key=self._key, files=sorted(self._written))

    def adopt(self, names: list[str], only_if_unlisted: bool = True) -> None:
        """Count some files as the folder's own, as when it was copied without its hidden state."""
        if not self._manifest(self.path).exists():
            self._state["finished"] = True
        elif only_if_unlisted:
            return
        self._state["files"] = sorted({*self._state["files"], *names})

    def _save(self, **changes: Any) -> None:
        self._state |= changes
        with atomic(self._manifest(self.staging or self.path)) as partial:
            partial.write_text(json.dumps(self._state, indent=1))
