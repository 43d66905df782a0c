"""A run's grid and bands, with no pixels and no files: all that the method and the outputs know of the inputs."""

import math
import re
import warnings
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from gpusources.sky.constants import GAUSSIAN_AREA
from gpusources.sky.grid import Grid

Cards = dict[str, tuple[float | str | bool, str]]
#: The name of the column density band, and the unit of the one that we make.
DENSITY, DENSITY_UNIT = "density", "cm-2"
HALO = 6.0  # of the largest maximum size


HYDROGEN_MASS = 1.6735e-24  # g


@cache
def density_factor(unit: str, mu: float = 2.8) -> float | None:
    """The H2 molecules per cm2 in a unit of column density. None for any other unit."""
    from astropy import units  # the method imports this module, and has no use for it

    plain = re.sub(r"(?i)N?[ _(]*H_?2\)?", " ", unit).replace("{", "(").replace("}", ")")
    plain = re.sub(r"^\s*/", "1/", re.sub(r"\bCM|\bG(?=/| )", lambda match: match[0].lower(), plain)).strip()
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = units.Unit(plain)
    except (ValueError, TypeError):
        return None
    if parsed.is_equivalent("g cm-2"):
        return parsed.to("g cm-2") / (mu * HYDROGEN_MASS)
    return parsed.to(DENSITY_UNIT) if parsed.is_equivalent(DENSITY_UNIT) else None


def is_density_unit(unit: str) -> bool:
    return density_factor(unit) is not None


class Wings(NamedTuple):
    """A camera's real beam as two Gaussians, whose squared FWHM exceed that of the stated beam by `core` and `wing`."""

    camera: str
    share: float  # of the flux that is in the core
    core: float  # square arcsec
    wing: float
    lobes: float  # how far the beam departs from an ellipse, as a share of its peak
    area: float = 0.0  # square arcsec, if it was measured apart from the widths. The wing then makes it up.
    earlier: "Wings | None" = None  # the beam as it was once measured, which older maps may have

    @classmethod
    def of_area(cls, camera: str, stated: float, core: float, height: float, area: float, lobes: float) -> "Wings":
        """Return the beam of unit peak and this `area` whose core has this FWHM and `height`."""
        share = height * GAUSSIAN_AREA * core**2 / area
        wing_squared = (1 - share) * area / GAUSSIAN_AREA / (1 - height)
        return cls(camera, share, core**2 - stated**2, wing_squared - stated**2, lobes, area)


@dataclass(frozen=True, eq=False)
class BandFacts:
    """One band on the working grid. Angles are in arcsec, and the wavelength is in microns."""

    name: str  # safe in column and file names
    title: str  # as the user wrote it
    label: str  # names its file in messages
    wavelength: float | None
    unit: str  # of its image: MJy/sr for a flux
    is_flux: bool
    beam: tuple[float, float, float]  # major, minor, and the position angle in the map's own frame
    grid_angle: float  # that angle in the grid's frame
    beam_size: np.ndarray  # the beam's size matrix, in pixels
    pixel: float  # of the map itself
    beam_area: float  # that peaks are per
    wings: Wings | None  # set where the beam is a known camera's own
    max_size: float
    detect: bool
    detection_unit: str | None  # of a detection image that is not the map
    origins: dict[str, str]  # where the wavelength, unit and beam came from
    times: str = ""  # what a moment map's unit has beyond a flux
    interferometer: bool = False  # it lacks the large scales
    cards: Cards = field(default_factory=dict)  # more for the headers of its images
    beam_share: float = 1.0  # of the stated FWHM: that of the compact sources, if they are fitted under it

    @property
    def fwhm(self) -> float:
        return math.sqrt(self.beam[0] * self.beam[1])

    @property
    def beam_parts(self) -> list[tuple[float, float]]:
        """The share of the flux and the mean FWHM of each of the beam's Gaussians, the core first."""
        if not self.wings:
            return [(1.0, self.fwhm)]
        parts = (self.wings.share, self.wings.core), (1 - self.wings.share, self.wings.wing)
        return [(share, math.sqrt(self.fwhm**2 + extra)) for share, extra in parts]

    @property
    def used_parts(self) -> list[tuple[float, float]]:
        """The `beam_parts` that its sources are fitted under.

        Where they show the camera's earlier beam it is that, and where they show any other it is a Gaussian.
        """
        used = self.beam_share * self.fwhm
        if self.beam_share == 1:
            return self.beam_parts
        if (earlier := self.earlier_parts) and math.isclose(used, earlier[0][1], rel_tol=1e-3):
            return earlier
        return [(1.0, used)]

    @property
    def earlier_parts(self) -> list[tuple[float, float]]:
        """The `beam_parts` of its camera's earlier beam, or none."""
        return replace(self, wings=self.wings.earlier).beam_parts if self.wings and self.wings.earlier else []

    def used_sizes(self, pixel: float) -> list[tuple[float, np.ndarray]]:
        """Return the share of the flux and the size matrix of each of the `used_parts`, for pixels of this side."""
        if len(parts := self.used_parts) == 1:
            return [(1.0, self.beam_share**2 * self.beam_size)]
        return [(share, self.beam_size + (fwhm**2 - self.fwhm**2) / pixel**2 * np.eye(2)) for share, fwhm in parts]

    @property
    def derived(self) -> bool:
        """Whether it was made from the other bands."""
        return self.origins["unit"] == "derived"

    @property
    def beam_error(self) -> float:
        """How far its beam departs from an ellipse, as a share of the peak. What is no flux has several beams."""
        return self.wings.lobes if self.wings else 0.03 * (not self.is_flux)

    @property
    def is_density(self) -> bool:
        """Whether the map is a column density in H2 per square cm."""
        return is_density_unit(self.unit)


@dataclass(frozen=True, eq=False)
class Frame:
    grid: Grid
    bands: list[BandFacts]
    galactic: bool  # the grid or some map is
    title: str  # of the field
    temperature_beam: float | None = None  # in arcsec, of the temperature map if the run makes one

    @property
    def detect(self) -> np.ndarray:
        return np.array([band.detect for band in self.bands])

    def max_size(self, band: BandFacts) -> float:
        """In pixels, and within the field."""
        return min(band.max_size / self.grid.pixel, max(self.grid.shape))

    @property
    def halo(self) -> int:
        """The margin of a tile, in pixels. Nothing further away judges a peak, so tiles find what the field does."""
        return math.ceil(HALO * max(map(self.max_size, self.bands)))
