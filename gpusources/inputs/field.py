"""A field: its bands understood, its grid chosen, and then its pixels prepared (Sect. 2.1)."""

from dataclasses import dataclass, replace

import numpy as np

from gpusources.errors import InputError, Warn
from gpusources.inputs import own_noise, primary_beam
from gpusources.inputs.grid import choose_grid
from gpusources.inputs.maps import Layer, Map, describe
from gpusources.inputs.noise import noise_of
from gpusources.inputs.positions import Positions, read_positions
from gpusources.inputs.request import FieldRequest
from gpusources.inputs.resample import Reader, primary_beam_on, transform_between
from gpusources.sky.beams import Profile
from gpusources.sky.frame import BandFacts, Frame
from gpusources.sky.grid import Grid, Window, central_jacobian
from gpusources.sky.noise import NoiseMap
from gpusources.sky.pixels import Pixels

LEAST_PIXELS = 64
STRIP = 512  # rows of a map that are read at once


@dataclass(frozen=True, eq=False)
class Prepared:
    """One band's own pixels, in MJy/sr or its own unit."""

    facts: BandFacts
    observed: Pixels
    detection: Pixels | None  # where it differs from `observed`
    noise: NoiseMap | None = None  # where it is uneven
    noise_origin: str = ""  # what that was made from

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
        maps = [_with_correction_settled(item, warn) for item in describe(request, warn)]
        if not request.aperture_correction:
            maps = [replace(item, profile=Profile.gaussian(item.fwhm), earlier_profile=None) for item in maps]
        grid = choose_grid(maps, request, warn)
        for item in maps:
            if item.max_size > grid.pixel * max(grid.shape) and item.max_size > 6.01 * item.fwhm:
                warn(
                    f"{item.image.raster.label}: the maximum size exceeds the field, so the field's size is the limit."
                )
        beam, given = max(item.fwhm for item in maps) / grid.pixel, request.positions
        return cls(maps, grid, None if given is None else read_positions(given, grid, beam, warn))

    def prepare(self, item: Map, warn: Warn, window: Window | None = None) -> Prepared:
        """Return what the grid, or a window of it, needs of one band. A window may be empty; the grid may not."""
        masks = [item.layers[key] for key in ("mask",) if key in item.layers]
        detection_masks = [item.layers[key] for key in ("mask", "detection_mask") if key in item.layers]
        reader = Reader(item.image, self.grid, window)

        def brightness(masks: list[Layer]) -> Pixels:
            pixels = reader.brightness(warn, masks, item)
            if (factor := item.unit.to_working(item.beam_area, item.pixel**2)) != 1:
                np.multiply(pixels.image, np.float32(factor), out=pixels.image)
            return pixels

        observed, detection = brightness(masks), None
        if "detection_image" in item.layers:
            detection = Reader(item.layers["detection_image"], self.grid, window).brightness(warn, detection_masks)
        elif "detection_mask" in item.layers:
            detection = brightness(detection_masks)
        if window is None:
            check_content(item, *observed.content())
            if detection is not None and item.detect:
                check_content(item, *detection.content(), detection=True)
        noise, origin = noise_of(item, reader, observed, is_whole=window is None) or (None, "")
        return Prepared(self.facts(item), observed, detection, noise, origin)

    def moved_back(self, item: Map, shift: tuple[float, float]) -> Map:
        """Return a map whose sources have been moved back by so many pixels of the grid, with its masks."""
        x, y = np.array(self.grid.shape[::-1])[:, None] / 2 + np.outer(shift, [0, 1])

        def moved(layer: Layer) -> Layer:
            wcs = layer.wcs.deepcopy()
            wcs.wcs.crpix = wcs.wcs.crpix + np.diff(transform_between(self.grid.wcs, layer.wcs)(x, y)).ravel()
            return Layer(layer.raster, wcs)

        return replace(item, layers={key: moved(layer) for key, layer in item.layers.items()})

    def is_in_memory(self, band: int) -> bool:
        """Return whether a band or one of its masks was given as pixels, and not as a file."""
        return band < len(self.maps) and any(layer.raster.path is None for layer in self.maps[band].layers.values())

    def primary_beam_at(self, item: Map, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return a band's primary beam at positions on the grid, with NaN where it has none."""
        beam, values = item.layers["primary_beam"], np.full(len(x), np.nan)
        if not len(x):
            return values
        column, row = np.floor(np.nan_to_num(transform_between(self.grid.wcs, beam.wcs)(x, y), nan=-1) + 0.5)
        height, width = beam.raster.shape
        inside = (column >= 0) & (column < width) & (row >= 0) & (row < height)
        for top in np.unique(row[inside] // STRIP).astype(int) * STRIP:
            here = inside & (row >= top) & (row < top + STRIP)
            strip = beam.raster.read((slice(top, top + STRIP), slice(None)))
            values[here] = strip[row[here].astype(int) - top, column[here].astype(int)]
        return np.where(values > 0, values, np.nan)

    def beam_size(self, item: Map) -> np.ndarray:
        """Return the beam's size matrix on the grid. Its position angle counts from north in the map's own frame."""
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
            pixel=item.pixel,
            beam_area=item.beam_area,
            profile=item.profile,
            camera=item.camera,
            earlier_profile=item.earlier_profile,
            max_size=item.max_size,
            detect=item.detect,
            detection_unit=str(searched.raster.header.get("BUNIT", "")) if searched else None,
            origins=dict(item.origins),
            interferometer=item.interferometer,
        )

    def frame(self) -> Frame:
        """Return the grid and the facts of the bands."""
        galactic = self.grid.galactic or any(item.image.wcs.wcs.lngtyp == "GLON" for item in self.maps)
        title = str(self.maps[0].image.raster.header.get("OBJECT", "")).strip()
        return Frame(self.grid, [self.facts(item) for item in self.maps], galactic, title)


def _with_correction_settled(item: Map, warn: Warn) -> Map:
    """Return a map that says whether it has been corrected for its primary beam, if it has one."""
    if "primary_beam" not in item.layers:
        return replace(item, pb_corrected=None)
    raster, beam = item.image.raster, item.fwhm / item.pixel
    rows, columns = own_noise.probed_centres(raster.shape, beam)
    spanned = slice(int(rows[0]), int(rows[-1]) + 1), slice(0, raster.shape[1])
    response = primary_beam_on(item.layers["primary_beam"], item.image, spanned)[np.ix_(rows - rows[0], columns)]
    primary_beam.check_response(response, item.layers["primary_beam"].raster.label)
    if item.pb_corrected is not None:
        return item
    return replace(item, pb_corrected=primary_beam.is_corrected(raster, response, beam, item.name, warn))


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
