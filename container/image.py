"""`python3 run.py image`: build the container image, and check it through its entrypoint."""

import argparse
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from container.engines import Buildah, Docker, Runner, Session, apptainer_runner, call, find_engine

ROOT = Path(__file__).resolve().parents[1]
DEBIAN_RELEASE = "bookworm"
OWN_BASE = f"localhost/gpusources-base:{DEBIAN_RELEASE}"
STRANGER = 43210  # a user whom the image does not know, as a cluster's are
LEAST_F1 = 0.85  # of the demo


@contextmanager
def open_folder() -> Iterator[Path]:
    """Yield a temporary folder that any user can write."""
    with TemporaryDirectory(prefix="gpusources-image-", ignore_cleanup_errors=True) as name:
        Path(name).chmod(0o777)
        yield Path(name)


def bootstrap(engine: Docker | Buildah) -> str:
    """Make a base image from Debian's packages, and return its tag."""
    if not shutil.which("mmdebstrap"):
        raise SystemExit("--bootstrap needs mmdebstrap. Install it, as with `apt-get install mmdebstrap`.")
    with open_folder() as folder:
        archive = folder / "base.tar"
        call("mmdebstrap", "--quiet", "--variant=minbase", "--include=ca-certificates", DEBIAN_RELEASE, archive)
        engine.import_files(archive, OWN_BASE)
    return OWN_BASE


def build(engine: Docker | Buildah, tag: str, device: str, base: str | None) -> None:
    """Build the image. The certificates that pip is told to use on this machine serve the build too."""
    options = ["--tag", tag, "--build-arg", f"DEVICE={device}"]
    if base:
        options += ["--build-arg", f"BASE={base}"]
    if certificates := os.environ.get("PIP_CERT"):
        options += ["--secret", f"id=certificates,src={certificates}"]
    engine.build(*options, ROOT)


def require(holds: object, what: str, output: str = "") -> None:
    """Print a check that has passed, or end the program at one that has not."""
    if not holds:
        raise SystemExit(f"{output}FAILED: {what}")
    print(f"ok: {what}", flush=True)


def check_demo(run: Runner, session: Session, how: str) -> None:
    """Run the demo, which must find its sources and write its report."""
    output = run(session, "demo", "-o", "demo")
    f1 = re.search(r"F1 (\d\.\d+)", output)
    is_written = (session.data / "demo" / "report.html").exists()
    require(f1 and float(f1[1]) > LEAST_F1 and is_written, f"the demo, {how} ({f1 and f1[0]})", output)


def check_as_on_a_cluster(run: Runner, how: str) -> None:
    """Run the demo as a user with a home of their own, which must then hold the compiled code."""
    with open_folder() as data, open_folder() as home:
        check_demo(run, Session(data, STRANGER, home), how)
        require((home / ".cache").is_dir(), "the user's own home is kept, and takes the caches")


def check(run: Runner, device: str) -> None:
    """Check the doctor, the kernels if the image has CuPy, and the demo for two kinds of user."""
    with open_folder() as data:
        output = run(Session(data), "doctor", *["--compile"] * (device != "cpu"))
        print(output, end="")
        require("cpu: usable" in output, "the doctor")
        if device != "cpu":
            require("All kernels compile." in output, "every kernel, compiled by the image's own CuPy")
        check_demo(run, Session(data), "as the image's unprivileged user")
        require((data / "demo").stat().st_uid != 0, "its files are not root's")
    check_as_on_a_cluster(run, "as a stranger who can write only their own folders")


def convert(engine: Docker | Buildah, tag: str, image: Path) -> None:
    """Write an image as a file for Apptainer."""
    with open_folder() as folder:
        engine.export(tag, folder / "image.tar")
        call("apptainer", "--quiet", "build", image, f"docker-archive:{folder / 'image.tar'}")


def main(arguments: list[str]) -> None:
    """Build and check the image that the arguments ask for."""
    parser = argparse.ArgumentParser(prog="run.py image", description=__doc__)
    parser.add_argument("--device", choices=("cuda12", "cuda13", "cpu"), default="cuda12", help="cpu is a small image")
    parser.add_argument("--tag", help="default: gpusources, or gpusources:cpu or gpusources:cuda13")
    bases = parser.add_mutually_exclusive_group()
    bases.add_argument("--base", help="another Debian image to build on")
    bases.add_argument("--bootstrap", action="store_true", help="make the base from Debian's packages, and pull none")
    parser.add_argument("--sif", type=Path, metavar="FILE", help="also write it for Apptainer, and check it there")
    options = parser.parse_args(arguments)
    if options.sif and not shutil.which("apptainer"):
        parser.error("--sif needs Apptainer. Install it, or leave that option out.")
    if options.sif and options.sif.exists():
        parser.error(f"{options.sif} exists. Move it, or give --sif another name.")
    tag = options.tag or ("gpusources" if options.device == "cuda12" else f"gpusources:{options.device}")

    engine = find_engine()
    print(f"Building {tag} with {engine.name}", flush=True)
    build(engine, tag, options.device, bootstrap(engine) if options.bootstrap else options.base)
    with engine.running(tag) as run:
        check(run, options.device)
    if options.sif:
        convert(engine, tag, options.sif)
        check_as_on_a_cluster(apptainer_runner(options.sif.resolve()), "under Apptainer")
    print(f"{tag} is built, and has passed its checks.")
