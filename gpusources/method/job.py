"""What a preset is given, and what it gives back."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method.data import Channel, Observer, Plane, Shapes, Sources
from gpusources.method.tiles import Tile
from gpusources.sky.frame import Frame


class Saved(Protocol):
    def arrays(self) -> dict[str, np.ndarray]:
        """What a checkpoint holds."""


R = TypeVar("R", bound=Saved)


class Stages(Protocol):
    """Times the stages of a run, and may keep their results."""

    observer: Observer

    def timed(self, title: str) -> AbstractContextManager[None]:
        """A stage with no checkpoint."""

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
        """`depends` must hold all that the result depends on. With `always`, no checkpoint is used."""

    def forget(self) -> None:
        """Drop the diagnostics, as the stages are about to run again."""


@dataclass(frozen=True)
class Job:
    """Bands on the device. `keys` stand for their contents in the keys of checkpoints."""

    backend: Backend
    channels: list[Channel]
    stages: Stages
    keys: list[str]
    given: Shapes | None = None  # measure these, and detect nothing
    recorder: Observer | None = None  # takes the intermediate images that are to be saved
    origin: tuple[int, int] = (0, 0)  # the row and column of the field at which the bands start
    known: dict[str, np.ndarray] = field(default_factory=dict)  # to a tile: what the surveys found of the whole field

    @property
    def recording(self) -> Observer:
        """The observer for the steps whose images can be saved."""
        return self.recorder or self.stages.observer

    @property
    def observed(self) -> list[Plane]:
        return [channel.observed for channel in self.channels]

    @property
    def detect(self) -> np.ndarray:
        return np.array([channel.detect for channel in self.channels])

    @property
    def everything(self) -> list[object]:
        """What a stage depends on if it reads all bands."""
        return [self.keys, self.detect.tolist(), self.given and self.given.key()]

    def with_beams(self, shares: np.ndarray) -> "Job":
        """With Gaussian beams of these `shares` of the FWHM, in the measured bands where they are not 1."""
        channels, keys = list(self.channels), list(self.keys)
        for band in np.flatnonzero(shares != 1):
            plane = channels[band].observed
            narrower = replace(plane, beam_size=shares[band] ** 2 * plane.beam_size, wings=None)
            channels[band], keys[band] = replace(channels[band], observed=narrower), f"{keys[band]} narrower"
        return replace(self, channels=channels, keys=keys, recorder=None)


class Found(NamedTuple):
    sources: Sources
    offsets: np.ndarray  # of the bands: see `alignment.offsets`


class Survey(NamedTuple):
    """A visit to every tile. `Job.known` then has what `merge` makes of their results, under this name."""

    name: str
    measure: Callable[[Job, Any, Tile], np.ndarray]
    merge: Callable[[Frame, Any, Iterable[tuple[Tile, np.ndarray]]], np.ndarray]
