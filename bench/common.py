"""What the benchmarks share: the test data, Markdown tables, and timed commands."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from gpusources.simulation.skies import PAPER_BEAMS, write_sky

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
SCRATCH = Path(tempfile.gettempdir()) / "gpusources-bench"
#: A process starts with the peak memory of its parent. So a small one runs the command, and prints its time and peak.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(status)
"""


def print_table(rows: Iterable[Sequence[Any]]) -> None:
    for number, row in enumerate(rows):
        print(
            "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
        if number == 0:
            print("|---" * len(row) + "|")
    print()


def paper_field(size: int = 1800, sources: int = 467) -> list[Path]:
    """Pixels of 2 arcsec and six beams of 5 to 35 arcsec, as in the paper. It is made once, in a process of its own."""
    folder = SCRATCH / f"field-{size}-{sources}"
    if not (folder / "truth.ecsv").exists():
        subprocess.run([sys.executable, "-m", "bench.common", folder, str(size), str(sources)], check=True)
    return sorted(folder.glob("band*.fits"))


def archive_field() -> list[Path]:
    """Return the paper's field on grids of 2, 2, 3.2, 6, 10 and 14 arcsec, like those of Herschel's archive."""
    folder = SCRATCH / "archive"
    if len(list(folder.glob("band*.fits"))) < len(PAPER_BEAMS):
        subprocess.run([sys.executable, "-B", DATA.parent / "tools/archive.py", folder, *paper_field()], check=True)
    return sorted(folder.glob("band*.fits"))


def timed_command(*arguments: Any, environment: dict[str, str] | None = None) -> tuple[float, float, str]:
    """Return the seconds, the peak memory in GB, and the standard output of a whole `gpusources` command."""
    installed = {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
    command = [sys.executable, "-c", _WATCHER, sys.executable, "-m", "gpusources", *map(str, arguments)]
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | installed | (environment or {}))
    if run.returncode:
        raise SystemExit(run.stderr)
    seconds, peak = map(float, run.stderr.split()[-2:])
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), run.stdout


if __name__ == "__main__":
    write_sky(Path(sys.argv[1]), True, size=int(sys.argv[2]), sources=int(sys.argv[3]), pixel=2.0, beams=PAPER_BEAMS)
