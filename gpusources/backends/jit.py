"""Compiled host loops: cached on disk, and free of the interpreter lock so that threads can share the work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import event

from gpusources.backends.caches import private_folder


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use. Sums may be reordered, so that they vectorise; NaN keeps its meaning."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    options["no_cfunc_wrapper"] = True  # no loop is passed as a pointer, and each wrapper takes time to compile
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
        folder = private_folder()
        if folder is None:
            return numba.njit(**options)(function)
        numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        return numba.njit(cache=True, **options)(function)


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self.pending = [announce]

    def on_start(self, event: event.Event) -> None:
        if self.pending:
            self.pending.pop()()

    def on_end(self, event: event.Event) -> None:
        """Only the start is of interest."""


@contextmanager
def announcing(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a loop has to be compiled because the cache lacks it."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
