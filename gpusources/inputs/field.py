"""A field: its bands understood, its grid chosen, and then its pixels prepared (Sect. 2.1)."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.wcs.utils import pixel_to_pixel

from gpusources.errors import InputError, Warn
from gpusources.inputs.grid import choose_grid
from gpusources.inputs.maps import Map, describe
from gpusources.inputs.masks import noise_at
from gpusources.inputs.positions import Positions, read_positions
from gpusources.inputs.request import FieldRequest
from gpusources.inputs.resample import resample, resample_mask
from gpusources.sky.frame import BandFacts, Frame
from gpusources.sky.grid import Grid, Window, central_jacobian

LEAST_PIXELS = 64


@dataclass(frozen=True, eq=False)
class Prepared:
    """One band's pixels on the grid, in MJy/sr or its own unit, with NaN where they are masked."""

    facts: BandFacts
    observed: np.ndarray
    detection: np.ndarray | None  # where it differs from `observed`
    corrected: np.ndarray | None = None  # the band as a column density, which is searched in its place

    @property
    def name(self) -> str:
        return self.facts.name


@dataclass(frozen=True, eq=False)
class Field:
    """The maps, understood, and their common grid."""

    maps: list[Map]
    grid: Grid
    positions: Positions | None  # for measurement at given places

    @classmethod
    def open(cls, request: FieldRequest, warn: Warn) -> "Field":
        maps = describe(request, warn)
        if not request.aperture_correction:
            maps = [replace(item, wings=item.wings and item.wings._replace(share=1.0, core=0.0)) for item in maps]
        grid = choose_grid(maps, request, warn)
        for item in maps:
            if item.max_size > grid.pixel * max(grid.shape) and item.max_size > 6.01 * item.fwhm:
                warn(
                    f"{item.image.raster.label}: the maximum size exceeds the field, so the field's size is the limit."
                )
        beam, given = max(item.fwhm for item in maps) / grid.pixel, request.positions
        return cls(maps, grid, None if given is None else read_positions(given, grid, beam, warn))

    def prepare(self, item: Map, warn: Warn, window: Window | None = None) -> Prepared:
        """Read one band onto the grid, or onto a window of it. A window may be empty; the whole grid may not."""
        grid = self.grid if window is None else self.grid.part(window)
        observed = resample(item.image, grid, warn, item.by_area)
        observed *= np.float32(item.unit.to_working(item.beam_area, item.pixel**2))
        if "mask" in item.layers:
            observed[~resample_mask(item.layers["mask"], grid)] = np.nan
        detection = None
        if "detection_image" in item.layers:
            detection = resample(item.layers["detection_image"], grid, warn)
            if "mask" in item.layers:
                detection[~resample_mask(item.layers["mask"], grid)] = np.nan
        if "detection_mask" in item.layers:
            detection = observed.copy() if detection is None else detection
            detection[~resample_mask(item.layers["detection_mask"], grid)] = np.nan
        if window is None:
            check_content(item, *content(observed))
            if detection is not None and item.detect:
                check_content(item, *content(detection), detection=True)
        return Prepared(self.facts(item), observed, detection)

    def is_in_memory(self, band: int) -> bool:
        """Whether a band or one of its masks was given as pixels, and not as a file."""
        return band < len(self.maps) and any(layer.raster.path is None for layer in self.maps[band].layers.values())

    def noise_at(self, item: Map, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A band's noise over its typical value, at positions on the grid."""
        if item.image.raster.quality is None or not len(x):
            return np.ones(len(x))
        return noise_at(item.image.raster, *pixel_to_pixel(self.grid.wcs, item.image.wcs, x, y))

    def beam_size(self, item: Map) -> np.ndarray:
        """The beam's size matrix on the grid. Its position angle counts from north in the map's own frame."""
        major, minor, turn = item.beam[0], item.beam[1], np.radians(item.beam[2])
        if major == minor:
            return (major / self.grid.pixel) ** 2 * np.eye(2)
        axes = np.array([[major * np.sin(turn), minor * np.cos(turn)], [major * np.cos(turn), -minor * np.sin(turn)]])
        to_icrs = central_jacobian(item.image.wcs, item.image.raster.shape) @ np.linalg.inv(item.pixel_matrix)
        on_grid = np.linalg.solve(central_jacobian(self.grid.wcs, self.grid.shape), to_icrs @ axes)
        return on_grid @ on_grid.T

    def facts(self, item: Map) -> BandFacts:
        size, angle = self.beam_size(item), item.beam[2]
        if item.beam[0] != item.beam[1]:
            matrix = central_jacobian(self.grid.wcs, self.grid.shape, icrs=False)
            east, north = np.linalg.eigh(matrix @ size @ matrix.T)[1][:, 1]
            angle = float(np.degrees(np.arctan2(east, north)) % 180)
        searched = item.layers.get("detection_image")
        return BandFacts(
            name=item.name,
            title=item.title,
            label=item.image.raster.label,
            wavelength=item.wavelength,
            unit=item.unit.working,
            is_flux=item.unit.is_flux,
            times=item.unit.times,
            beam=item.beam,
            grid_angle=angle,
            beam_size=size,
            beam_area=item.beam_area,
            wings=item.wings,
            max_size=item.max_size,
            detect=item.detect,
            detection_unit=str(searched.raster.header.get("BUNIT", "")) if searched else None,
            origins=dict(item.origins),
        )

    def frame(self) -> Frame:
        galactic = self.grid.galactic or any(item.image.wcs.wcs.lngtyp == "GLON" for item in self.maps)
        title = str(self.maps[0].image.raster.header.get("OBJECT", "")).strip()
        return Frame(self.grid, [self.facts(item) for item in self.maps], galactic, title)


def content(image: np.ndarray) -> tuple[int, float, float]:
    """The count, least and greatest of the pixels that hold data."""
    count = int(np.count_nonzero(np.isfinite(image)))
    return (count, float(np.nanmin(image)), float(np.nanmax(image))) if count else (0, np.inf, -np.inf)


def check_content(item: Map, count: int, low: float, high: float, detection: bool = False) -> None:
    """Refuse a band in which there is nothing to find."""
    keys = ("detection_image", "detection_mask", "mask") if detection else ("mask",)
    label = item.layers.get("detection_image", item.image).raster.label if detection else item.image.raster.label
    masks = "".join(
        f", or excluded by {item.layers[key].raster.label}" for key in keys if key in item.layers and "mask" in key
    )
    if count < LEAST_PIXELS:
        raise InputError(
            f"{label}: has no data on the common grid: its pixels are all NaN or zero, or outside the cut-out{masks}."
            " Check --hdu, --center and any mask (non-zero is good), or leave this map out."
        )
    if high - low <= 1e-6 * max(abs(low), abs(high)):
        raise InputError(
            f"{label}: is constant, at {low:g}. Check that --hdu or --plane names the map, or leave it out."
        )
