"""Compiled host loops: cached on disk, and free of the interpreter lock so that threads can share the work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import event

from gpusources.backends.caches import private_folder

#: Sums may be reordered, so that they vectorise; NaN keeps its meaning. No loop is passed as a pointer, and each
#: wrapper takes time to compile.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """A loop that Python calls. It is compiled on first use, and may call only `inlined` functions."""
    try:
        return numba.njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
        folder = private_folder()
        if folder is not None:
            numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        return numba.njit(cache=folder is not None, nogil=True, **OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a loop, which Python must not call.

    As a function of its own it would have two copies that order their sums differently. The run that compiles it
    would call one and later runs the other, and their catalogs would differ in the last digits.
    """
    options: dict[str, Any] = OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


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
