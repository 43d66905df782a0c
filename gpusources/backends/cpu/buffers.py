"""Memory for images that is used again once they are gone. The first touch of fresh memory costs as much as an FFT."""

import math
import threading
import weakref
from typing import Any

import numpy as np

#: Bytes. The allocator reuses smaller blocks by itself, and gets larger ones in huge pages, which are quick to touch.
LEAST, MOST = 1 << 20, 32 << 20
MOST_IDLE = 160 << 20
ROOM = 1.3  # a block serves an image that is smaller by up to this factor, as a spectrum's does for its image


class Buffers:
    """Hands out arrays, and takes their memory back when the last view of one is gone."""

    def __init__(self) -> None:
        self._idle: list[np.ndarray] = []
        self._lock, self._open = threading.RLock(), True

    def empty(self, shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
        """Return an array with no set values."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if not LEAST <= size <= MOST:
            return np.empty(shape, dtype)
        with self._lock:
            fitting = [n for n, block in enumerate(self._idle) if size <= len(block) <= ROOM * size]
            block = self._idle.pop(fitting[-1]) if fitting else np.empty(size, np.uint8)
        # Every view of an array that is made from a buffer keeps that array alive, and not only the block.
        owner = np.frombuffer(block.data, dtype, math.prod(shape))
        weakref.finalize(owner, self._take_back, block).atexit = False
        return owner.reshape(shape)

    def zeros(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return a float32 array of zeros."""
        array = self.empty(shape)
        array.fill(0)
        return array

    def _take_back(self, block: np.ndarray) -> None:
        with self._lock:
            if self._open and sum(map(len, self._idle)) + len(block) <= MOST_IDLE:
                self._idle.append(block)

    def close(self) -> None:
        """Give all idle memory back, and keep none from now on."""
        with self._lock:
            self._idle, self._open = [], False
