"""How much memory a run needs, and a refusal before the work if there is too little."""

import math
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from gpusources.backends import network
from gpusources.backends.protocol import Backend
from gpusources.errors import InputError
from gpusources.method.default.search import first_room
from gpusources.run.setup import Setup

#: Bytes a pixel, beside those of the preset. For the CPU, the device is the host.
PLAN_BYTES = 44  # on a GPU, for the work areas of cached FFT plans
HOST_BYTES = (9, 16)
OWN_DETECTION_BYTES = 9  # a band with its own detection image or mask
HOST_BASE = 450e6
DEVICE_BASE = 100e6


def estimate(setup: Setup, shape: tuple[int, int] | None = None, gpu: bool = True) -> tuple[float, float]:
    """Return the bytes needed on the host and on the device, for the field or for a tile of `shape`."""
    pixels, bands = math.prod(shape or setup.field.grid.shape), len(setup.frame.bands)
    extra = OWN_DETECTION_BYTES * sum(
        bool({"detection_image", "detection_mask"} & item.layers.keys()) for item in setup.field.maps
    )
    each, once = setup.settings.steps.device_bytes
    device = DEVICE_BASE + pixels * (each * bands + once + extra + PLAN_BYTES * gpu)
    if gpu and setup.settings.steps.fitted:
        peaks = first_room(pixels, min(band.fwhm for band in setup.frame.bands) / setup.frame.grid.pixel)
        at_once = min(peaks // 4, network.DEVICE_BATCH)  # few maps fill a quarter of that room
        device += peaks * network.PATCH_BYTES + at_once * network.WORKING_BYTES
    return HOST_BASE + pixels * (HOST_BYTES[0] * bands + HOST_BYTES[1]), device


def cgroup_limits(membership: Path, root: Path) -> list[int]:
    """Return the memory limits of the process's groups and their parents, where SLURM and systemd set them."""
    groups, limits = [PurePosixPath()], []
    with suppress(OSError):
        groups += [PurePosixPath(line.split(":", 2)[2].lstrip("/")) for line in membership.read_text().splitlines()]
    for group in {parent for own in groups for parent in (own, *own.parents)}:
        for path in (root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(path.read_text()))
    return limits


def host_available() -> float:
    """Return the bytes that the system, a container and a scheduler leave to this process, with those that it has."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    limits += cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    with suppress(AttributeError):  # not on all systems
        limits += [limit for limit in psutil.Process().rlimit(psutil.RLIMIT_AS) if limit > 0]
    return min(limits)


def require(setup: Setup, backend: Backend, shape: tuple[int, int] | None = None, copies: int = 1) -> None:
    """Refuse a field, or `copies` tiles of `shape` at once, that would not fit."""
    free = backend.free_memory()
    host, device = (copies * need for need in estimate(setup, shape, free is not None))
    budgets = (
        [(host + device, host_available(), "memory")]
        if free is None
        else [(host, host_available(), "memory"), (device, free, "GPU memory")]
    )
    rows, columns = shape or setup.field.grid.shape
    for need, have, what in budgets:
        if need > have:
            tile = max(int(0.5 * math.sqrt(rows * columns * have / need)) // 128 * 128, 256)
            other = " or --device cpu," if what != "memory" else ""
            raise InputError(
                f"{setup.frame.bands[0].label}: {columns} x {rows} pixels in {len(setup.frame.bands)} band(s)"
                f" need about {need / 1e9:.1f} GB of {what}, and {have / 1e9:.1f} GB is free."
                f" Extract with --tile {tile},{other} or a coarser --pixel, or take a cut-out with --center and --size."
            )
