"""Times of `gpusources.extract` in a warm process: the whole call, and the part that no GPU could take over."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from astropy.io import fits

import gpusources
from gpusources.backends.cpu import CpuBackend
from gpusources.backends.protocol import Backend

#: `each` and `stream` only call back into the method.
OPERATIONS = [name for name in dir(Backend) if not name.startswith("_") and name not in ("each", "stream")]


def in_memory(paths: list[Path]) -> list[fits.PrimaryHDU]:
    """Return the maps as HDUs whose pixels have been read."""
    return [fits.PrimaryHDU(*fits.getdata(path, header=True, memmap=False)) for path in paths]


def catalog_seconds(maps: list[fits.PrimaryHDU], device: str = "cpu") -> float:
    """Return the time from the maps to their catalog, on two threads."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        len(gpusources.extract(maps, threads=2, device=device).catalog)
    return time.perf_counter() - start


@contextmanager
def _timed_backend() -> Iterator[list[float]]:
    """Yield a list that gets the seconds of each call of a CPU backend's operation."""
    spent: list[float] = []

    def timed(operation: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            result = operation(*arguments, **keywords)
            spent.append(time.perf_counter() - start)
            return result

        return call

    with ExitStack() as stack:
        for name in OPERATIONS:
            stack.enter_context(mock.patch.object(CpuBackend, name, timed(getattr(CpuBackend, name))))
        yield spent


def seconds_outside_backend(maps: list[fits.PrimaryHDU]) -> float:
    """Return the time outside the backend's operations, from the maps to the catalog and all tables and images.

    It is measured on one thread, so that no work of the host hides behind the backend's.
    """
    with _timed_backend() as spent, warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        result = gpusources.extract(maps, threads=1, device="cpu")
        made = [*result.tables.values(), *(result.images[name].shape for name in result.images)]
        seconds = time.perf_counter() - start
    assert made
    return seconds - sum(spent)
