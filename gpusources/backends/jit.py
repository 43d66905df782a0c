"""Compiled host loops: cached on disk, and free of the interpreter lock so that threads can share the work."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event

from gpusources.backends.caches import private_folder

#: Sums may be reordered, so that they vectorise; NaN keeps its meaning. No loop is passed as a pointer, and each
#: wrapper takes time to compile.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """Return a loop that Python calls. It is compiled on first use, and may call only `inlined` functions.

    Numba freezes the constants and the helpers that a loop names, but notices only a change in the loop's own file. So
    the name under which it is cached holds a digest of them all.
    """

    @cache
    def loop() -> Any:
        frozen = repr((_frozen(function), sorted(OPTIONS["fastmath"]), OPTIONS["error_model"]))
        function.__qualname__ = f"{function.__name__}_{hashlib.sha256(frozen.encode()).hexdigest()[:12]}"
        return _with_cache(function)

    return wraps(function)(lambda *arguments: loop()(*arguments))


def _frozen(value: Any) -> object:
    """Return plain values that stand for all that Numba freezes of a function or a constant."""
    value = getattr(value, "py_func", value)
    if code := getattr(value, "__code__", None):
        named = value.__globals__
        return _frozen(code), [_frozen(named[name]) for name in code.co_names if name in named]
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_frozen(constant) for constant in value.co_consts]
    if isinstance(value, ModuleType):
        return value.__name__
    return (value.dtype.str, value.tolist()) if isinstance(value, np.ndarray) else value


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
    """Return a function compiled as a part of a loop, which Python must not call.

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
        """Do nothing, as only the start of a compilation is of interest."""


@contextmanager
def announcing(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if a loop has to be compiled because the cache lacks it."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
