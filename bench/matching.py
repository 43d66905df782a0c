"""The time of `match` for two large tables, beside that of reading them, and its memory."""

import argparse
import shutil
import time
from pathlib import Path

import numpy as np
from astropy.table import Table

import gpusources
from bench.common import SCRATCH, print_table, timed_command
from gpusources.inputs.tables import read_table


def write_tables(rows: int, form: str) -> list[Path]:
    """Return two tables of the same sources, 0.5 arcsec apart. The last cell of each has 2,000 characters."""
    rng, paths = np.random.default_rng(0), [SCRATCH / f"side-{number}.{form}" for number in (1, 2)]
    places = rng.uniform(10, 20, (2, rows))
    SCRATCH.mkdir(exist_ok=True)
    for path in paths:
        ra, dec = places + rng.normal(0, 0.5 / 3600, places.shape)
        columns = {"id": np.arange(rows), "ra": ra, "dec": dec, "flux": rng.lognormal(size=rows)}
        Table(columns | {"fwhm": rng.uniform(6, 20, rows), "note": ["x"] * rows}).write(path, overwrite=True)
        path.write_text(path.read_text()[:-2] + "x" * 2000 + "\n")
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    lines = [("Form", "Radius", "Reading, s", "Match, s", "Ratio", "The command, s", "Peak GB")]
    for form in ("csv", "ecsv"):
        paths = write_tables(parser.parse_args().rows, form)
        gpusources.match(*[{"ra": [1.0], "dec": [1.0]}] * 2, radius=1)  # imports
        for radius in (3, None):
            start = time.perf_counter()
            for path in paths:
                read_table(path)
            reading = time.perf_counter() - start
            gpusources.match(*paths, radius=radius)
            matching = time.perf_counter() - start - reading
            shutil.rmtree(SCRATCH / "matched", ignore_errors=True)
            command = timed_command("match", *paths, *["--radius", radius] * bool(radius), "-o", SCRATCH / "matched")
            lines.append((form, radius or "from sizes", reading, matching, matching / reading, *command[:2]))
    print_table(lines)


if __name__ == "__main__":
    main()
