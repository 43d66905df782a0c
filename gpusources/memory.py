"""How much memory a run needs, and a refusal before the work if there is too little."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

from gpusources.backends.protocol import Backend
from gpusources.errors import InputError
from gpusources.inputs.field import Field

#: Bytes per pixel: for each band, and once. The method's arrays live on the device, which for the CPU is the host.
DEVICE_BYTES = {"default": (6, 44), "paper": (26, 44)}
PLAN_BYTES = 44  # on a GPU, for the work areas of cached FFT plans
HOST_BYTES = (9, 16)
OWN_DETECTION_BYTES = 9  # a band with its own detection image or mask
HOST_BASE = 450e6
DEVICE_BASE = 100e6


def estimate(field: Field, shape: tuple[int, int] | None = None, gpu: bool = True) -> tuple[float, float]:
    """Bytes on the host and on the device, for the field or for a tile of `shape`."""
    pixels, bands = math.prod(shape or field.grid.shape), len(field.maps)
    extra = OWN_DETECTION_BYTES * sum(
        bool({"detection_image", "detection_mask"} & item.layers.keys()) for item in field.maps
    )
    each, once = DEVICE_BYTES[field.settings.preset]
    return HOST_BASE + pixels * (HOST_BYTES[0] * bands + HOST_BYTES[1]), DEVICE_BASE + pixels * (
        each * bands + once + extra + PLAN_BYTES * gpu
    )


def host_available() -> float:
    """What the system, a container's limit and a batch scheduler's leave to this process, with what it has already."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    groups = [""]
    with suppress(OSError):
        groups += [line.split(":")[2] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for group in groups:
        for name in (f"/sys/fs/cgroup{group}/memory.max", f"/sys/fs/cgroup/memory{group}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(Path(name).read_text()))
    with suppress(AttributeError):  # not on all systems
        limits += [limit for limit in psutil.Process().rlimit(psutil.RLIMIT_AS) if limit > 0]
    return min(limits)


def require(field: Field, backend: Backend, shape: tuple[int, int] | None = None, copies: int = 1) -> None:
    """Refuse a field, or `copies` tiles of `shape` at once, that would not fit."""
    free = backend.free_memory()
    host, device = (copies * need for need in estimate(field, shape, free is not None))
    budgets = (
        [(host + device, host_available(), "memory")]
        if free is None
        else [(host, host_available(), "memory"), (device, free, "GPU memory")]
    )
    rows, columns = shape or field.grid.shape
    for need, have, what in budgets:
        if need > have:
            tile = max(int(0.5 * math.sqrt(rows * columns * have / need)) // 128 * 128, 256)
            other = " or --device cpu," if what != "memory" else ""
            raise InputError(
                f"{field.maps[0].image.raster.label}: {columns} x {rows} pixels in {len(field.maps)} band(s) need about"
                f" {need / 1e9:.1f} GB of {what}, and {have / 1e9:.1f} GB is free."
                f" Give --tile {tile},{other} or a coarser --pixel, or take a cut-out with --center and --size."
            )
