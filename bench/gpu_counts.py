"""Launches, syncs, bytes and host time of the CUDA backend, counted on the test double. No GPU is used or timed."""

import argparse
import re
import shutil
import time
from functools import cache

from bench.common import SCRATCH, paper_field, print_table, timed_command
from gpusources import Band
from gpusources.config.options import PRESETS
from gpusources.config.settings import Settings
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.survey.runs import run_field
from tests.backends.cuda import double

#: For the model: bytes a second on the device, and FP64 instructions a second.
GPUS = {"T4": (250e9, 0.127e12), "A100": (1300e9, 4.85e12)}
#: Bytes a second to the device, and seconds for a launch, a sync and an FFT plan.
LINK, LAUNCH, SYNC, PLAN = 10e9, 20e-6, 30e-6, 10e-3
FFT_PASSES = 6


@cache
def fp64_instructions() -> dict[str, int]:
    """By kernel, those in its PTX for sm_75 that the FP64 units run."""
    from cupy.cuda import nvrtc

    from gpusources.backends.cuda.launch import OPTIONS, kernel_sources

    counts = {}
    for name, source in kernel_sources().items():
        program = nvrtc.createProgram(source, name, (), ())
        nvrtc.compileProgram(program, (*OPTIONS, "-arch=compute_75"))
        for entry in nvrtc.getPTX(program).decode().split(".entry ")[1:]:
            counts[entry.partition("(")[0]] = len(re.findall(r"\t(?!ld|st|mov|selp|shfl|\.)[\w.]*\.f64", entry))
    return counts


def count(preset: str, size: int, sources: int) -> dict[str, object]:
    bands, monitor = tuple(map(Band, paper_field(size, sources))), Monitor()
    shutil.rmtree(folder := SCRATCH / "counted", ignore_errors=True)
    with double.installed() as device:
        start = time.perf_counter()
        run_field(
            Setup.open(Settings(bands=bands, preset=preset, device="cuda", threads=2), Monitor()), monitor, folder
        )
        host = time.perf_counter() - start - device.seconds
    counts = device.counts
    moved, transferred = (
        counts["device bytes"] + FFT_PASSES * counts["fft bytes"],
        counts["bytes up"] + counts["bytes down"],
    )
    waiting = transferred / LINK + LAUNCH * (counts["launches"] + counts["uploads"])
    waiting += SYNC * counts["syncs"] + PLAN * counts["plans"]
    fp64 = sum(fp64_instructions()[name] * elements for name, elements in device.elements.items())
    scales = device.kernels["band_filter"]
    row: dict[str, object] = {"Single-scale images": scales, "FFT plans made": counts["plans"]}
    for name, unit, title in (
        ("launches", 1, "Launches"),
        ("syncs", 1, "Syncs"),
        ("device bytes", 1e6, "MB touched on the device"),
        ("bytes up", 1e6, "MB to the device"),
        ("bytes down", 1e6, "MB to the host"),
    ):
        row[f"{title}: all; for each single scale"] = f"{counts[name] / unit:.0f}; {counts[name] / unit / scales:.2g}"
    row["Peak device memory, bytes a pixel"] = round(device.peak / size**2)
    row |= {"FP64 instructions, billions": f"{fp64 / 1e9:.0f}", "Host seconds, after imports": f"{host:.1f}"}
    return row | {
        f"Modelled device seconds: {name}": f"{waiting + moved / bandwidth + fp64 / rate:.1f}"
        for name, (bandwidth, rate) in GPUS.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1800)
    parser.add_argument("--presets", nargs="*", default=PRESETS)
    options = parser.parse_args()
    count("default", 300, 12)  # compiles the kernels and imports the rest
    columns = [count(preset, options.size, round(467 * (options.size / 1800) ** 2)) for preset in options.presets]
    print_table([("", *options.presets), *((name, *(column[name] for column in columns)) for name in columns[0])])
    print(
        f"Start-up of the command, to the end of `inspect`: {timed_command('inspect', *paper_field(300, 12))[0]:.1f} s"
    )


if __name__ == "__main__":
    main()
