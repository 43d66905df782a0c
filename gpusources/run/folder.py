"""A run's folder: its lock, its list of own files, atomic writes, and checkpoints."""

import errno
import hashlib
import json
import os
import shutil
import threading
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from gpusources.errors import InputError

FOLDER_FORMAT = 1
CHECKPOINT_FORMAT = 1
STATE = ".gpusources"
#: Within that, where the files of an update wait, and its name once they are all there.
STAGED, READY = "staged", "ready"
#: The refusal to replace results. A batch knows by these words that a field keeps the ones that it has.
ANOTHER_RUN = "holds the results of another run. Give --overwrite, or another -o."


@cache
def _code_digest() -> Any:
    state = hashlib.sha1(usedforsecurity=False)
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        state.update(path.read_bytes())
    return state


def digest(*parts: Any) -> str:
    """A key that changes with any of the arrays or plain values, or with the code of the package."""
    state = _code_digest().copy()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            state.update(json.dumps(part, sort_keys=True, default=str).encode())
    return state.hexdigest()


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` once it is whole and on the disk."""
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
    """Move the files of an update that was complete, but stopped before they were all in place."""
    ready = folder / STATE / READY
    try:
        for path in sorted(path for path in ready.rglob("*") if path.is_file()):
            with suppress(FileNotFoundError):  # another process is doing the same
                (folder / path.relative_to(ready)).parent.mkdir(exist_ok=True)
                path.replace(folder / path.relative_to(ready))
    except OSError as error:
        raise InputError(
            f"{folder}: its last update was stopped, and cannot be finished ({error.strerror}). Make it writable."
        ) from None
    shutil.rmtree(ready, ignore_errors=True)


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Keep writers out of a folder while it is read. Any number may read at once, and nothing is written for that."""
    with ExitStack() as stack:
        try:
            import fcntl

            fcntl.flock(stack.enter_context((folder / STATE / "lock").open("rb")), fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another run is writing there. Wait for it.") from None
        except (ImportError, OSError):  # the system has no such locks, or nothing has ever locked this folder
            pass
        yield


class Checkpoints:
    """Finished stages, by name and key. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    def load(self, name: str, key: str) -> tuple[dict[str, np.ndarray], Any] | None:
        """The arrays and notes of a stage, unless they are missing, damaged, of another format or of other inputs."""
        if self.folder is None:
            return None
        try:
            with (self.folder / f"{name}.npz").open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                about = json.loads(str(file["_about"]))
                if (about["format"], about["key"]) != (CHECKPOINT_FORMAT, key):
                    return None
                return {item: file[item] for item in file.files if item != "_about"}, about["notes"]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, key: str, arrays: dict[str, Any], notes: Any = None) -> None:
        if self.folder is not None:
            about = json.dumps({"format": CHECKPOINT_FORMAT, "key": key, "notes": notes})
            with atomic(self.folder / f"{name}.npz") as partial, partial.open("wb") as file:
                np.savez(file, _about=about, **arrays)

    def remove(self, name: str) -> None:
        if self.folder is not None:
            (self.folder / f"{name}.npz").unlink(missing_ok=True)


class Folder:
    """An output folder, locked while it is open. It replaces and removes only files that it has listed as its own."""

    def __init__(self, path: str | os.PathLike[str], overwrite: bool = False, task: str = "extract") -> None:
        self.path, self.overwrite = Path(path), overwrite
        self.checkpoints = Checkpoints(self.path / STATE / task)
        self._manifest = self.path / STATE / f"{task}.json"
        self._lock = FileLock(self.path / STATE / "lock", timeout=0)
        self._state: dict[str, Any] = {"format": FOLDER_FORMAT, "key": None, "finished": False, "files": []}
        self._written: set[str] = set()
        self._listing, self._key = threading.Lock(), ""
        self._staged: Path | None = None
        self._planned: list[str] = []

    def __enter__(self) -> "Folder":
        try:
            (self.path / STATE).mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
            with atomic(self.path / STATE / "probe") as probe:
                probe.touch()
            (self.path / STATE / "probe").unlink()
        except Timeout:
            raise InputError(f"{self.path}: another run is writing there. Wait for it, or give another -o.") from None
        except OSError as error:
            self._lock.release()
            if error.errno == errno.ENOSPC:
                raise
            raise InputError(
                f"{self.path}: cannot be written ({error.strerror}). Give another folder with -o."
            ) from None
        finish_update(self.path)
        with suppress(OSError, ValueError, TypeError):
            self._state |= json.loads(self._manifest.read_text())
        if self._state["format"] != FOLDER_FORMAT:
            self._lock.release()
            raise InputError(f"{self.path}: was written by a later gpusources. Upgrade, or give another -o.")
        self._remove_stale()
        return self

    def __exit__(self, *details: object) -> None:
        self._lock.release()

    def begin(self, key: str, planned: list[str], inputs: list[Path]) -> bool:
        """Claim the folder for the run with this key. Returns whether that run is already finished, and whole."""
        own, sources = set(self._state["files"]), {path.resolve() for path in inputs}
        for name in sorted(own | set(planned)):
            if (self.path / name).resolve() in sources:
                if name in planned:
                    raise InputError(f"{self.path / name}: is an input, and would be replaced. Give another -o.")
                own.remove(name)
        self._refuse_foreign(set(planned) - own)
        present = [name for name in own if (self.path / name).exists()]
        if self._state["finished"] and present and not self.overwrite:
            if self._state["key"] != key:
                raise InputError(f"{self.path}: {ANOTHER_RUN}")
            if len(present) == len(own) and own >= set(planned):
                return True
        self._state |= {"files": sorted(own)}
        self._key, self._planned = key, planned
        return False

    def _refuse_foreign(self, names: set[str]) -> None:
        for name in sorted(names):
            if os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name}: is in the way, and no run here wrote it. Move it, or give another -o."
                )

    def expect(self, names: list[str]) -> None:
        """List files before they exist, so that a run that is killed still owns them."""
        with self._listing:
            if new := {*names, *self._planned} - set(self._state["files"]):
                self._refuse_foreign(new)
            if new or self._state["finished"]:
                self._save(finished=False, files=sorted({*self._state["files"], *new}))

    @contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """Write one file atomically."""
        self.expect([name])
        with atomic((self._staged or self.path) / name) as partial:
            yield partial
        self.keep(name)

    @contextmanager
    def update(self, keep: bool = True, key: str = "") -> Iterator[None]:
        """Change a finished run, all or nothing. Its new files wait aside, and one renaming makes them count.

        Without `keep`, the files that it does not write again are removed. With a `key`, it becomes that run.
        """
        self._staged = staged = self.path / STATE / STAGED
        self._key, self._written = key or self._key or self._state["key"], set(self._state["files"] * keep)
        shutil.rmtree(staged, ignore_errors=True)
        try:
            yield
            self.finish()
            staged.replace(self.path / STATE / READY)
        finally:
            self._staged = None
            shutil.rmtree(staged, ignore_errors=True)
        finish_update(self.path)
        self._remove_stale()

    def keep(self, name: str) -> None:
        """Count a file as part of this run."""
        self._written.add(name)

    def withdraw(self, *names: str) -> None:
        """Remove own files of an earlier run before new ones appear beside them."""
        for name in set(names) & set(self._state["files"]) if self._staged is None else ():
            (self.path / name).unlink(missing_ok=True)

    def finish(self) -> None:
        """Remove what an earlier run left, and mark this one as whole."""
        stale = {*self._state["files"], *self._state.get("stale", ())} - self._written
        self._save(finished=True, key=self._key, files=sorted(self._written), stale=sorted(stale))
        if self._staged is None:
            self._remove_stale()

    def _remove_stale(self) -> None:
        """Remove the files that the last run no longer has. They stay listed until then, in case this is stopped."""
        for name in self._state.get("stale", ()):
            if (self.path / name).parent.resolve().is_relative_to(self.path.resolve()):
                (self.path / name).unlink(missing_ok=True)
        if self._state.get("stale"):
            self._save(stale=[])

    def take_over(self, subfolder: str, task: str) -> None:
        """Count as this folder's own the files that another task has listed in a subfolder."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            listed = json.loads((self.path / subfolder / STATE / f"{task}.json").read_text())["files"]
            present = {f"{subfolder}/{name}" for name in listed if (self.path / subfolder / name).exists()}
            self._state["files"] = sorted({*self._state["files"], *present})

    def adopt(self, names: list[str]) -> None:
        """Take the files of a run whose folder was copied without its hidden state."""
        if not self._manifest.exists():
            self._state |= {"finished": True, "files": names}

    def _save(self, **changes: Any) -> None:
        self._state |= changes
        with atomic(self._staged / STATE / self._manifest.name if self._staged else self._manifest) as partial:
            partial.write_text(json.dumps(self._state, indent=1))
