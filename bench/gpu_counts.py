"""Launches, waits and bytes of the CUDA backend, counted on the test double. No GPU is used or timed."""

import argparse
import shutil
from pathlib import Path

from bench.common import SCRATCH, archive_field, paper_field, print_table
from gpusources import Band
from gpusources.config.options import PRESETS
from gpusources.config.settings import Settings
from gpusources.results.extracting import run_field
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from tests.backends.cuda import double


def count(preset: str, maps: list[Path], size: int) -> dict[str, object]:
    """Return the counts of one run with its default files, by their titles."""
    bands, monitor = tuple(map(Band, maps)), Monitor()
    shutil.rmtree(folder := SCRATCH / "counted", ignore_errors=True)
    with double.installed() as device:
        run_field(Setup.open(Settings(bands=bands, preset=preset, device="cuda"), monitor), monitor, folder)
    counts = device.counts
    return {
        "Single-scale images": device.kernels["band_filter"],
        "FFT plans": counts["plans"],
        "Launches": counts["launches"],
        "Waits for the device": counts["syncs"],
        "Uploads": counts["uploads"],
        "GB touched on the device": counts["device bytes"] / 1e9,
        "MB to the device; to the host": f"{counts['bytes up'] / 1e6:.0f}; {counts['bytes down'] / 1e6:.0f}",
        "Peak device memory, in bytes a pixel": round(device.peak / size**2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1800)
    parser.add_argument("--archive", action="store_true", help="each band on a grid of its own")
    parser.add_argument("--presets", nargs="*", default=PRESETS)
    options = parser.parse_args()
    sources = round(467 * (options.size / 1800) ** 2)
    maps = (archive_field if options.archive else paper_field)(options.size, sources)
    columns = [count(preset, maps, options.size) for preset in options.presets]
    print_table([("", *options.presets), *((name, *(column[name] for column in columns)) for name in columns[0])])


if __name__ == "__main__":
    main()
