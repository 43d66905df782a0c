"""The time and peak memory of the whole command, beside sep. Each time is the median of several runs, taken in turn."""

import argparse
import shutil
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from bench.common import SCRATCH, paper_field, print_table, timed_command
from bench.peers import run_peer

#: Pixels on a side, sources, and further options.
CASES: dict[str, tuple[int, int, tuple[str, ...]]] = {
    "paper-field": (1800, 467, ()),
    "paper-preset": (1800, 467, ("--preset", "paper")),
    "crowded": (1800, 4670, ()),
    "2000-positions": (1800, 467, ("--positions", "2000")),
    "20000-positions": (1800, 467, ("--positions", "20000")),
    "first-run": (1800, 467, ()),
    "largest": (6234, 4000, ()),
}
PEER_SETTINGS = {"sep": (3, 4), "photutils": (3, 5), "astrodendro": (4, 2)}
#: What each case is compared with.
OVER = {"crowded": "paper-field", "20000-positions": "2000-positions", "first-run": "paper-field"}
ONCE = "largest", "photutils", "astrodendro"


def positions(count: int) -> Path:
    """A table of random places in the paper's field."""
    x, y = np.random.default_rng(0).uniform(50, 1750, (2, count))
    table = Table(WCS(fits.getheader(paper_field()[0])).pixel_to_world_values(x, y), names=("ra", "dec"))
    table.write(path := SCRATCH / f"positions-{count}.ecsv", overwrite=True)
    return path


def run_case(name: str, device: str) -> tuple[float, float, str]:
    """Seconds, GB, and the seconds by stage."""
    if name in PEER_SETTINGS:
        maps = [fits.PrimaryHDU(*fits.getdata(path, header=True)) for path in paper_field()]
        start = time.perf_counter()
        run_peer(name, PEER_SETTINGS[name], maps)
        return time.perf_counter() - start, np.nan, ""
    size, sources, options = CASES[name]
    more = ("--positions", positions(int(options[1]))) if "--positions" in options else options
    for folder in (SCRATCH / "out", cache := SCRATCH / "cache"):
        shutil.rmtree(folder, ignore_errors=True)
    empty = {"NUMBA_CACHE_DIR": str(cache), "CUPY_CACHE_DIR": str(cache)} if name == "first-run" else None
    command = "extract", *paper_field(size, sources), "-o", SCRATCH / "out", "--threads", 2, "--device", device, *more
    seconds, memory, output = timed_command(*command, environment=empty)
    return seconds, memory, output[output.rindex("(") + 1 : output.rindex(")")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "photutils", "astrodendro"], help=", ".join(CASES))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--runs", type=int, default=3)
    options, runs = parser.parse_args(), defaultdict(list)
    for preset in ("default", "paper"):  # fills the caches
        warm = "-o", SCRATCH / "warm", "--overwrite", "--preset", preset, "--device", options.device
        timed_command("extract", *paper_field(300, 12), *warm)
    names = list(dict.fromkeys(["sep", *(OVER[name] for name in options.cases if name in OVER), *options.cases]))
    for turn in range(options.runs):
        for name in (name for name in names if not (turn and name in ONCE)):
            runs[name].append(run_case(name, options.device))
    seconds = {name: median(run[0] for run in runs[name]) for name in names}
    rows = [("Case", "Ratio", "Over", "Seconds", "µs a pixel", "Peak GB", "Seconds by stage")]
    for name in names:
        over, (_, memory, stages) = OVER.get(name, "sep"), sorted(runs[name])[len(runs[name]) // 2]
        per_pixel = 1e6 * seconds[name] / CASES.get(name, CASES["paper-field"])[0] ** 2
        rows.append((name, seconds[name] / seconds[over], over, seconds[name], per_pixel, memory, stages))
    print_table(rows)


if __name__ == "__main__":
    main()
