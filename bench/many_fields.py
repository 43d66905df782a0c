"""The time a field and the memory of `batch`, for a small survey and a large one."""

import argparse
import shutil

from bench.common import SCRATCH, print_table, timed_command
from bench.interferometer import OPACITY, write_survey


def batch_of(fields: int) -> tuple[int, float, float]:
    """Return the count of fields, the seconds for each, and the peak memory in GB of the largest process."""
    folder = SCRATCH / f"survey-{fields}"
    shutil.rmtree(folder, ignore_errors=True)
    seconds, memory, _ = timed_command(
        "batch", write_survey(folder, fields), "--opacity", OPACITY, "-o", folder / "out"
    )
    shutil.rmtree(folder)
    return fields, seconds / fields, memory


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fields", type=int, nargs="*", default=[40, 1000])
    counts = parser.parse_args().fields
    batch_of(2)  # compiles the loops
    print_table([("Fields", "Seconds a field", "Peak GB"), *map(batch_of, counts)])
