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
    """The bands of a field and its cold excess, by the part that each takes in the method."""

    channels: list[Channel]
    excess: list[Plane]  # the cold excess, if there is one

    @classmethod
    def of(cls, backend: Backend, channels: list[Channel], parameters: DefaultParameters) -> Self:
        """Return the images of some bands, with the cold excess if it is wanted and they give one."""
        excess = cold_excess(backend, channels, parameters) if parameters.cold_excess else None
        return cls(channels, [excess] if excess else [])

    @property
    def observed(self) -> list[Plane]:
        """Return the planes in which fluxes are measured."""
        return [channel.observed for channel in self.channels]

    @property
    def detect(self) -> np.ndarray:
        """Return whether each band is a detection band."""
        return np.array([channel.detect for channel in self.channels])

    @property
    def decomposed(self) -> list[Plane]:
        """Return the planes that are split into single scales. Every band is, for the check of its alignment."""
        return [channel.detection for channel in self.channels] + self.excess

    @property
    def searched(self) -> list[int]:
        """Return the numbers of those of `decomposed` that give candidates."""
        return np.flatnonzero([*self.detect, *[True] * len(self.excess)]).tolist()

    @property
    def sharpest(self) -> list[int]:
        """Return the numbers of the searched image of mass and of that of heat that have the finest beams."""
        by_beam = sorted(self.searched, key=lambda n: self.decomposed[n].beam)
        finest_by_warmth = {self.decomposed[n].warm: n for n in reversed(by_beam)}
        return sorted(finest_by_warmth.values())

    @property
    def by_colour(self) -> bool:
        """Return whether the cold excess can tell a source from cirrus: only in a cloud with a column density."""
        return bool(self.excess) and any(channel.wavelength is None for channel in self.channels)

    @property
    def shaping(self) -> list[Plane]:
        """Return the planes to which shapes are fitted."""
        return [channel.observed for channel in self.channels if channel.detect] + self.excess

    def weights(self, parameters: DefaultParameters) -> np.ndarray:
        """Return the weight in the score of each of the `searched` images.

        In a cloud the bands all show the same cirrus, while the column density and the cold excess favour cold cores.
        """
        is_made = np.array([channel.wavelength is None for channel in self.channels] + [True] * len(self.excess))
        return np.where(is_made & self.by_colour, parameters.cloud_weight, 1.0)[self.searched]
