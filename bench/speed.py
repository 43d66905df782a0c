"""Time and peak memory, beside sep and SExtractor. Each time is the median of several runs, taken in turn."""

import argparse
import shutil
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from bench.common import SCRATCH, archive_field, in_memory, paper_field, print_table, timed_command
from bench.in_process import catalog_seconds, seconds_outside_backend
from bench.peers import PEERS, run_peer
from gpusources.config.options import PRESETS

PEER_SETTINGS = {"sep": (3, 4), "photutils": (3, 5), "astrodendro": (4, 2)}


class Timing(NamedTuple):
    seconds: float
    memory: float = np.nan  # GB
    stages: str = ""


class Case(NamedTuple):
    run: Callable[[str], Timing]  # given the device
    over: str = "sep"  # what it is compared with
    side: int = 1800  # pixels
    once: bool = False


def positions(count: int) -> Path:
    """Return a table of random places in the paper's field."""
    x, y = np.random.default_rng(0).uniform(50, 1750, (2, count))
    table = Table(WCS(fits.getheader(paper_field()[0])).pixel_to_world_values(x, y), names=("ra", "dec"))
    table.write(path := SCRATCH / f"positions-{count}.ecsv", overwrite=True)
    return path


def peer_seconds(name: str, maps: list[fits.PrimaryHDU]) -> float:
    """Return the time of another extractor on maps of one grid, with no start-up, reading or writing."""
    start = time.perf_counter()
    run_peer(name, PEER_SETTINGS[name], maps)
    return time.perf_counter() - start


def peer(name: str, device: str = "cpu") -> Timing:
    """Return the time of another extractor on the paper's field."""
    return Timing(peer_seconds(name, in_memory(paper_field())))


def sep_on_own_grids(device: str) -> Timing:
    """Return the time of sep on the archive's files as they are. Its six lists are not merged."""
    maps = in_memory(archive_field())
    start = time.perf_counter()
    for hdu in maps:
        beam = hdu.header["BMAJ"] / WCS(hdu.header).proj_plane_pixel_scales()[0].to_value("deg")
        PEERS["sep"][0](hdu.data.astype(np.float32), beam, *PEER_SETTINGS["sep"])
    return Timing(time.perf_counter() - start)


def sextractor(maps: Callable[[], list[Path]], device: str) -> Timing:
    """Return the time of the program SExtractor on each of some files in turn, with the settings that sep has."""
    (folder := SCRATCH / "sextractor").mkdir(exist_ok=True)
    (folder / "default.param").write_text("X_IMAGE\nY_IMAGE\nFLUX_ISO\nFLUXERR_ISO\nA_IMAGE\nB_IMAGE\nTHETA_IMAGE\n")
    (folder / "default.conv").write_text("CONV NORM\n1 2 1\n2 4 2\n1 2 1\n")
    (threshold, mesh), seconds = PEER_SETTINGS["sep"], 0.0
    for path in maps():
        header = fits.getheader(path)
        beam = header["BMAJ"] / WCS(header).proj_plane_pixel_scales()[0].to_value("deg")
        options = {"DETECT_THRESH": threshold, "ANALYSIS_THRESH": threshold, "BACK_SIZE": round(mesh * beam)}
        options |= {"DETECT_MINAREA": max(round(beam**2 / 2), 5), "DEBLEND_MINCONT": 1e-4, "WEIGHT_TYPE": "BACKGROUND"}
        options |= {"MEMORY_PIXSTACK": header["NAXIS1"] * header["NAXIS2"], "NTHREADS": 2}
        words = [str(word) for key, value in options.items() for word in (f"-{key}", value)]
        start = time.perf_counter()
        subprocess.run(["source-extractor", path, *words], cwd=folder, check=True, capture_output=True)
        seconds += time.perf_counter() - start
    return Timing(seconds)


def command(maps: Callable[[], list[Path]], *options: object, compiling: bool = False) -> Callable[[str], Timing]:
    """Return what times the whole command with its default outputs. An option may be a function that gives it."""

    def run(device: str) -> Timing:
        for folder in (SCRATCH / "out", cache := SCRATCH / "cache"):
            shutil.rmtree(folder, ignore_errors=True)
        empty = {"NUMBA_CACHE_DIR": str(cache), "CUPY_CACHE_DIR": str(cache)} if compiling else None
        words = "extract", *maps(), "-o", SCRATCH / "out", "--threads", 2, "--device", device
        more = (option() if callable(option) else option for option in options)
        seconds, memory, output = timed_command(*words, *more, environment=empty)
        return Timing(seconds, memory, output[output.rindex("(") + 1 : output.rindex(")")])

    return run


CASES = {
    "sep": Case(partial(peer, "sep")),
    "sep-archive": Case(sep_on_own_grids),
    "sextractor": Case(partial(sextractor, paper_field)),
    "sextractor-archive": Case(partial(sextractor, archive_field)),
    "catalog": Case(lambda device: Timing(catalog_seconds(in_memory(paper_field()), device))),
    "catalog-archive": Case(lambda device: Timing(catalog_seconds(in_memory(archive_field()), device))),
    "outside-backend": Case(lambda device: Timing(seconds_outside_backend(in_memory(archive_field())))),
    "command": Case(command(paper_field)),
    "command-archive": Case(command(archive_field)),
    "paper-preset": Case(command(paper_field, "--preset", "paper")),
    "paper-2012-preset": Case(command(paper_field, "--preset", "paper-2012"), once=True),
    "crowded": Case(command(partial(paper_field, 1800, 4670)), over="command"),
    "2000-positions": Case(command(paper_field, "--positions", partial(positions, 2000))),
    "20000-positions": Case(command(paper_field, "--positions", partial(positions, 20000)), over="2000-positions"),
    "first-run": Case(command(paper_field, compiling=True), over="command"),
    "largest": Case(command(partial(paper_field, 6234, 4000)), side=6234, once=True),
    "photutils": Case(partial(peer, "photutils"), once=True),
    "astrodendro": Case(partial(peer, "astrodendro"), once=True),
}


DEFAULT = [name for name in CASES if shutil.which("source-extractor") or not name.startswith("sextractor")]


def warm_up(device: str) -> None:
    """Fill the caches of compiled code, and import and load all that this process will use."""
    for preset in PRESETS:
        options = "-o", SCRATCH / "warm", "--overwrite", "--preset", preset, "--device", device
        timed_command("extract", *paper_field(300, 12), *options)
    catalog_seconds(in_memory(archive_field()), device)
    seconds_outside_backend(in_memory(archive_field()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=DEFAULT, help=", ".join(CASES))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--runs", type=int, default=3)
    options, runs = parser.parse_args(), defaultdict(list)
    warm_up(options.device)
    wanted = {"sep", "sep-archive", *options.cases, *(CASES[name].over for name in options.cases)}
    names = [name for name in CASES if name in wanted]
    for turn in range(options.runs):
        for name in (name for name in names if not (turn and CASES[name].once)):
            runs[name].append(CASES[name].run(options.device))
    seconds = {name: median(run.seconds for run in runs[name]) for name in names}
    heads = "Case", "Seconds", "Times as long as", "Times as long as sep on the archive's files"
    rows = [(*heads, "µs a pixel", "Peak GB", "Seconds by stage")]
    for name in names:
        case, middle = CASES[name], sorted(runs[name])[len(runs[name]) // 2]
        on_archive = seconds[name] / seconds["sep-archive"] if name.endswith("-archive") else ""
        per_pixel = 1e6 * seconds[name] / case.side**2
        ratio = f"{case.over}: {seconds[name] / seconds[case.over]:.2f}"
        rows.append((name, seconds[name], ratio, on_archive, per_pixel, middle.memory, middle.stages))
    print_table(rows)


if __name__ == "__main__":
    main()
