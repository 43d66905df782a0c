"""The choice of device. Backends are imported only when they are used."""

import ctypes
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING

from gpusources.backends.caches import ensure_kernel_cache
from gpusources.errors import InputError

if TYPE_CHECKING:
    from gpusources.backends.protocol import Backend


GPU_START = 1.0  # seconds: an estimate, from below, of importing CuPy, opening a context and planning the FFTs
SHARED_WORK = 0.8  # of a run's time on one core: what more threads divide


def available_threads() -> int:
    """Return how many cores this process may use. A batch scheduler limits that, and a worker has only its share."""
    if share := os.environ.get("GPUSOURCES_THREADS"):
        return int(share)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def gpu_count() -> int:
    """Return how many GPUs the NVIDIA driver shows, whatever is installed in Python. No context is opened.

    The driver itself is asked, as its device files may not exist before its first use.
    """
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return 0
    count = ctypes.c_int()
    failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return 0 if failed else count.value


def gpu_is_present() -> bool:
    """Return whether the NVIDIA driver shows a GPU."""
    return gpu_count() > 0


class _KeptGpus(threading.local):
    """The backends that `keeping_gpus` holds open. Each thread has its own, as it has its own FFT plans in CuPy."""

    def __init__(self) -> None:
        self.stack: ExitStack | None = None
        self.by_index: dict[int, Backend] = {}


_kept = _KeptGpus()


@contextmanager
def keeping_gpus() -> Iterator[None]:
    """Keep each GPU that is opened in here open to the end, so its kernels, plans and memory serve task after task."""
    if _kept.stack is not None:
        yield
        return
    with ExitStack() as _kept.stack:
        try:
            yield
        finally:
            _kept.stack, _kept.by_index = None, {}


def keep_gpus_for_good() -> None:
    """Keep each GPU that this thread opens until the process ends. This is for a worker, which does nothing else."""
    _kept.stack = _kept.stack or ExitStack()


def is_sooner_on_cpu(seconds: float, threads: int) -> bool:
    """Return whether a GPU is there, but would still be starting when the CPU has done `seconds` of one core."""
    is_started = _kept.stack is not None or sys.modules.get("cupy") is not None  # or will serve many tasks
    return not is_started and seconds * (1 - SHARED_WORK + SHARED_WORK / threads) < GPU_START and gpu_is_present()


def device_index(device: str) -> int | None:
    """Return the GPU's number, or None for `cpu` and `auto`."""
    if device in ("cpu", "auto"):
        return None
    if not (match := re.fullmatch(r"cuda(?::([0-9]+))?", device)):
        raise InputError(f"The device {device!r} is not known. Give --device auto, cpu, cuda or cuda:N.")
    return int(match[1] or 0)


def open_cuda(index: int) -> "Backend | str":
    """Return a working CUDA backend, or the reason why there is none."""
    if index in _kept.by_index:
        return _kept.by_index[index]
    try:
        ensure_kernel_cache()
        from gpusources.backends.cuda import CudaBackend

        backend = CudaBackend(index, int(os.environ.get("GPUSOURCES_GPU_SHARERS", 1)))
    except ModuleNotFoundError as error:
        return f"{error.name} is not installed (install gpusources with the extra cuda12 or cuda13)"
    except Exception as error:  # CuPy, its libraries and the driver each fail in their own way
        return f"{type(error).__name__}: {' '.join(str(error).split())}"
    if _kept.stack is not None:
        _kept.by_index[index] = _kept.stack.enter_context(backend)
    return backend


def select(device: str = "auto", threads: int | None = None, warn: Callable[[str], None] = print) -> "Backend":
    """Open a device. Only `auto` falls back to the CPU, and it warns if that leaves a GPU idle."""
    index = device_index(device)
    if index is not None or (device == "auto" and gpu_is_present()):
        backend = open_cuda(index or 0)
        if not isinstance(backend, str):
            return backend
        if index is not None:
            raise InputError(f"Cannot use --device {device}: {backend}. Run `gpusources doctor`, or give --device cpu.")
        warn(f"This machine has a GPU, but the CPU is used: {backend}. Run `gpusources doctor` for details.")
    from gpusources.backends.cpu import CpuBackend

    return CpuBackend(threads or available_threads())
