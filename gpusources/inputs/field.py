"""A field: its bands understood, its grid chosen, and then its pixels prepared (Sect. 2.1)."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpusources.errors import InputError
from gpusources.inputs.files import Raster, Window
from gpusources.inputs.grid import Grid, choose_grid
from gpusources.inputs.maps import Map, Warn, describe
from gpusources.inputs.positions import read_positions
from gpusources.inputs.resample import resample, resample_mask
from gpusources.inputs.sky import central_jacobian
from gpusources.settings import Settings

LEAST_PIXELS = 64
#: From this many microns up, and in the longest detection band, brightness follows mass nearly as a column density
#: does.
COLD_WAVELENGTH, COLD_TRACER = 300.0, 0.7


@dataclass(frozen=True, eq=False)
class Prepared:
    """One band on the grid, in MJy/sr or its own unit, with NaN where it is masked. Lengths are in pixels."""

    name: str
    observed: np.ndarray
    detection: np.ndarray | None  # where it differs from `observed`
    own_detection: bool  # the user made the detection image
    detect: bool
    beam_size: np.ndarray
    max_size: float
    tracer: float
    beam_error: float
    wavelength: float | None


@dataclass(frozen=True, eq=False)
class Field:
    """All that is known of a run before its pixels are read."""

    settings: Settings
    maps: list[Map]
    grid: Grid
    positions: np.ndarray | None  # rows of x, y and id, for measurement at given places

    @classmethod
    def open(cls, settings: Settings, warn: Warn) -> "Field":
        maps = describe(settings, warn)
        grid = choose_grid(maps, settings, warn)
        for item in maps:
            if item.max_size > grid.pixel * max(grid.shape) and item.max_size > 6.01 * item.fwhm:
                warn(
                    f"{item.image.raster.label}: the maximum size exceeds the field, so the field's size is the limit."
                )
        given = None if settings.positions is None else read_positions(settings.positions, grid)
        return cls(settings, maps, grid, given)

    def prepare(self, item: Map, window: Window | None = None) -> Prepared:
        """Read one band onto the grid, or onto a window of it. A window may be empty; the whole grid may not."""
        grid = self.grid if window is None else self.grid.part(window)
        observed = resample(item.image, grid)
        observed *= np.float32(item.unit.to_working(item.beam_area, item.pixel**2))
        if "mask" in item.layers:
            observed[~resample_mask(item.layers["mask"], grid)] = np.nan
        detection = None
        if own_detection := "detection_image" in item.layers:
            detection = resample(item.layers["detection_image"], grid)
            if "mask" in item.layers:
                detection[~resample_mask(item.layers["mask"], grid)] = np.nan
        if "detection_mask" in item.layers:
            detection = observed.copy() if detection is None else detection
            detection[~resample_mask(item.layers["detection_mask"], grid)] = np.nan
        if window is None:
            check_content(item, *content(observed))
            if detection is not None and item.detect:
                check_content(item, *content(detection), detection=True)
        facts = self.beam_size(item), self.max_size(item), self.tracer(item), beam_error(item), item.wavelength
        return Prepared(item.name, observed, detection, own_detection, item.detect, *facts)

    def tracer(self, item: Map) -> float:
        """How well a band shows mass. A map that is no flux is taken for a column density."""
        if not item.unit.per:
            return 1.0
        longest = max(other.wavelength or np.inf for other in self.maps if other.detect)
        return COLD_TRACER if (item.wavelength or np.inf) >= min(COLD_WAVELENGTH, longest) else 0.0

    def files(self) -> list[Path]:
        """The files that the run reads."""
        paths = [layer.raster.path for item in self.maps for layer in item.layers.values()]
        return [Path(path) for path in (*paths, self.settings.positions) if isinstance(path, str | Path)]

    def max_size(self, item: Map) -> float:
        return min(item.max_size / self.grid.pixel, max(self.grid.shape))

    def beam_size(self, item: Map) -> np.ndarray:
        """The beam's size matrix on the grid. Its position angle counts from north in the map's own frame."""
        major, minor, turn = item.beam[0], item.beam[1], np.radians(item.beam[2])
        if major == minor:
            return (major / self.grid.pixel) ** 2 * np.eye(2)
        axes = np.array([[major * np.sin(turn), minor * np.cos(turn)], [major * np.cos(turn), -minor * np.sin(turn)]])
        to_icrs = central_jacobian(item.image.wcs, item.image.raster.shape) @ np.linalg.inv(item.pixel_matrix)
        on_grid = np.linalg.solve(central_jacobian(self.grid.wcs, self.grid.shape), to_icrs @ axes)
        return on_grid @ on_grid.T

    def beam_on_grid(self, item: Map) -> tuple[float, float, float]:
        """The beam, with its position angle from north in the grid's frame."""
        if item.beam[0] == item.beam[1]:
            return item.beam
        matrix = central_jacobian(self.grid.wcs, self.grid.shape, icrs=False)
        east, north = np.linalg.eigh(matrix @ self.beam_size(item) @ matrix.T)[1][:, 1]
        return item.beam[0], item.beam[1], float(np.degrees(np.arctan2(east, north)) % 180)

    def resolved(self) -> dict[str, Any]:
        """Every setting that shapes the results, in the form of a config file. Images in memory are left out."""
        settings = self.settings
        run = {
            key: getattr(settings, key) for key in ("preset", "aperture_correction", "pixel", "center", "size", "tile")
        }
        run["reference"] = next((item.name for item in self.maps if "grid" in item.origins), None)
        if isinstance(settings.positions, str | Path):
            run["positions"] = str(Path(settings.positions).resolve())
        run |= {key: getattr(settings, key) for key in ("device", "threads", "save", "formats", "report")}
        return _plain(run) | {"band": [_plain(_resolved_band(item)) for item in self.maps]}


def beam_error(item: Map) -> float:
    """The PACS beam has three lobes. A map that is no flux was made from several beams."""
    if item.herschel_band:
        return 0.08 if item.herschel_band <= 160 else 0.03
    return 0.0 if item.unit.per else 0.03


def _resolved_band(item: Map) -> dict[str, Any]:
    raster = item.image.raster
    return {
        "name": item.title,
        **{key: _path(layer.raster, key != "image") for key, layer in item.layers.items()},
        "hdu": raster.hdu if raster.path else None,
        "plane": max(raster.plane) if raster.path and raster.plane else None,
        "wavelength": item.wavelength,
        "unit": item.unit.text,
        "telescope": "Herschel" if item.herschel_band else "other",
        "beam": item.beam[0] if item.beam[0] == item.beam[1] else item.beam,
        # A Gaussian's area follows from the beam, and must follow it if the user edits the beam.
        "beam_area": None if item.origins["beam_area"] == "Gaussian" else item.beam_area,
        "max_size": item.max_size,
        "detect": item.detect,
    }


def _path(raster: Raster, with_hdu: bool) -> str | None:
    if raster.path is None:
        return None
    return str(raster.path.resolve()) + (f"[{raster.hdu}]" if with_hdu and raster.hdu else "")


def _plain(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: list(value) if isinstance(value, tuple) else value for key, value in table.items() if value is not None
    }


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
