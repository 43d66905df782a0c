"""`gpusources doctor`: what is installed, which devices work, and whether a GPU agrees with the CPU."""

import platform
import time
from collections.abc import Callable
from importlib import metadata
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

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
from gpusources.planning import memory
from gpusources.planning.monitor import Monitor
from gpusources.planning.setup import Setup
from gpusources.revision.extracting import extract_field
from gpusources.simulation.scoring import at_matches, match
from gpusources.simulation.skies import PAPER_BEAMS, simulate, write_sky
from gpusources.store.folder import Folder

LIBRARIES = ("numpy", "scipy", "numba", "astropy", "regions", "distributed")
OPERATION_TOLERANCE = 2e-4
FLUX_TOLERANCE = 1e-3
BENCHMARK = 1800, 467  # the paper's field: pixels on a side, and sources
Say = Callable[[str], Any]


def examine(device: str, say: Say, size: int = 256) -> bool:
    """Print the findings. False if a GPU that is there, or was asked for, cannot be used or disagrees."""
    index = backends.device_index(device)
    installed = {str(package.name).lower(): package.version for package in metadata.distributions()}
    listed = [name for name in sorted(installed) if name in LIBRARIES or name.startswith(("cupy", "cucim"))]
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
        say(f"  {'check':<20}{'difference':>11}{'cpu ms':>10}{'gpu ms':>10}")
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
    gpu = device != "cpu" and (device != "auto" or backends.gpu_is_present())
    with TemporaryDirectory() as scratch:
        small, large = (
            tuple(
                map(Band, write_sky(Path(scratch, name), False, size=size, sources=count, pixel=2.0, beams=PAPER_BEAMS))
            )
            for name, (size, count) in (("small", (128, 3)), ("large", BENCHMARK))
        )
        say(f"Benchmark: {BENCHMARK[0]} x {BENCHMARK[0]} pixels in six bands. Seconds, without the start-up:")
        for name, preset in product(["cpu", *["cuda" if device == "auto" else device] * gpu], PRESETS):
            for bands in (small, large):
                with TemporaryDirectory(dir=scratch) as out, Folder(out) as folder:
                    setup = Setup.open(Settings(bands=bands, preset=preset, device=name), monitor := Monitor())
                    result = extract_field(setup, monitor, folder)
            stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in monitor.seconds.items())
            count = result and int(result.catalog["reliable"].sum())
            say(f"  {preset} on {name}: {sum(monitor.seconds.values()):.2f} ({stages}); {count} reliable sources")


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The second call, so that compiling is left out."""
    call()
    start = time.perf_counter()
    return call(), 1e3 * (time.perf_counter() - start)


def _row(say: Say, name: str, difference: float, tolerance: float, cpu: float, gpu: float) -> bool:
    say(f"  {name:<20}{difference:>11.1e}{cpu:>10.1f}{gpu:>10.1f}  {'ok' if difference <= tolerance else 'FAILED'}")
    return bool(difference <= tolerance)


def _compare_operations(gpu: Backend, say: Say, size: int) -> bool:
    data, passed = sample_data((2 * size + 1, 2 * size - 3), size // 4), True
    with gpu:
        on_gpu = exercises(gpu, data)
        for name, call in exercises(backends.select("cpu"), data).items():
            (expected, cpu_time), (found, gpu_time) = _timed(call), _timed(on_gpu[name])
            passed &= _row(say, name, disagreement(found, expected), OPERATION_TOLERANCE, cpu_time, gpu_time)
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
        passed &= _row(say, f"extraction, {preset}", catalog_difference(*catalogs), FLUX_TOLERANCE, *times)
    return passed


def catalog_difference(first: Any, second: Any) -> float:
    """The greatest difference of a flux, over that flux or its error. Infinite unless the sources are the same."""
    found = match(first, second, np.full(len(first), 0.1))
    if len(first) != len(second) or not len(first) or (found < 0).any():
        return np.inf
    worst = 0.0
    for band in first.meta["bands"]:
        flux, error = (filled(first, f"{key}_{band['name']}") for key in ("flux", "flux_err"))
        other = at_matches(second, f"flux_{band['name']}", found)
        if (np.isnan(flux) != np.isnan(other)).any():
            return np.inf
        worst = max(worst, np.nanmax(abs(other - flux) / np.fmax(abs(flux), error), initial=0))
    return worst
