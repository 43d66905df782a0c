"""On a first run, a second process compiles the late loops, while the run compiles and uses the early ones."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gpusources import backends
from gpusources.backends.exercises import exercises, sample_data

#: In the order in which a run needs them.
LATE = (
    "add_peaks",
    "ring_sums",
    "cut_stamps",
    "stamp_misfits",
    "stamp_products",
    "paint",
    "enlarge",
    "restore",
    "clean",
    "background",
    "deblend",
)


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """What the other process finishes is found in the cache. If it fails, nothing is lost but time."""
    process = None
    with suppress(OSError):
        if backends.available_threads() > 1:
            quiet = subprocess.DEVNULL
            process = subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if process:
            process.kill()
            process.wait()


if __name__ == "__main__":
    calls = exercises(backends.select("cpu", 1), sample_data((40, 40), 4))
    for name in LATE:
        calls[name]()
