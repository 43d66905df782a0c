"""What the benchmarks share: the test data, Markdown tables, and timed commands."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from gpusources.simulation.skies import PAPER_BEAMS, write_sky

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
SCRATCH = Path(tempfile.gettempdir()) / "gpusources-bench"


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


def timed_command(*arguments: Any, environment: dict[str, str] | None = None) -> tuple[float, float, str]:
    """Seconds, peak memory in GB, and the standard output of a whole `gpusources` command."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "gpusources", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        installed = {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
        process = subprocess.Popen(command, stdout=out, stderr=err, env=os.environ | installed | (environment or {}))
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        for file in (out, err):
            file.seek(0)
        if process.returncode:
            raise SystemExit(err.read())
        return seconds, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024), out.read()


if __name__ == "__main__":
    write_sky(Path(sys.argv[1]), True, size=int(sys.argv[2]), sources=int(sys.argv[3]), pixel=2.0, beams=PAPER_BEAMS)
