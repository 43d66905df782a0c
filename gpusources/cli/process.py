"""Settings of the whole process, for when the command owns it."""

import atexit
import ctypes
import gc
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # of glibc's mallopt
REUSED, KEPT = 20 << 20, 384 << 20  # bytes: the largest array whose memory is used again, and the most that lies idle


def own_the_process() -> None:
    """Imports make many objects and no garbage. And a run makes many images, for which fresh memory is slow."""
    gc.set_threshold(1_000_000, 50, 1000)
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            set_option = ctypes.CDLL(None).mallopt
            for option, value in ((_MMAP_THRESHOLD, REUSED), (_TRIM_THRESHOLD, KEPT), (_ARENA_MAX, 1)):
                set_option(option, value)
