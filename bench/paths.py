"""The time of the paths beside a plain extraction, each over that of its yardstick."""

import argparse
import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from astropy.table import Table

import gpusources
from bench.common import SCRATCH, paper_field, print_table, timed_command
from bench.interferometer import OPACITY, write_survey
from bench.public import aquila_maps
from bench.speed import positions

#: What was timed, its seconds, the yardstick, and the seconds of that.
Row = tuple[str, float, str, float]


def fresh(name: str) -> Path:
    """Return the path of a scratch folder that does not exist."""
    shutil.rmtree(folder := SCRATCH / name, ignore_errors=True)
    return folder


def command(*words: object) -> float:
    """Return the seconds of a command that writes into a fresh folder."""
    return timed_command(*words, "-o", fresh("out"))[0]


def clocked(work: Callable[[], object]) -> float:
    """Return the seconds of some work in this process."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        work()
    return time.perf_counter() - start


def survey(table: Path | None = None) -> Iterator[Row]:
    """Yield the commands on a table of interferometer fields, or on 40 of our own, and additions to their survey."""
    table = table or write_survey(fresh("pointings"), 40)
    maps = [table.parent / name for name in Table.read(table)["image"]]
    catalogs = min(
        clocked(lambda: [gpusources.extract(path, threads=1, device="cpu") for path in maps]) for _ in range(2)
    )
    yardstick = "their catalogs on one thread", catalogs
    yield f"`batch` of {len(maps)} fields", command("batch", table, "--opacity", OPACITY), *yardstick
    yield "`cores` on that survey", timed_command("cores", SCRATCH / "out", "--distance", 3000)[0], *yardstick
    whole = gpusources.load(SCRATCH / "out")
    own = whole.catalog[whole.catalog["field"] == whole.catalog["field"][0]][0]
    places = [(own["ra"].value, own["dec"].value + step * 3e-5) for step in range(1, 41)]
    few, many = (clocked(lambda count=count: gpusources.edit(whole, add=places[:count])) for count in (4, 40))
    yield "40 additions to that survey", many, "4 additions", few


def distance() -> Iterator[Row]:
    """Yield the command on Aquila with a distance."""
    maps = aquila_maps()
    plain, with_masses = np.min(
        [[command("extract", *maps, *more) for more in ((), ("--distance", 436))] for _ in range(3)], 0
    )
    yield "Aquila with a distance", with_masses, "without", plain


def many_rows() -> Iterator[Row]:
    """Yield given positions on one map, and an edit of many of them by a table."""
    seconds = {}
    for count in (2000, 20000):
        seconds[count] = command("extract", paper_field()[3], "--positions", positions(count), "--no-report")
    yield "20,000 given positions on one map", seconds[20000], "2,000", seconds[2000]
    run = gpusources.load(SCRATCH / "out")
    table = Table(run.catalog["id", "x", "reliable"])
    table["comment"] = "seen"
    few, many = (clocked(lambda count=count: gpusources.edit(run, table=table[:count])) for count in (1400, 14000))
    yield "`edit` by a table of 14,000 rows", many, "1,400 rows", few


CASES = {"survey": survey, "distance": distance, "rows": many_rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--fields", type=Path, help="A table of fields, in the place of the simulated survey.")
    asked = parser.parse_args()
    cases = CASES | {"survey": lambda: survey(asked.fields)}
    command("extract", *paper_field(300, 12))  # compiles the loops
    rows = (row for name in asked.cases for row in cases[name]())
    heads = "Path", "Seconds", "Over", "Its seconds", "Ratio"
    print_table([heads, *((*row, row[1] / row[3]) for row in rows)])


if __name__ == "__main__":
    main()
