"""The choice of device. Backends are imported only when they are used."""

import ctypes.util
import glob
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from gpusources.backends.caches import ensure_kernel_cache
from gpusources.errors import InputError

if TYPE_CHECKING:
    from gpusources.backends.protocol import Backend


def available_threads() -> int:
    """The cores that this process may use, which a batch scheduler limits."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def gpu_is_present() -> bool:
    """Whether an NVIDIA driver shows a GPU, whatever is installed in Python."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    drivers = ("/dev/nvidiactl", "/usr/lib/wsl/lib/libcuda.so.1", "C:/Windows/System32/nvcuda.dll")
    if any(Path(driver).exists() for driver in drivers):
        return True
    # A container on WSL2 has only this device, which any maker's GPU gives, and the driver's library on its path.
    return Path("/dev/dxg").exists() and bool(
        ctypes.util.find_library("cuda") or glob.glob("/usr/lib/wsl/drivers/*/libcuda.so*")
    )


def device_index(device: str) -> int | None:
    """The GPU's number, or None for `cpu` and `auto`."""
    if device in ("cpu", "auto"):
        return None
    if not (match := re.fullmatch(r"cuda(?::([0-9]+))?", device)):
        raise InputError(f"The device {device!r} is not known. Give --device auto, cpu, cuda or cuda:N.")
    return int(match[1] or 0)


def open_cuda(index: int) -> "Backend | str":
    """A working CUDA backend, or the reason why there is none."""
    try:
        ensure_kernel_cache()
        from gpusources.backends.cuda import CudaBackend

        return CudaBackend(index, int(os.environ.get("GPUSOURCES_GPU_SHARERS", 1)))
    except ModuleNotFoundError as error:
        return f"{error.name} is not installed (install gpusources with the extra cuda12 or cuda13)"
    except Exception as error:  # CuPy, its libraries and the driver each fail in their own way
        return f"{type(error).__name__}: {' '.join(str(error).split())}"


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
