"""A run's grid and bands, with no pixels and no files: all that the method and the outputs know of the inputs."""

import math
import re
import warnings
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from gpusources.sky.beams import BeamParts, Profile
from gpusources.sky.grid import Grid

Cards = dict[str, tuple[float | str | bool, str]]
#: The name of the column density band, and the unit of the one that we make.
DENSITY, DENSITY_UNIT = "density", "cm-2"
HALO = 6.0  # of the largest maximum size


HYDROGEN_MASS = 1.6735e-24  # g


@cache
def density_factor(unit: str, mu: float = 2.8) -> float | None:
    """Return the H2 molecules per cm2 in a unit of column density. None for any other unit."""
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
    """Return whether a unit is one of column density."""
    return density_factor(unit) is not None


class Correction(NamedTuple):
    """What a band's own sources have shown of its map."""

    share: float  # their FWHM, over the stated beam's
    profile: Profile  # the beam that they are fitted under
    shift: tuple[float, float] = (0.0, 0.0)  # how far they lie from the other bands', in x and y on the working grid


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
    profile: Profile  # the beam that its sources are fitted under
    max_size: float
    detect: bool
    detection_unit: str | None  # of a detection image that is not the map
    origins: dict[str, str]  # where the wavelength, unit and beam came from
    times: str = ""  # what a moment map's unit has beyond a flux
    interferometer: bool = False  # it lacks the large scales
    cards: Cards = field(default_factory=dict)  # more for the headers of its images
    camera: str = ""  # whose own beam it has, if that is known
    earlier_profile: Profile | None = None  # that beam as it was once measured, which older maps may have
    shift: tuple[float, float] = (0.0, 0.0)  # see `Correction`. The map has been moved back by this.
    beam_share: float = 1.0  # of the stated FWHM: that of the compact sources, if they are fitted under it

    @property
    def fwhm(self) -> float:
        return math.sqrt(self.beam[0] * self.beam[1])

    @property
    def correction(self) -> Correction:
        """Return what has been put right in the map as it was stated."""
        return Correction(self.beam_share, self.profile, self.shift)

    def beam_parts(self, pixel: float) -> BeamParts:
        """Return the beam that its sources are fitted under, on the working grid, whose pixels have this side."""
        return BeamParts(np.array(self.profile.shares), self.profile.sizes(self.beam_share**2 * self.beam_size, pixel))

    @property
    def derived(self) -> bool:
        """Return whether it was made from the other bands."""
        return self.origins["unit"] == "derived"

    @property
    def beam_error(self) -> float:
        """Return how far its beam departs from an ellipse, as a share of the peak.

        What is no flux has several beams.
        """
        return self.profile.lobes or 0.03 * (not self.is_flux)

    @property
    def is_density(self) -> bool:
        """Return whether the map is a column density in H2 per square cm."""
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
        """Return a band's maximum size in pixels, which is no larger than the field."""
        return min(band.max_size / self.grid.pixel, max(self.grid.shape))

    @property
    def halo(self) -> int:
        """Return the margin of a tile, in pixels.

        Nothing further away judges a peak, so tiles find what the field does.
        """
        return math.ceil(HALO * max(map(self.max_size, self.bands)))
