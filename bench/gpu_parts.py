"""The parts of `bench.report`. Each runs in a process of its own, prints Markdown, and returns whether it passed."""

import argparse
import shutil
import subprocess
import sys
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table

from bench.common import DATA, SCRATCH, archive_field, in_memory, paper_field, print_table, timed_command
from bench.in_process import timed_catalog, timed_operations
from bench.speed import peer_seconds
from gpusources import backends, load
from gpusources.backends.exercises import exercises, sample_data
from gpusources.config.options import PRESETS
from gpusources.results import parity


class Sizes(NamedTuple):
    """How much the parts do. The double is slow, so a rehearsal on it does less."""

    field: tuple[int, int]  # the side and the sources of the paper's field
    large: int  # the side of the large field
    turns: int  # warm runs on the device
    rehearsal: bool


REAL, REHEARSAL = Sizes((1800, 467), 6234, 3, False), Sizes((300, 12), 500, 1, True)


def doctor(sizes: Sizes) -> bool:
    """Return whether every operation and a small extraction by each preset agree with the CPU."""
    print("```text")
    healthy = parity.examine("cuda", print)
    print("```")
    return healthy


def _shown(*command: object) -> subprocess.CompletedProcess[str]:
    """Return a finished command, whose last lines have been printed."""
    run = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    print("```text", *run.stdout.splitlines()[-80:], "```", sep="\n")
    return run


def tests(sizes: Sizes) -> bool:
    """Return whether the tests that need a GPU ran and passed. A rehearsal runs their twins on the double."""
    chosen = ("-k", "emulated", "tests/backends/test_operations.py") if sizes.rehearsal else ("-m", "gpu")
    run = _shown(sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *chosen)
    return run.returncode == 0 and " passed" in run.stdout and "there is no GPU" not in run.stdout


def kernels(sizes: Sizes) -> bool:
    """Return whether one call of every operation gave something. This is what the sanitizer watches."""
    with backends.select("cuda") as backend:
        if not sizes.rehearsal:
            import cupy

            cupy.cuda.set_allocator(None)  # within the pool's large blocks, no overrun would show
        return all(len(call()) for call in exercises(backend, sample_data((77, 53), 9)).values())


def sanitizer(sizes: Sizes) -> bool:
    """Return whether compute-sanitizer finds no bad access and no race in the kernels."""
    if sizes.rehearsal:
        print("The double has no compute-sanitizer. Only the calls that it would watch are made.")
        return kernels(sizes)
    program = shutil.which("compute-sanitizer") or "/usr/local/cuda/bin/compute-sanitizer"
    watched = sys.executable, "-m", "bench.gpu_parts", "kernels"
    # CuPy and its libraries probe the driver with calls that are meant to fail.
    options = "--error-exitcode", 1, "--report-api-errors", "no"
    runs = [_shown(program, "--tool", tool, *options, *watched) for tool in ("memcheck", "racecheck")]
    return not any(run.returncode for run in runs)


def _extracted(maps: list[Path], preset: str, device: str, folder: Path, rehearsal: bool) -> float:
    """Return the seconds of `gpusources extract` into a folder. The double serves only this process."""
    shutil.rmtree(folder, ignore_errors=True)
    if not rehearsal:
        return timed_command("extract", *maps, "--preset", preset, "--device", device, "-o", folder)[0]
    from gpusources.cli import main

    with suppress(SystemExit), redirect_stdout(sys.stderr):
        main(["extract", *map(str, maps), "--preset", preset, "--device", device, "-o", str(folder)])
    return np.nan


def is_same(first: QTable, second: QTable) -> bool:
    """Return whether two catalogs have the same rows, to the last digit."""
    return len(first) == len(second) and Table(first).as_array().tolist() == Table(second).as_array().tolist()


def aquila(sizes: Sizes) -> bool:
    """Return whether the command gives the CPU's sources in Aquila with each preset, and the same catalog twice."""
    maps = sorted(DATA.glob("aquila/aquila-*.fits"))
    if not maps:
        print("Aquila's five maps are not beside this clone, so the paper's field stands in for them.\n")
    if not maps or sizes.rehearsal:
        maps = archive_field(*sizes.field)
    heads = (
        "Preset",
        "Sources on the CPU",
        "On the GPU",
        "CPU seconds",
        "GPU seconds",
        "Against the CPU",
        "The same twice",
    )
    rows, passed = [heads], True
    for preset in PRESETS:
        runs = {"cpu": "cpu", "first": "cuda", "second": "cuda"}
        seconds = [_extracted(maps, preset, device, SCRATCH / name, sizes.rehearsal) for name, device in runs.items()]
        on_cpu, first, second = (load(SCRATCH / name).catalog for name in runs)
        difference, is_repeated = parity.catalog_difference(on_cpu, first), is_same(first, second)
        rows.append((preset, len(on_cpu), len(first), seconds[0], seconds[2], difference, is_repeated))
        passed &= difference.is_rounding and is_repeated
    print_table(rows)
    return passed


def presets(sizes: Sizes) -> bool:
    """Return whether the devices agree in the paper's field, and print their times beside sep's."""
    maps, small = in_memory(paper_field(*sizes.field)), in_memory(paper_field(128, 3))
    sep = median(peer_seconds("sep", maps) for _ in range(sizes.turns))
    print(f"Six bands of {sizes.field[0]} x {sizes.field[0]} pixels, from memory to the catalog. sep: {sep:.2f} s.\n")
    heads = "Preset", "CPU seconds", "GPU, first run", "GPU, warm", "sep over the CPU", "sep over the GPU", "Difference"
    rows, passed = [heads], True
    for preset in PRESETS:
        timed_catalog(small, preset=preset, device="cpu")  # this compiles the loops
        cpu, on_cpu = timed_catalog(maps, preset=preset, device="cpu")
        with backends.keeping_gpus():
            (first, on_gpu), *later = (
                timed_catalog(maps, preset=preset, device="cuda") for _ in range(1 + sizes.turns)
            )
        warm, difference = median(seconds for seconds, _ in later), parity.catalog_difference(on_cpu, on_gpu)
        rows.append((preset, cpu, first, warm, sep / cpu, sep / warm, difference))
        passed &= difference.is_rounding
    print_table(rows)
    return passed


def large(sizes: Sizes) -> bool:
    """Return whether the paper's field, mirrored to a large one, gives sources, and print its times."""
    maps = in_memory(paper_field(*sizes.field))
    maps = [
        fits.PrimaryHDU(np.pad(hdu.data, (0, sizes.large - len(hdu.data)), "symmetric"), hdu.header) for hdu in maps
    ]
    with backends.keeping_gpus():
        (first, catalog), (warm, _) = (timed_catalog(maps, device="cuda") for _ in range(2))
    print_table([("Side", "Sources", "GPU, first run", "GPU, warm"), (sizes.large, len(catalog), first, warm)])
    return len(catalog) > 0


def operations(sizes: Sizes) -> bool:
    """Return whether any operation was timed, and print the device's time in each, for a warm run of each preset."""
    from gpusources.backends import cuda

    maps, calls = in_memory(archive_field(*sizes.field)), 0
    print("The paper's field on the archive's grids. The host waits after each call, so nothing overlaps.\n")
    for preset in PRESETS:
        with backends.keeping_gpus():
            timed_catalog(maps, preset=preset, device="cuda")
            with timed_operations(cuda.CudaBackend, cuda.cupy.cuda.runtime.deviceSynchronize) as spent:
                seconds, _ = timed_catalog(maps, preset=preset, device="cuda")
        rows = sorted(((name, len(times), 1e3 * sum(times)) for name, times in spent.items()), key=lambda row: -row[2])
        on_host = "The host", "", 1e3 * seconds - sum(row[2] for row in rows)
        print_table([(f"`{preset}`", "Calls", "Milliseconds"), on_host, *rows])
        calls += len(rows)
    return calls > 0


def main() -> None:
    parts = {part.__name__: part for part in (doctor, tests, kernels, sanitizer, aquila, presets, large, operations)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--rehearse", action="store_true")
    options = parser.parse_args()
    with ExitStack() as stack:
        if options.rehearse:
            from tests.backends.cuda import double

            stack.enter_context(double.installed())
        passed = parts[options.part](REHEARSAL if options.rehearse else REAL)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
