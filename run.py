#!/usr/bin/env python3
"""Set up a virtual environment beside this file, then run the demo, the tests or the linters in it.

The task `image` builds and checks the container image instead.
"""

import argparse
import hashlib
import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
EXTRAS = {"demo": "", "test": "[test]", "lint": "[test,lint]"}
# Enough to compile and emulate the kernels with no GPU. CuPy is pinned, as the compile test patches its private names.
# container/install.sh installs the same releases of it.
CUDA_CHECKS = {
    12: ["cupy-cuda12x==14.3.0", "nvidia-cuda-nvrtc-cu12>=12.9,<13", "nvidia-cuda-runtime-cu12>=12.9,<13"],
    13: ["cupy-cuda13x==14.2.0", "nvidia-cuda-nvrtc>=13,<14", "nvidia-cuda-runtime>=13,<14"],
}


def cuda_packages(major: int | None) -> list[list[str]]:
    if major is None:
        return []
    return [CUDA_CHECKS[major]]


def lowest_versions() -> list[str]:
    """The oldest release of each dependency that pyproject.toml allows."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def call(*command: object, folder: Path = ROOT) -> None:
    if status := subprocess.call([str(part) for part in command], cwd=folder):
        raise SystemExit(status)


def install(environment: Path, requirements: list[list[str]]) -> Path:
    """The folder of the environment's programs. What is already installed is not installed again."""
    programs = environment / ("Scripts" if os.name == "nt" else "bin")
    if not list(programs.glob("pip*")):
        venv.create(environment, with_pip=True)
    for arguments in requirements:
        stamp = (
            environment
            / hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + str(arguments).encode()).hexdigest()[:16]
        )
        if not stamp.exists():
            print(f"Installing {' '.join(arguments)} into {environment}", flush=True)
            call(
                programs / "python",
                "-m",
                "pip",
                "install",
                "--quiet",
                "--prefer-binary",
                "--disable-pip-version-check",
                *arguments,
            )
            stamp.touch()
    return programs


def main() -> None:
    if sys.argv[1:2] == ["image"]:
        from container import image

        return image.main(sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to the demo or to pytest.")
    parser.add_argument("task", choices=[*EXTRAS, "image"])
    parser.add_argument("--cuda", action="store_const", const=12, help="add CuPy, to check the CUDA path with no GPU")
    parser.add_argument(
        "--cuda13", action="store_const", const=13, dest="cuda", help="the same for CUDA 13, in another --venv"
    )
    parser.add_argument("--lowest", action="store_true", help="use the oldest dependencies that are allowed")
    parser.add_argument("--venv", type=Path, default=ROOT / ".venv", help="where the environment goes")
    options, others = parser.parse_known_args()
    if sys.version_info[:2] < (3, 11):  # noqa: UP036
        raise SystemExit("gpusources needs Python 3.11 or later.")
    if options.task == "image":
        parser.error("image must be the first argument.")
    package = ["-e", f".{EXTRAS[options.task]}", *(lowest_versions() if options.lowest else ())]
    programs = install(options.venv.resolve(), [package, *cuda_packages(options.cuda)])
    if options.task == "demo":
        call(programs / "python", "-m", "gpusources", "demo", *others, folder=Path.cwd())
    elif options.task == "test":
        call(
            programs / "python",
            "-m",
            "pytest",
            "--numprocesses",
            "auto",
            "--maxprocesses",
            "4",
            "--dist",
            "worksteal",
            *others,
        )
    else:
        call(programs / "ruff", "check", ".")
        call(programs / "ruff", "format", "--check", ".")
        call(programs / "mypy")
        call(programs / "hadolint", "Dockerfile")


if __name__ == "__main__":
    main()
