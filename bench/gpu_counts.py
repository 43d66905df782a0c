"""Launches, syncs, bytes and host time of the CUDA backend, counted on the test double. No GPU is used or timed."""

import argparse
import shutil
import time
from pathlib import Path
from statistics import median

from bench.common import SCRATCH, archive_field, paper_field, print_table, timed_command
from bench.gpu_model import GPUS, PLAN_COSTS, Model, codes
from bench.speed import peer
from gpusources import Band
from gpusources.cli.process import own_the_process
from gpusources.config.options import PRESETS
from gpusources.config.settings import Settings
from gpusources.planning.monitor import Monitor
from gpusources.planning.setup import Setup
from gpusources.survey.runs import run_field
from tests.backends.cuda import double

FITS = "cut_stamps", "stamp_terms", "misfits", "weigh_terms", "products"


def count(preset: str, maps: list[Path], size: int, start_up: float, sep: float) -> dict[str, object]:
    """The host's time is the run's, less that spent in standing in for the device."""
    bands, monitor, model = tuple(map(Band, maps)), Monitor(), Model()
    shutil.rmtree(folder := SCRATCH / "counted", ignore_errors=True)
    with double.installed() as device:
        device.watch, start = model, time.perf_counter()
        run_field(Setup.open(Settings(bands=bands, preset=preset, device="cuda", threads=2), monitor), monitor, folder)
        host = time.perf_counter() - start - device.seconds
    counts = device.counts
    return {
        "Single-scale images": device.kernels["band_filter"],
        "FFT plans": counts["plans"],
        "Launches": counts["launches"],
        "Syncs": counts["syncs"],
        "GB touched on the device": counts["device bytes"] / 1e9,
        "MB to the device; to the host": f"{counts['bytes up'] / 1e6:.0f}; {counts['bytes down'] / 1e6:.0f}",
        "Peak device memory, bytes a pixel": round(device.peak / size**2),
        "Billions of FP32; FP64 instructions": f"{model.fp32 / 1e9:.0f}; {model.fp64 / 1e9:.0f}",
        **{
            f"Modelled device seconds, at {1000 * plan:.0f} ms a plan: {title}": model.seconds(counts, title, plan)
            for plan in PLAN_COSTS
            for title in GPUS
        },
        "Host seconds, with start-up": host + start_up,
        "That over sep's": (host + start_up) / sep,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1800)
    parser.add_argument("--archive", action="store_true", help="the field of 1800 pixels, on the archive's grids")
    parser.add_argument("--presets", nargs="*", default=PRESETS)
    options, t4 = parser.parse_args(), GPUS["T4"]
    rows = [(name, codes()[name].registers, codes()[name].resident(t4) / t4.threads) for name in FITS]
    print_table([("Kernel", "Registers", "Occupancy of a T4"), *rows])
    start_up = median(timed_command("inspect", *paper_field(300, 12))[0] for _ in range(3))
    sep = median(peer("sep").seconds for _ in range(3))
    own_the_process()
    count("default", paper_field(300, 12), 300, start_up, sep)  # compiles the kernels and imports the rest
    sources = round(467 * (options.size / 1800) ** 2)
    maps = archive_field() if options.archive else paper_field(options.size, sources)
    columns = [count(preset, maps, options.size, start_up, sep) for preset in options.presets]
    print_table([("", *options.presets), *((name, *(column[name] for column in columns)) for name in columns[0])])


if __name__ == "__main__":
    main()
