"""Compiled host loops: cached on disk, and free of the interpreter lock so that threads can share the work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from gpusources.backends.caches import private_folder

#: Sums may be reordered, so that they vectorise; NaN keeps its meaning. No loop is passed as a pointer, and each
#: wrapper takes time to compile.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "no_cfunc_wrapper": True}
#: `_load_without_compiler` rests on Numba's private parts, so a later release of Numba loads its cache in its own way.
LAST_CHECKED_NUMBA = 0, 68
LOADS_WITHOUT_COMPILER = numba.version_info.short <= LAST_CHECKED_NUMBA


def compiled(function: Callable[..., Any]) -> Any:
    """Return a loop that Python calls. It is compiled on first use, and may call only `inlined` functions."""
    loop = _with_cache(function)
    cache: Any = getattr(loop, "_cache", None)
    if LOADS_WITHOUT_COMPILER and isinstance(cache, FunctionCache):
        cache.load_overload = partial(_load_without_compiler, cache)  # type: ignore[method-assign]
    return loop


def _load_without_compiler(cache: Any, signature: Any, context: Any) -> Any:
    """Return a loop from the cache, or None if it is not there.

    Numba would first import and register all that its compiler knows, which takes a fifth of a second. Cached code
    needs only the allocator, and imports the modules that it refers to. A compilation registers the rest itself.
    """
    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


def _with_cache(function: Callable[..., Any]) -> Any:
    """Return a loop whose code is cached in the first folder that can be written."""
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
