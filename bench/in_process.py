"""Times of `gpusources.extract` in a warm process: the whole call, and its parts in and outside the backend."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from astropy.io import fits
from astropy.table import QTable

import gpusources
from gpusources.backends.cpu import CpuBackend
from gpusources.backends.protocol import Backend

#: `each`, `in_turns` and `stream` only call back into the method.
OPERATIONS = [name for name in dir(Backend) if not name.startswith("_") and name not in ("each", "in_turns", "stream")]


def timed_catalog(maps: list[fits.PrimaryHDU], **options: Any) -> tuple[float, QTable]:
    """Return the time from the maps to their catalog, and that catalog."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        catalog = gpusources.extract(maps, **options).catalog
    return time.perf_counter() - start, catalog


def catalog_seconds(maps: list[fits.PrimaryHDU], device: str = "cpu") -> float:
    """Return the time from the maps to their catalog, on two threads."""
    return timed_catalog(maps, threads=2, device=device)[0]


@contextmanager
def timed_operations(backend: type, wait: Callable[[], None] = lambda: None) -> Iterator[dict[str, list[float]]]:
    """Yield a dict that gets the seconds of each call of a backend's operations, by name. It serves one thread.

    `wait` returns when the device has done all its work. An operation that another one calls counts as part of that.
    """
    spent, running = defaultdict(list), []

    def timed(name: str, operation: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            if running:
                return operation(*arguments, **keywords)
            wait()
            running.append(time.perf_counter())
            result = operation(*arguments, **keywords)
            wait()
            spent[name].append(time.perf_counter() - running.pop())
            return result

        return call

    with ExitStack() as stack:
        for name in OPERATIONS:
            stack.enter_context(mock.patch.object(backend, name, timed(name, getattr(backend, name))))
        yield spent


def seconds_outside_backend(maps: list[fits.PrimaryHDU]) -> float:
    """Return the time outside the backend's operations, from the maps to the catalog and all tables and images.

    It is measured on one thread, so that no work of the host hides behind the backend's.
    """
    with timed_operations(CpuBackend) as spent, warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        result = gpusources.extract(maps, threads=1, device="cpu")
        made = [*result.tables.values(), *(result.images[name].shape for name in result.images)]
        seconds = time.perf_counter() - start
    assert made
    return seconds - sum(map(sum, spent.values()))
