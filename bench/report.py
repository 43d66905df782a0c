"""All that a GPU must show, in one Markdown file, in under 8 minutes and with no network.

Each part has a process and a time of its own, so a fault or a hang in one costs no other. The file is written anew
after each part.
"""

import argparse
import datetime
import os
import platform
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import psutil

from bench.common import ROOT
from gpusources import __version__
from gpusources.backends import available_threads

MOST_SECONDS = 460
LIBRARIES = "astropy", "cupy", "numba", "numpy", "nvidia-cuda-nvrtc", "nvidia-cufft", "scipy", "sep"


class Part(NamedTuple):
    """One section of the report."""

    title: str
    command: Sequence[str]
    most_seconds: float


def parts(rehearse: bool) -> dict[str, Part]:
    """Return the parts by name, with the most needed first: the last are left out if the time runs out."""
    titles_and_limits = {
        "doctor": ("`gpusources doctor`", 120),
        "aquila": ("Aquila, through the command", 150),
        "tests": ("The tests that need a GPU", 150),
        "presets": ("The presets on both devices, beside sep", 120),
        "operations": ("The device's time by operation", 60),
        "large": ("A large field", 60),
        "sanitizer": ("compute-sanitizer", 120),
    }
    return {
        name: Part(title, [sys.executable, "-u", "-m", "bench.gpu_parts", name, *["--rehearse"] * rehearse], limit)
        for name, (title, limit) in titles_and_limits.items()
    }


def _answer(*command: str) -> str:
    """Return what a program prints, or nothing if it is not there or fails."""
    try:
        return subprocess.check_output(command, text=True, cwd=ROOT, stderr=subprocess.DEVNULL, timeout=20).strip()
    except (OSError, subprocess.SubprocessError):
        return ""


def circumstances(commit: str | None) -> str:
    """Return a table of the commit, the hardware and the versions."""
    installed = {str(package.name).lower(): package.version for package in metadata.distributions()}
    processor = [line.partition(":")[2] for line in _answer("lscpu").splitlines() if line.startswith("Model name")]
    gpus = _answer("nvidia-smi", "--query-gpu=name,memory.total,driver_version", "--format=csv,noheader")
    facts = {
        "Date": datetime.date.today().isoformat(),
        "Commit": commit or _answer("git", "describe", "--always", "--dirty") or "not known",
        "GPU, memory, driver": "; ".join(gpus.splitlines()) or "none found",
        "CPU": f"{''.join(processor[:1]).strip() or platform.machine()}, {available_threads()} threads",
        "Memory": f"{psutil.virtual_memory().total / 1e9:.0f} GB",
        "gpusources, Python": f"{__version__}, {platform.python_version()}",
        "Libraries": ", ".join(f"{name} {installed[name]}" for name in sorted(installed) if name.startswith(LIBRARIES)),
    }
    return "\n".join(["| | |", "|---|---|", *(f"| {name} | {value} |" for name, value in facts.items())])


def outcome_of(part: Part, seconds: float) -> tuple[str, str]:
    """Return a part's verdict and what it printed. It is stopped, with all that it started, after so many seconds."""
    if seconds <= 0:
        return "NOT RUN, as no time was left", ""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(part.command, cwd=ROOT, text=True, start_new_session=True, **pipes) as process:
        try:
            printed, errors = process.communicate(timeout=seconds)
            verdict = "FAILED" if process.returncode else "passed"
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            (printed, errors), verdict = process.communicate(), "FAILED, as it ran out of time"
    printed += "\n```\n" * (printed.count("```") % 2)
    if verdict != "passed" and errors.strip():
        printed += "\n".join(["", "```text", *errors.splitlines()[-40:], "```"])
    return verdict, printed.replace(f"{ROOT}{os.sep}", "").strip()


def write_report(path: Path, head: str, chosen: Sequence[Part], most_seconds: float = MOST_SECONDS) -> bool:
    """Run the parts into the file at `path`, which opens with `head`, and return whether all passed."""
    deadline, verdicts, sections = time.monotonic() + most_seconds, dict[str, str](), list[str]()

    def write() -> None:
        rows = (f"| {part.title} | {verdicts.get(part.title, 'NOT RUN | ')} |" for part in chosen)
        summary = "\n".join(["| Part | Verdict | Seconds |", "|---|---|---|", *rows])
        path.write_text("\n\n".join([head, summary, *sections]) + "\n", encoding="utf-8")

    path.parent.mkdir(parents=True, exist_ok=True)
    write()
    for part in chosen:
        start = time.monotonic()
        verdict, printed = outcome_of(part, min(part.most_seconds, deadline - start))
        verdicts[part.title] = f"{verdict} | {time.monotonic() - start:.0f}"
        sections.append(f"## {part.title}\n\n{printed or verdict}")
        print(f"{part.title}: {verdict}", flush=True)
        write()
    return all(verdict.startswith("passed") for verdict in verdicts.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts(False))}; by default all")
    parser.add_argument("-o", "--output", type=Path, help="default: bench/reports/gpu.md, or rehearsal.md here")
    parser.add_argument("--commit", help="the commit of this tree, where it was copied without its history")
    parser.add_argument("--rehearse", action="store_true", help="on the test double and small fields, with no GPU")
    options = parser.parse_args()
    every = parts(options.rehearse)
    if unknown := set(options.parts) - set(every):
        parser.error(f"there is no part {unknown.pop()}")
    title = "# A rehearsal on the test double: no GPU was used or timed" if options.rehearse else "# A run on a GPU"
    path = options.output or (Path("rehearsal.md") if options.rehearse else ROOT / "bench/reports/gpu.md")
    head = f"{title}\n\n{circumstances(options.commit)}"
    passed = write_report(path, head, [every[name] for name in options.parts or every])
    print(f"See {path}")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
