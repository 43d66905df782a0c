"""The threads of the CPU backend: several bands at a time, and each loop on parts of its rows or sources."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import Any

from gpusources.backends.arrays import ArrayOperations
from gpusources.backends.protocol import Item, Made, Work, finished

MOST_AT_ONCE = 24_000_000  # pixels in all the images that are worked on at a time. Beyond, memory counts more.
LEAST_WORK = 200_000  # pixels: less is not worth handing to a thread


class Threaded(ArrayOperations):
    """Shares work among `threads`. No result depends on their number."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="gpusources")
        self._lane = threading.local()

    @property
    def _free(self) -> int:
        """Return how many threads the caller may use. Within `each`, that is its share of them."""
        threads, busy = getattr(self._lane, "shared", (self.threads, ()))
        return -(-threads // max(len(busy), 1))

    def _split(self, loop: Callable[..., Any], count: int, *arguments: Any, each: int = LEAST_WORK) -> list[Any]:
        """Return the results of `loop(start, stop, *arguments)` for parts of range(count).

        `each` is the work of one item, in pixels. More parts than threads even out the load.
        """
        parts = min(count, count * each // LEAST_WORK, 1 if self._free == 1 else 2 * self._free)
        if parts <= 1:
            return [loop(0, count, *arguments)]
        edges = [count * part // parts for part in range(parts + 1)]
        return list(self._pool.map(lambda edge: loop(*edge, *arguments), pairwise(edges)))

    def each(self, work: Callable[[Item], Made], items: Sequence[Item], pixels: int) -> list[Made]:
        return list(self._in_lanes(work, items, min(len(items), self._lanes(pixels)), ahead=len(items)))

    def in_turns(self, work: Callable[[Item], Work[Made]], items: Sequence[Item], pixels: int) -> list[Made]:
        return self.each(lambda item: finished(work(item)), items, pixels)

    def stream(self, work: Callable[[Item], Made], items: Iterable[Item], pixels: int) -> Iterator[Made]:
        lanes = self._lanes(pixels)
        return self._in_lanes(work, items, lanes, ahead=2 * lanes)

    def _lanes(self, pixels: int) -> int:
        """Return how many items may be worked on at a time. One's loops then run while another is in Python."""
        return min(self._free, MOST_AT_ONCE // max(pixels, 1))

    def _in_lanes(self, work: Callable[[Item], Made], items: Iterable[Item], lanes: int, ahead: int) -> Iterator[Made]:
        """Yield the work on each item in order. It runs in so many `lanes`, up to so many items `ahead`."""
        if lanes <= 1:
            yield from map(work, items)
            return
        busy: list[None] = []  # one for each lane that is at work, so the last ones get the threads of the others

        def counted(item: Item) -> Made:
            busy.append(None)
            try:
                return work(item)
            finally:
                busy.pop()

        share = self._lane, "shared", (self._free, busy)
        with ThreadPoolExecutor(lanes, "gpusources-band", initializer=setattr, initargs=share) as pool:
            started: deque[Future[Made]] = deque()
            for item in items:
                started.append(pool.submit(counted, item))
                if len(started) > ahead:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()
