"""A run before its pixels are read: its settings, its field, and what follows from both."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.inputs.field import Field, Prepared
from gpusources.inputs.files import Raster
from gpusources.inputs.maps import Map
from gpusources.outputs.catalog import band_facts
from gpusources.outputs.cores import require_masses
from gpusources.run.density import DensityPlan, corrected_bands, plan_for_extraction, with_density
from gpusources.run.filaments import filament_band
from gpusources.run.monitor import Monitor
from gpusources.run.presets import SCALE_SAVES
from gpusources.run.result import planned_files
from gpusources.run.settings import Settings
from gpusources.run.storage import digest
from gpusources.sky.frame import DENSITY, DENSITY_UNIT, Frame
from gpusources.sky.grid import Window


@dataclass(frozen=True, eq=False)
class Setup:
    settings: Settings
    field: Field
    frame: Frame
    density: DensityPlan | None = None
    filaments: int | None = None  # the band in which they are sought

    @classmethod
    def open(cls, settings: Settings, monitor: Monitor) -> "Setup":
        if settings.retired:
            monitor.warn(
                f"The method no longer has the parameter(s) {', '.join(settings.retired)}, so they are ignored."
                " `gpusources parameters` lists those that it has."
            )
        field = Field.open(settings, monitor.warn)
        frame, plan = field.frame(), plan_for_extraction(settings, field, monitor)
        if plan:
            corrected = {plan.bands[n] for n in corrected_bands(plan, field)}
            bands = [
                replace(b, detection_unit=DENSITY_UNIT) if n in corrected else b for n, b in enumerate(frame.bands)
            ]
            frame = replace(frame, bands=[*bands, plan.facts])
        if not settings.aperture_correction:
            frame = replace(frame, bands=[band.with_gaussian_beam() for band in frame.bands])
        if settings.distance:
            require_masses([band_facts(band) for band in frame.bands], settings.temperature)
        return cls(
            settings, field, frame, plan, filament_band(frame, settings.filament_band) if settings.filaments else None
        )

    def read(self, monitor: Monitor, window: Window | None = None) -> list[Prepared]:
        """The pixels of the maps on the grid, or on a window of it."""
        return [self.field.prepare(item, monitor.warn, window) for item in self.field.maps]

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
        run = {
            key: getattr(settings, key) for key in ("preset", "aperture_correction", "pixel", "center", "size", "tile")
        }
        run["reference"] = next((item.name for item in maps if "grid" in item.origins), None)
        if isinstance(settings.positions, str | Path):
            run["positions"] = str(Path(settings.positions).resolve())
        run |= {key: getattr(settings, key) for key in ("device", "threads", "save", "formats", "report")}
        run |= {"density": bool(self.density), "resolution": self.density and self.density.facts.fwhm}
        run |= asdict(settings.dust) | {"method": dict(settings.method) or None}
        if self.filaments is not None:
            run |= {"filaments": True, "filament_band": settings.filament_band}
        if settings.distance:
            run |= {key: getattr(settings, key) for key in ("distance", "temperature", "gas_temperature")}
        if self.density and DENSITY in (settings.detect or ()):
            run["detect"] = [band.name for band in self.frame.bands if band.detect]
        offsets = self.density.given if self.density else {}
        bands = [_plain(_resolved_band(item) | {"offset": offsets.get(n)}) for n, item in enumerate(maps)]
        return _plain(run) | {"band": bands}

    def key(self, contents: list[str]) -> str:
        """What makes two runs the same. The device and the number of threads do not change the results."""
        positions = self.field.positions
        shaping = {key: value for key, value in self.resolved().items() if key not in ("device", "threads")}
        return digest(contents, positions and [positions.shapes.key(), positions.ids.tolist()], shaping)

    def own_files(self) -> list[str]:
        """The files that the run will write."""
        settings, names = self.settings, [band.name for band in self.frame.bands]
        saved = [f"{kind}-{name}.fits" for kind in settings.save if kind not in SCALE_SAVES for name in names]
        return planned_files(names, self.resolved()) + saved + ["density.fits", "temperature.fits"] * bool(self.density)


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
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        return float(f"{value:.12g}") if isinstance(value, float) else value

    return {key: plain(value) for key, value in table.items() if value is not None}
