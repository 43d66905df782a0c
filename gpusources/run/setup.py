"""A run before its pixels are read: its settings, its field, and what follows from both."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.config.options import affecting
from gpusources.config.settings import Settings
from gpusources.dust.census import require_masses
from gpusources.inputs.band_options import BAND_IMAGES
from gpusources.inputs.field import Field, Prepared
from gpusources.inputs.files import Raster
from gpusources.inputs.maps import Map
from gpusources.outputs.catalog import band_facts
from gpusources.outputs.kinds import kinds_of
from gpusources.run.density import DensityPlan, corrected_bands, plan_for_extraction, with_density
from gpusources.run.filaments import filament_band
from gpusources.run.monitor import Monitor
from gpusources.sky.frame import DENSITY, DENSITY_UNIT, Frame
from gpusources.sky.grid import Window
from gpusources.store.folder import digest
from gpusources.store.result import planned_files

NEAREST, FARTHEST = 30.0, 2e8  # pc


@dataclass(frozen=True, eq=False)
class Setup:
    settings: Settings
    field: Field
    frame: Frame
    density: DensityPlan | None = None
    filaments: int | None = None  # the band in which they are sought
    #: Changes the bands of a window that starts at a row and column, as when models are injected.
    altering: Callable[[list[Prepared], tuple[int, int]], None] | None = None

    @classmethod
    def open(cls, settings: Settings, monitor: Monitor) -> "Setup":
        if settings.tuning.retired:
            monitor.warn(
                f"The method no longer has the parameter(s) {', '.join(settings.tuning.retired)}, so they are ignored."
                " `gpusources parameters` lists those that it has."
            )
        field = Field.open(settings.request, monitor.warn)
        frame, plan = field.frame(), plan_for_extraction(settings, field, monitor)
        if plan:
            corrected = {plan.bands[n] for n in corrected_bands(plan, field)}
            bands = [
                replace(b, detection_unit=DENSITY_UNIT) if n in corrected else b for n, b in enumerate(frame.bands)
            ]
            frame = replace(frame, bands=[*bands, plan.facts], temperature_beam=plan.temperature_beam)
        if settings.physics:
            require_masses([band_facts(band) for band in frame.bands], settings.physics)
            for message in odd_distance(settings.physics.distance):
                monitor.warn(message)
        return cls(
            settings, field, frame, plan, filament_band(frame, settings.filament_band) if settings.filaments else None
        )

    def read(self, monitor: Monitor, window: Window | None = None) -> list[Prepared]:
        """The pixels of the maps on the grid, or on a window of it."""
        bands = [self.field.prepare(item, monitor.warn, window) for item in self.field.maps]
        if self.altering:
            self.altering(bands, (window[0].start, window[1].start) if window else (0, 0))
        return bands

    def derive(self, backend: Backend, bands: list[Prepared]) -> tuple[list[Prepared], np.ndarray | None]:
        """All the bands of the frame, from those that were read, and the temperature map if there is one."""
        return with_density(backend, self.density, self.field, bands) if self.density else (bands, None)

    def files(self) -> list[Path]:
        """The files that the run reads."""
        paths = [layer.raster.path for item in self.field.maps for layer in item.layers.values()]
        return [Path(path) for path in (*paths, self.settings.positions) if isinstance(path, str | Path)]

    def resolved(self) -> dict[str, Any]:
        """Every setting that shapes the results, in the form of a config file. Images in memory are left out."""
        settings, maps = self.settings, self.field.maps
        names = affecting("results", "files", "nothing") + (affecting("masses") if settings.distance else [])
        run = {name: getattr(settings, name) for name in names}
        run |= {  # what was left open, as it was decided
            "method": settings.tuning.changes,
            "reference": next((item.name for item in maps if "grid" in item.origins), None),
            "positions": str(Path(path).resolve()) if isinstance(path := settings.positions, str | Path) else None,
            "density": bool(self.density),
            "resolution": self.density and self.density.facts.fwhm,
            "detect": [band.name for band in self.frame.bands if band.detect],
        }
        if not (self.density and DENSITY in (settings.detect or ())):  # each band says so itself
            del run["detect"]
        offsets = self.density.given if self.density else {}
        bands = [_plain(_resolved_band(item) | {"offset": offsets.get(n)}) for n, item in enumerate(maps)]
        unused = [name for name in ("method", "calibration", "edits", "filaments") if not run[name]]
        return _plain({name: value for name, value in run.items() if name not in unused}) | {"band": bands}

    def stored_settings(self) -> dict[str, Any]:
        """The resolved ones, in which the run's own copies stand for maps that came from memory."""
        settings = self.resolved()
        for number, (item, entry) in enumerate(zip(self.field.maps, settings["band"], strict=True)):
            if self.field.is_in_memory(number):
                for key in ("hdu", "plane", *BAND_IMAGES[1:]):
                    entry.pop(key, None)
                entry |= {"image": f"observed-{item.name}.fits", "unit": self.frame.bands[number].unit}
                if own := [key for key in ("detection_image", "detection_mask") if key in item.layers]:
                    entry[own[0]] = f"searched-{item.name}.fits"
        return settings

    def key(self, contents: list[str], only_results: bool = False) -> str:
        """What makes two runs the same: the pixels, all that was read from headers, and the settings."""
        ignored = affecting("nothing", "files") if only_results else affecting("nothing")
        settings = {name: value for name, value in self.resolved().items() if name not in ignored}
        headers = [self.frame.grid.header().tostring(), self.frame.title, self.frame.galactic]
        headers += [band_facts(band) for band in self.frame.bands]
        positions = self.field.positions
        given = positions and [positions.shapes.key(), positions.ids.tolist(), np.asarray(positions.names).tolist()]
        return digest(contents, headers, given, settings)

    def own_files(self) -> list[str]:
        """The files that the run will write."""
        names, save = [band.name for band in self.frame.bands], self.settings.save
        kinds = [*kinds_of("product", save), *(kind for kind in kinds_of("method", save) if kind in save)]
        saved = [f"{kind}-{name}.fits" for kind in kinds + ["cutouts"] * ("cutouts" in save) for name in names]
        return planned_files(names, self.resolved()) + saved + ["density.fits", "temperature.fits"] * bool(self.density)


def odd_distance(parsecs: float) -> list[str]:
    """A warning, if no cloud or nearby galaxy is at this distance."""
    if NEAREST <= parsecs <= FARTHEST:
        return []
    return [
        f"The distance, {parsecs:g} pc, is not that of a cloud or a nearby galaxy. Give it with a unit, like 1.4kpc."
    ]


def band_key(band: Prepared) -> str:
    """What the method's results for a band depend on."""
    facts = band.facts
    shaping = facts.name, facts.is_flux, facts.wavelength, facts.max_size, facts.wings, facts.detection_unit
    return digest(band.observed, band.detection, band.corrected, facts.beam_size, shaping)


def _resolved_band(item: Map) -> dict[str, Any]:
    raster = item.image.raster
    return {
        "name": item.title,
        **{key: _path(layer.raster, key != "image") for key, layer in item.layers.items()},
        "hdu": raster.hdu if raster.path else None,
        "plane": max(raster.plane) if raster.path and raster.plane else None,
        "wavelength": item.wavelength,
        "unit": item.unit.text,
        "telescope": item.wings.camera if item.wings else "other",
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
    """With numbers as a person would type them."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [plain(item) for item in value]
        return float(f"{value:.12g}") if isinstance(value, float) else value

    return {key: plain(value) for key, value in table.items() if value is not None}
