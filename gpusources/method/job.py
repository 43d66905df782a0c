"""What a preset is given, and what it gives back."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method.data import Channel, Observer, Plane, Shapes, Sources
from gpusources.method.tiles import Tile
from gpusources.sky.frame import Frame


class Saved(Protocol):
    """A result that a checkpoint can hold."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that a checkpoint holds, by name."""


R = TypeVar("R", bound=Saved)


class Stages(Protocol):
    """Times the stages of a run, and may keep their results."""

    observer: Observer

    def timed(self, title: str) -> AbstractContextManager[None]:
        """Return a context that times a stage which has no checkpoint."""

    def run(
        self,
        title: str,
        restore: Callable[..., R],
        compute: Callable[[], R],
        *,
        depends: object,
        name: str = "",
        always: bool = False,
    ) -> R:
        """Return the result of a stage: from its checkpoint by `restore`, or else from `compute`.

        `depends` must hold all that the result depends on. With `always`, no checkpoint is used.
        """

    def run_each(self, title: str, restore: Callable[..., R], tasks: list["Task"], share: "Share") -> list[R]:
        """Return the results of several tasks of one stage, each with a checkpoint. `share` may run them at once."""


class Task(NamedTuple):
    """One part of a stage."""

    name: str  # of its checkpoint
    compute: Callable[[Observer], Any]  # it tells this observer, as others may run beside it
    depends: object  # all that its result depends on


#: Takes some work and its items, and returns the results in their order.
Share = Callable[[Callable[[Any], Any], list[Any]], list[Any]]


@dataclass(frozen=True)
class Job:
    """Bands on the device. `keys` stand for their contents in the keys of checkpoints."""

    backend: Backend
    channels: list[Channel]
    stages: Stages
    keys: list[str]
    given: Shapes | None = None  # measure these, and detect nothing
    all_given: bool = False  # the given sources have no neighbours that are not among them
    recorder: Observer | None = None  # takes the intermediate images that are to be saved
    origin: tuple[int, int] = (0, 0)  # the row and column of the field at which the bands start
    known: dict[str, np.ndarray] = field(default_factory=dict)  # to a tile: what the surveys found of the whole field

    @property
    def recording(self) -> Observer:
        """Return the observer for the steps whose images can be saved."""
        return self.recorder or self.stages.observer

    @property
    def observed(self) -> list[Plane]:
        """Return the planes in which the bands are measured."""
        return [channel.observed for channel in self.channels]

    @property
    def detect(self) -> np.ndarray:
        """Return whether each band is a detection band."""
        return np.array([channel.detect for channel in self.channels])

    @property
    def everything(self) -> list[object]:
        """Return what a stage depends on if it reads all bands."""
        return [self.keys, self.detect.tolist(), self.given and self.given.key(), self.all_given]


class Found(NamedTuple):
    """What a preset gives back: its sources, and how well the bands are aligned."""

    sources: Sources
    offsets: np.ndarray  # of the bands: see `alignment.offsets`


class Survey(NamedTuple):
    """A visit to every tile. `Job.known` then has what `merge` makes of their results, under this name."""

    name: str
    measure: Callable[[Job, Any, Tile], np.ndarray]
    merge: Callable[[Frame, Any, Iterable[tuple[Tile, np.ndarray]]], np.ndarray]
