"""Settings of the whole process, for when the command owns it."""

import atexit
import ctypes
import gc
import mmap
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from gpusources.backends import available_threads

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # of glibc's mallopt
REUSED, KEPT = 32 << 20, 1 << 30  # bytes: the largest array whose memory is used again, and the most that lies idle
#: A run uses about so many times the size of its largest map. That is touched in blocks, up to a limit in bytes.
IMAGES, BLOCK, MOST_TOUCHED = 32, 24 << 20, 480 << 20
#: Words in a frame for which CPython maps twice as many. The other half holds over a thousand nested calls.
LARGE_FRAME = 1 << 15
_heap_is_ours = False


def own_the_process() -> None:
    """Imports make many objects and no garbage. And a run makes many images, for which fresh memory is slow."""
    global _heap_is_ours
    gc.set_threshold(1_000_000, 50, 1000)
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            set_option = ctypes.CDLL(None).mallopt
            for option, value in ((_MMAP_THRESHOLD, REUSED), (_TRIM_THRESHOLD, KEPT), (_ARENA_MAX, 1)):
                _heap_is_ours = bool(set_option(option, value))


def call_with_room(work: Callable[[], None]) -> None:
    """Do some work with all its frames in one block of memory.

    CPython keeps frames in blocks of 16 kB, and unmaps a block as soon as it is empty. A loop that calls across the
    end of one maps and unmaps the next in every turn, and some loops in SciPy's imports do so 10,000 times.
    """

    def in_large_frame() -> None:
        work()

    in_large_frame.__code__ = in_large_frame.__code__.replace(co_stacksize=LARGE_FRAME)
    in_large_frame()


def warm_up(files: list[str]) -> None:
    """Have the other core read some maps and touch the memory for their run, while this one imports.

    Neither holds the interpreter's lock. Both only make later steps quicker, so every failure is passed over.
    """
    if _heap_is_ours and available_threads() > 1:
        threading.Thread(target=_read_and_touch, args=(files,), daemon=True).start()


def _read_and_touch(files: list[str]) -> None:
    sizes = []
    for name in filter(os.path.isfile, files):
        with suppress(OSError), open(name, "rb") as file:
            sizes.append(os.fstat(file.fileno()).st_size)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)
    if not sizes or max(sizes) > REUSED:  # larger images never come from the heap
        return
    library = ctypes.CDLL(None)
    library.malloc.restype, library.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
    count = min(IMAGES * max(sizes), MOST_TOUCHED) // BLOCK
    blocks = [ctypes.c_void_p(address) for _ in range(count) if (address := library.malloc(BLOCK))]
    for block in blocks:
        first_page = ctypes.c_void_p(-(-(block.value or 0) // mmap.PAGESIZE) * mmap.PAGESIZE)
        library.madvise(first_page, ctypes.c_size_t(BLOCK - mmap.PAGESIZE), mmap.MADV_HUGEPAGE)
        ctypes.memset(block, 0, BLOCK)
    for block in blocks:
        library.free(block)
