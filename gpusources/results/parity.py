"""`gpusources doctor`: what is installed, which devices work, and whether a GPU agrees with the CPU."""

import platform
import time
from collections.abc import Callable
from importlib import metadata
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from gpusources import __version__, backends
from gpusources.backends.caches import ensure_kernel_cache
from gpusources.backends.exercises import disagreement, exercises, sample_data
from gpusources.backends.protocol import Backend
from gpusources.config.options import PRESETS
from gpusources.config.settings import Settings
from gpusources.errors import InputError
from gpusources.inputs.request import Band
from gpusources.outputs.catalog import filled
from gpusources.results.extracting import extract_field, run_field
from gpusources.run import memory
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.simulation.scoring import at_matches, match
from gpusources.simulation.skies import PAPER_BEAMS, simulate, write_sky

LIBRARIES = ("numpy", "scipy", "numba", "astropy", "regions", "distributed")
OPERATION_TOLERANCE = 2e-4
#: Rounding can move a pixel across the rim of a footprint. It can also move a source to the next footprinting scale,
#: where its heights hardly change from scale to scale. That changes some fluxes by a part of their errors, and in a
#: crowded field a few sources come or go. A fault changes most fluxes, or many by far more.
USUAL_TOLERANCE = 1e-3  # of the median flux
NEARLY_ALL, WIDE_TOLERANCE = 0.95, 0.5  # so many of the fluxes agree to so many errors
MOST_UNMATCHED = 0.1  # of the sources
BENCHMARK = 1800, 467  # the paper's field: pixels on a side, and sources
Say = Callable[[str], Any]


def examine(device: str, say: Say, size: int = 256) -> bool:
    """Print the findings. False if a GPU that is there, or was asked for, cannot be used or disagrees."""
    index = backends.device_index(device)
    installed = {str(package.name).lower(): package.version for package in metadata.distributions()}
    listed = [name for name in sorted(installed) if name in LIBRARIES or name.startswith("cupy")]
    say(f"gpusources {__version__}, Python {platform.python_version()}, {platform.platform()}")
    say(", ".join(f"{name} {installed[name]}" for name in listed))
    say(f"cpu: usable, {backends.available_threads()} thread(s), {memory.host_available() / 1e9:.1f} GB free")
    if device == "cpu":
        return True
    say(f"NVIDIA driver: {'found' if backends.gpu_is_present() else 'not found'}")
    healthy = True
    for number in range(64) if index is None else [index]:
        gpu = backends.open_cuda(number)
        if isinstance(gpu, str):
            if number and index is None and "there is no GPU" in gpu:
                break
            say(f"cuda:{number}: not usable: {gpu}")
            return index is None and not backends.gpu_is_present()
        say(f"{gpu.name}: usable, {(gpu.free_memory() or 0) / 1e9:.1f} GB free")
        say(f"  {'check':<24}{'difference':>11}{'cpu ms':>10}{'gpu ms':>10}")
        healthy &= _compare_operations(gpu, say, size) & _compare_extractions(f"cuda:{number}", say, size)
    say("All checks agree." if healthy else "A check FAILED. Use --device cpu, and please report this output.")
    return healthy


def examine_kernels(say: Say) -> bool:
    """Compile the CUDA kernels for each architecture, print the outcomes, and return whether all compiled."""
    ensure_kernel_cache()
    try:
        from gpusources.backends.cuda.compilation import compile_kernels
    except ModuleNotFoundError as error:
        remedy = "Install gpusources with the extra cuda12 or cuda13."
        raise InputError(f"--compile needs {error.name}, which is not installed. {remedy}") from None
    passed = []
    for outcome in compile_kernels():
        say("\n".join([f"sm_{outcome.architecture}: {outcome.kernels} kernels compiled", *outcome.errors]))
        passed.append(outcome.kernels > 0 and not outcome.errors)
    healthy = bool(passed) and all(passed)
    say("All kernels compile." if healthy else "A kernel FAILED to compile. Please report this output.")
    return healthy


def benchmark(device: str, say: Say) -> None:
    """Time the presets on the CPU and on the device, from files to files, after a small run that compiles."""
    index = backends.device_index(device) or 0
    with TemporaryDirectory() as scratch, backends.keeping_gpus():
        gpu = device != "cpu" and not isinstance(backends.open_cuda(index), str)
        small, large = (
            tuple(
                map(Band, write_sky(Path(scratch, name), False, size=size, sources=count, pixel=2.0, beams=PAPER_BEAMS))
            )
            for name, (size, count) in (("small", (128, 3)), ("large", BENCHMARK))
        )
        say(f"Benchmark: {BENCHMARK[0]} x {BENCHMARK[0]} pixels in six bands. Seconds, without the start-up:")
        for name, preset in product(["cpu", *[f"cuda:{index}"] * gpu], PRESETS):
            for bands in (small, large):
                with TemporaryDirectory(dir=scratch) as out:
                    setup = Setup.open(Settings(bands=bands, preset=preset, device=name), monitor := Monitor())
                    result = run_field(setup, monitor, Path(out)).run
            stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in monitor.seconds.items())
            count = int(result.catalog["reliable"].sum())
            say(f"  {preset} on {name}: {sum(monitor.seconds.values()):.2f} ({stages}); {count} reliable sources")


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result and the seconds of a second call, so that compiling is left out."""
    call()
    start = time.perf_counter()
    return call(), 1e3 * (time.perf_counter() - start)


def _row(say: Say, name: str, difference: float, passed: bool, cpu: float, gpu: float) -> bool:
    """Print one check with its two times, and return whether it passed."""
    say(f"  {name:<24}{difference:>11.1e}{cpu:>10.1f}{gpu:>10.1f}  {'ok' if passed else 'FAILED'}")
    return passed


def _compare_operations(gpu: Backend, say: Say, size: int) -> bool:
    data, passed = sample_data((2 * size + 1, 2 * size - 3), size // 4), True
    with gpu:
        on_gpu = exercises(gpu, data)
        for name, call in exercises(backends.select("cpu"), data).items():
            (expected, cpu_time), (found, gpu_time) = _timed(call), _timed(on_gpu[name])
            difference = disagreement(found, expected)
            passed &= _row(say, name, difference, difference <= OPERATION_TOLERANCE, cpu_time, gpu_time)
    return passed


def _compare_extractions(device: str, say: Say, size: int) -> bool:
    sky, passed = simulate(size, pixel=6.0, seed=1, sources=size // 12), True
    bands = tuple(Band(sky.maps[wavelength]) for wavelength in (160, 250, 350))
    for preset in PRESETS:
        catalogs, times = [], []
        for name in ("cpu", device):
            monitor = Monitor()
            result = extract_field(Setup.open(Settings(bands=bands, preset=preset, device=name), monitor), monitor)
            assert result is not None
            catalogs.append(result.catalog)
            times.append(1e3 * sum(monitor.seconds.values()))
        difference = catalog_difference(*catalogs)
        passed &= _row(say, f"extraction, {preset}", difference.usual, difference.is_rounding, *times)
        say(f"    {difference}")
    return passed


class Difference(NamedTuple):
    """How two catalogs of the same maps differ."""

    unmatched: float  # the share of the sources that only one has
    usual: float  # the median difference of a flux, over that flux or its error
    greatest: float  # the greatest such difference
    wide: float  # the difference, in errors, within which `NEARLY_ALL` of the fluxes lie

    @property
    def is_rounding(self) -> bool:
        """Return whether rounding alone can explain it."""
        return self.unmatched <= MOST_UNMATCHED and self.usual <= USUAL_TOLERANCE and self.wide <= WIDE_TOLERANCE

    def __str__(self) -> str:
        return (
            f"{self.unmatched:.1%} of the sources differ. Half of the fluxes agree to {self.usual:.1e},"
            f" and {NEARLY_ALL:.0%} to {self.wide:.2g} errors."
        )


def catalog_difference(first: Any, second: Any) -> Difference:
    """Return how the sources and fluxes of two catalogs differ. A flux that only one of them has differs infinitely."""
    found = match(first, second, np.full(len(first), 0.1))
    both = found >= 0
    if not both.any():
        return Difference(1.0, np.inf, np.inf, np.inf)
    names = [band["name"] for band in first.meta["bands"]]
    flux, error = (np.array([filled(first, f"{key}_{name}")[both] for name in names]) for key in ("flux", "flux_err"))
    other = np.array([at_matches(second, f"flux_{name}", found)[both] for name in names])
    measured = np.isfinite(flux) | np.isfinite(other)
    gap = abs(other - flux)[measured]
    relative = np.nan_to_num(gap / np.fmax(abs(flux), error)[measured], nan=np.inf, posinf=np.inf)
    in_errors = np.nan_to_num(gap / error[measured], nan=np.inf, posinf=np.inf)
    return Difference(
        unmatched=1 - int(both.sum()) / max(len(first), len(second)),
        usual=float(np.median(relative)),
        greatest=float(relative.max()),
        wide=float(np.quantile(in_errors, NEARLY_ALL, method="higher")),
    )
