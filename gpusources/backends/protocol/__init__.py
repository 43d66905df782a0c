"""What the method asks of a device: a few image operations, and a few more for each algorithm."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol, TypeVar

from gpusources.backends.protocol.cleaning import CleaningOperations
from gpusources.backends.protocol.dust import DustOperations
from gpusources.backends.protocol.fits import FitOperations
from gpusources.backends.protocol.footprints import FootprintOperations
from gpusources.backends.protocol.images import Array, ImageOperations, Point, Shape
from gpusources.backends.protocol.later import Later, Work, finished
from gpusources.backends.protocol.peaks import PeakOperations
from gpusources.backends.protocol.resampling import ResamplingOperations
from gpusources.backends.protocol.ridges import RidgeOperations

__all__ = ["Array", "Backend", "Item", "Later", "Made", "Point", "Shape", "Work", "finished"]

Item = TypeVar("Item")
Made = TypeVar("Made")


class Backend(
    ImageOperations,
    ResamplingOperations,
    CleaningOperations,
    FootprintOperations,
    PeakOperations,
    FitOperations,
    DustOperations,
    RidgeOperations,
    Protocol,
):
    """A device that can run the method."""

    name: str
    steps_ahead: int  # so many steps of a fit are queued before the host asks whether any source still moves

    def free_memory(self) -> float | None:
        """Return the bytes that the device has left, or None if it uses the host's memory."""

    def __enter__(self) -> "Backend":
        """Return the backend, ready for work. All work on the device happens inside `with`."""

    def __exit__(self, *details: object) -> None:
        """Give back what was borrowed from the process."""

    def each(self, work: Callable[[Item], Made], items: Sequence[Item], pixels: int) -> list[Made]:
        """Return the result of the work on each item, in their order. Several may run at once, in other threads.

        The work takes images of so many `pixels`, which decides how many may.
        """

    def in_turns(self, work: Callable[[Item], Work[Made]], items: Sequence[Item], pixels: int) -> list[Made]:
        """Return what `each` would, for work that awaits answers. A GPU is waited for once in each turn of them all."""

    def stream(self, work: Callable[[Item], Made], items: Iterable[Item], pixels: int) -> Iterator[Made]:
        """Yield the work on each item, as `each` would. The next few may be made while the caller uses this one."""
