"""The time a field and the memory of `batch`, for a small survey and a large one."""

import argparse
import shutil
import sys

from bench.common import DATA, SCRATCH, print_table, timed_command

sys.path.append(str(DATA.parent / "tools"))


def batch_of(fields: int) -> tuple[int, float, float]:
    """Return the count of fields, the seconds for each, and the peak memory in GB of the largest process."""
    import pointings

    folder = SCRATCH / f"survey-{fields}"
    shutil.rmtree(folder, ignore_errors=True)
    pointings.survey(1, folder, fields)
    seconds, memory, _ = timed_command("batch", folder / "fields.csv", "--opacity", "0.01@1.3mm", "-o", folder / "out")
    shutil.rmtree(folder)
    return fields, seconds / fields, memory


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fields", type=int, nargs="*", default=[40, 1000])
    counts = parser.parse_args().fields
    batch_of(2)  # compiles the loops
    print_table([("Fields", "Seconds a field", "Peak GB"), *map(batch_of, counts)])
