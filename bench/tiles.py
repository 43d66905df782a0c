"""Tiles against the untiled run, and the memory of a tiled run at twelve times the area."""

import shutil
from pathlib import Path

import numpy as np
from astropy.io import fits

from bench.common import SCRATCH, paper_field, print_table, timed_command
from gpusources import load
from gpusources.outputs.catalog import filled
from gpusources.simulation.scoring import FLUX_BANDS, at_matches, match


def run(name: str, maps: list[Path], *options: object) -> list[object]:
    shutil.rmtree(SCRATCH / name, ignore_errors=True)
    seconds, memory, _ = timed_command("extract", *maps, "--max-size", 110, "-o", SCRATCH / name, *options)
    return [
        fits.getval(maps[0], "NAXIS1"),
        len(maps),
        " ".join(map(str, options)) or "untiled",
        f"{seconds:.0f}",
        memory,
    ]


def main() -> None:
    rows = [run("whole", paper_field()), run("tiled", paper_field(), "--tile", 900)]
    whole, tiled = (
        catalog[catalog["reliable"]] for catalog in (load(SCRATCH / name).catalog for name in ("whole", "tiled"))
    )
    found = match(whole, tiled, np.full(len(whole), 2.0))
    same = found >= 0
    for band in FLUX_BANDS:
        agrees = np.isclose(at_matches(tiled, f"flux_{band}", found), filled(whole, f"flux_{band}"), 0.05, 0)
        same &= agrees | (filled(whole, f"significance_{band}") < 3.5)
    print(f"{same.mean():.1%} of {len(whole)} reliable sources match within 2 arcsec, and 5% in each flux from 160 to")
    print(f"500 microns in which they are detected. The tiled run has {len(tiled)}.\n", flush=True)
    rows += [run("one-band", paper_field(*field)[3:4], "--tile", 900) for field in ((1800, 467), (6234, 4000))]
    print_table([("Side", "Bands", "Options", "Seconds", "Peak GB"), *rows])


if __name__ == "__main__":
    main()
