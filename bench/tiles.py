"""Tiles against the untiled run, and the memory of a tiled run at ten times the area."""

import shutil

import numpy as np

from bench.common import SCRATCH, paper_field, print_table, timed_command
from gpusources import load
from gpusources.outputs.catalog import filled
from gpusources.survey.scoring import FLUX_BANDS, at_matches, match


def run(name: str, size: int, *options: object) -> tuple[str, str, str, float]:
    shutil.rmtree(SCRATCH / name, ignore_errors=True)
    maps = paper_field(size, round(467 * (size / 1800) ** 2))
    seconds, memory, _ = timed_command("extract", *maps, "--max-size", 110, "-o", SCRATCH / name, *options)
    return f"{size} x {size}", " ".join(map(str, options)) or "untiled", f"{seconds:.0f}", memory


def main() -> None:
    rows = [run("whole", 1800), run("tiled", 1800, "--tile", 900)]
    whole, tiled = (
        catalog[catalog["reliable"]] for catalog in (load(SCRATCH / name).catalog for name in ("whole", "tiled"))
    )
    found = match(whole, tiled, np.full(len(whole), 2.0))
    same = found >= 0
    for band in FLUX_BANDS:
        agrees = abs(at_matches(tiled, f"flux_{band}", found) / filled(whole, f"flux_{band}") - 1) <= 0.05
        same &= agrees | (filled(whole, f"significance_{band}") < 3.5)
    print(f"{same.mean():.1%} of {len(whole)} reliable sources match within 2 arcsec, and 5% in each flux from 160 to")
    print(f"500 microns in which they are detected. The tiled run has {len(tiled)}.\n", flush=True)
    print_table([("Field", "Options", "Seconds", "Peak GB"), *rows, run("wide", 5700, "--tile", 900)])


if __name__ == "__main__":
    main()
