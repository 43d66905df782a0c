"""Which images the default preset searches, fits and measures."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method.data import Channel, Plane
from gpusources.method.default.excess import cold_excess
from gpusources.method.default.parameters import DefaultParameters


@dataclass(frozen=True)
class Images:
    channels: list[Channel]
    excess: list[Plane]  # the cold excess, if there is one

    @classmethod
    def of(cls, backend: Backend, channels: list[Channel], parameters: DefaultParameters) -> Self:
        excess = cold_excess(backend, channels, parameters.colour_reach) if parameters.cold_excess else None
        return cls(channels, [excess] if excess else [])

    @property
    def observed(self) -> list[Plane]:
        """They are measured."""
        return [channel.observed for channel in self.channels]

    @property
    def detect(self) -> np.ndarray:
        return np.array([channel.detect for channel in self.channels])

    @property
    def decomposed(self) -> list[Plane]:
        """Every band is, for the check of its alignment."""
        return [channel.detection for channel in self.channels] + self.excess

    @property
    def searched(self) -> list[int]:
        """Those of `decomposed` that give candidates."""
        return np.flatnonzero([*self.detect, *[True] * len(self.excess)]).tolist()

    @property
    def sharpest(self) -> list[int]:
        """Of those, the one with the finest beam that shows mass, and the one that shows heat."""
        by_beam = sorted(self.searched, key=lambda n: self.decomposed[n].beam)
        return sorted({self.decomposed[n].warm: n for n in reversed(by_beam)}.values())

    @property
    def by_colour(self) -> bool:
        """Whether the cold excess can tell a source from cirrus. It takes a cloud, as a column density shows."""
        return bool(self.excess) and any(channel.wavelength is None for channel in self.channels)

    @property
    def shaping(self) -> list[Plane]:
        """They give the shapes."""
        return [channel.observed for channel in self.channels if channel.detect] + self.excess
