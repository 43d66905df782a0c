"""Recovers the slope of the mass function from simulated surveys, with `batch`, `completeness` and `publish` alone.

`python -m bench.slopes --in-memory` writes no field's folder, which is several times quicker.
"""

import argparse
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

from astropy.table import Table

import gpusources
from bench.common import SCRATCH, print_table
from bench.interferometer import OPACITY, write_survey
from gpusources.results.experiment import seed_of
from gpusources.results.survey import Status


def seconds_of(*arguments: object) -> float:
    """Return how long a command takes."""
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "gpusources", *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - start


def by_commands(folder: Path) -> tuple[Table, str]:
    """Return the census of the fields in a folder, and the time of `completeness` over that of `batch`."""
    batch = seconds_of("batch", folder / "fields.csv", "--opacity", OPACITY, "-o", folder / "survey")
    trials = seconds_of("completeness", folder / "survey")
    seconds_of("publish", folder / "survey", "--prefix", "SIM", "-o", folder / "paper")
    return Table.read(folder / "paper/census.ecsv"), f"{trials / batch:.1f}"


def in_memory(folder: Path) -> tuple[Table, str]:
    """Return the same census as `by_commands`, and no time."""
    runs = {}
    for name, image, distance, kelvin in Table.read(folder / "fields.csv").iterrows(
        "field", "image", "distance", "temperature"
    ):
        run = gpusources.extract(folder / image, distance=distance, temperature=kelvin, opacity=OPACITY)
        runs[str(name)] = gpusources.completeness(run, seed=seed_of(name, 0)) if len(run.catalog) else run
    survey = gpusources.Survey(runs, dict.fromkeys(runs, Status("done")), {})
    return gpusources.publish(survey, prefix="SIM").census, ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slopes", type=float, nargs="+", default=[1.0, 1.35, 1.7])
    parser.add_argument("--seeds", type=int, nargs="+", default=[21])
    parser.add_argument("--in-memory", action="store_true")
    asked, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for slope in asked.slopes:
        for seed in asked.seeds:
            shutil.rmtree(folder := SCRATCH / f"slopes-{slope}-{seed}", ignore_errors=True)
            write_survey(folder, 40, seed, slope)
            census, ratio = (in_memory if asked.in_memory else by_commands)(folder)
            found = {row["quantity"]: row for row in census}
            fit, cores = found["slope_cores"], found["slope_cores_cores"]["value"]
            rows.append((slope, seed, f"{fit['value']:.2f} +- {fit['error']:.2f}", f"{cores:.0f}", ratio))
            shutil.rmtree(folder)
    print_table([("True slope", "Seed", "Found", "Cores in the fit", "Time of completeness over batch"), *rows])
