"""The programs that can build and run an image: Docker, Podman or Buildah, and Apptainer for running it."""

import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol


class Session(NamedTuple):
    """How a container is started."""

    data: Path  # is mounted at /data, the working folder
    user: int | None = None  # None is the image's own
    home: Path | None = None  # the user's own. With it, nothing else but /data and /tmp can be written.


class Runner(Protocol):
    """Runs one image."""

    def __call__(self, session: Session, *arguments: str) -> str:
        """Return what the image's entrypoint prints for these arguments. A failure ends the program."""


def call(*command: object, capture: bool = False) -> str:
    """Run a command, and return its output if that is to be captured. A failure ends the program."""
    words = [str(word) for word in command]
    done = subprocess.run(words, text=True, stdout=subprocess.PIPE if capture else None)
    if done.returncode:
        raise SystemExit(f"{done.stdout or ''}Failed with status {done.returncode}: {' '.join(words)}")
    return done.stdout or ""


def _works(*command: str) -> bool:
    """Return whether a program is installed, and this call of it succeeds."""
    return bool(shutil.which(command[0])) and not subprocess.run(command, capture_output=True).returncode


def _session_options(session: Session) -> list[str]:
    """Return the options of `run` that the three engines share."""
    options = ["--volume", f"{session.data}:/data"]
    if session.user is not None:
        options += ["--user", str(session.user)]
    if session.home is not None:
        options += ["--volume", f"{session.home}:/home/own", "--env", "HOME=/home/own"]
    return options


class Docker:
    """Docker, or Podman, which takes the same commands."""

    def __init__(self, program: str) -> None:
        self.name = program

    def build(self, *options: object) -> None:
        """Build an image from the Dockerfile."""
        call(self.name, "build", *options)

    def import_files(self, archive: Path, tag: str) -> None:
        """Make an image of the files in a tar archive."""
        call(self.name, "import", archive, tag)

    def export(self, tag: str, archive: Path) -> None:
        """Save an image as a Docker archive."""
        call(self.name, "save", "--output", archive, tag)

    @contextmanager
    def running(self, tag: str) -> Iterator[Runner]:
        """Yield what runs an image."""

        def run(session: Session, *arguments: str) -> str:
            read_only = ["--read-only", "--tmpfs", "/tmp"] if session.home else []
            return call(self.name, "run", "--rm", *_session_options(session), *read_only, tag, *arguments, capture=True)

        yield run


class Buildah:
    """Buildah, which needs neither a daemon nor a container runtime."""

    name = "buildah"

    def __init__(self) -> None:
        os.environ.setdefault("BUILDAH_ISOLATION", "chroot")
        if not _works("buildah", "info"):  # within another container, overlays cannot be mounted
            os.environ.setdefault("STORAGE_DRIVER", "vfs")

    def build(self, *options: object) -> None:
        """Build an image from the Dockerfile."""
        call("buildah", "bud", *options)

    def import_files(self, archive: Path, tag: str) -> None:
        """Make an image of the files in a tar archive."""
        with self._container("scratch") as container:
            call("buildah", "add", "--quiet", container, archive, "/")
            call("buildah", "commit", "--quiet", container, tag)

    def export(self, tag: str, archive: Path) -> None:
        """Save an image as a Docker archive."""
        call("buildah", "push", "--quiet", tag, f"docker-archive:{archive}")

    @contextmanager
    def _container(self, image: str) -> Iterator[str]:
        """Yield the name of a new container, which is removed afterwards: each may be a whole copy of its image."""
        container = call("buildah", "from", "--pull-never", image, capture=True).strip()
        try:
            yield container
        finally:
            call("buildah", "rm", container, capture=True)

    @contextmanager
    def running(self, tag: str) -> Iterator[Runner]:
        """Yield what runs an image. `buildah run` ignores the entrypoint, so that is read from the image."""
        about = json.loads(call("buildah", "inspect", "--type", "image", tag, capture=True))
        entrypoint = about["OCIv1"]["config"]["Entrypoint"]
        with self._container(tag) as container:

            def run(session: Session, *arguments: str) -> str:
                # Buildah has no read-only containers. But /cache is all else that a user could write.
                read_only = ["--volume", f"{session.data}:/cache:ro"] if session.home else []
                options = *_session_options(session), *read_only
                return call("buildah", "run", *options, container, "--", *entrypoint, *arguments, capture=True)

            yield run


def find_engine() -> Docker | Buildah:
    """Return the first engine that works here. Docker's client alone does not."""
    for program in ("docker", "podman"):
        if _works(program, "info"):
            return Docker(program)
    if shutil.which("buildah"):
        return Buildah()
    raise SystemExit("No engine can build the image. Start Docker, or install Podman or Buildah.")


def apptainer_runner(image: Path) -> Runner:
    """Return what runs an Apptainer image. That is always read-only, and its user is the caller."""

    def run(session: Session, *arguments: str) -> str:
        places = ["--bind", f"{session.data}:/data", "--pwd", "/data", "--home", f"{session.home}:/home/own"]
        return call("apptainer", "run", "--no-privs", *places, image, *arguments, capture=True)

    return run
