"""A run before its pixels are read: its settings, its field, and what follows from both."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from dataclasses import field as dataclass_field
from pathlib import Path
from typing import Any

from gpusources.config.options import affecting
from gpusources.config.sameness import band_settings, search_settings
from gpusources.config.settings import Settings
from gpusources.dust.census import require_masses
from gpusources.errors import InputError, OddDistance
from gpusources.inputs.band_options import BAND_IMAGES
from gpusources.inputs.field import Field, Prepared
from gpusources.inputs.files import Raster
from gpusources.inputs.maps import Map
from gpusources.inputs.quantities import NEAREST
from gpusources.outputs.catalog import band_facts
from gpusources.outputs.kinds import kinds_of, planned_files
from gpusources.run.density_plan import DensityPlan, corrected_bands, plan_for_extraction
from gpusources.run.digests import digest, file_digest
from gpusources.run.monitor import Monitor
from gpusources.sky.frame import DENSITY, DENSITY_UNIT, Correction, Frame
from gpusources.sky.grid import Window

FARTHEST = 2e8  # pc


@dataclass(frozen=True, eq=False)
class Setup:
    settings: Settings
    field: Field
    frame: Frame
    density: DensityPlan | None = None
    filaments: int | None = None  # the band in which they are sought
    beams_known: bool = False  # the frame has the beams that the sources are fitted under, so none is measured again
    unlisted: tuple[int, ...] = ()  # ids of given positions that are measured with the others, and then left out
    all_given: bool = False  # see `Job`
    accepted: frozenset[int] | None = None  # the ids of the given positions that are reliable, if that is settled
    #: By the number of each band whose noise is uneven, what that was found from. Reading the maps shows it.
    noise_origins: Mapping[int, str] = dataclass_field(default_factory=dict)
    #: Changes a band of a window that starts at a row and column, as when models are injected.
    altering: Callable[[Prepared, tuple[int, int]], Prepared] | None = None

    @classmethod
    def open(cls, settings: Settings, monitor: Monitor) -> "Setup":
        field = Field.open(settings.request, monitor.warn)
        frame, plan = field.frame(), plan_for_extraction(replace(settings, **settings.found_with), field, monitor)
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

    def read(self, monitor: Monitor, window: Window | None = None) -> Iterator[Prepared]:
        """Yield, one map after another, the pixels that the grid or a window of it needs."""
        for item in self.field.maps:
            band = self.field.prepare(item, monitor.warn, window)
            origin = (window[0].start, window[1].start) if window else (0, 0)
            yield self.altering(band, origin) if self.altering else band

    def corrected(self, corrections: list[Correction]) -> "Setup":
        """Return the run with what each band's sources have shown: its beam, the area of that, and its true place."""
        maps, bands = list(self.field.maps), list(self.frame.bands)
        for number, (share, profile, shift) in enumerate(corrections[: len(maps)]):
            facts, item = replace(bands[number], beam_share=share, profile=profile, shift=shift), maps[number]
            if item.origins["beam_area"] == "Gaussian" and profile.area != item.beam_area:
                item = replace(item, beam_area=profile.area)
                facts = replace(facts, beam_area=profile.area, origins=facts.origins | {"beam_area": profile.origin})
            maps[number], bands[number] = self.field.moved_back(item, shift) if any(shift) else item, facts
        field, frame = replace(self.field, maps=maps), replace(self.frame, bands=bands)
        return replace(self, field=field, frame=frame, beams_known=True)

    @property
    def reading(self) -> list[object]:
        """Return what a correction can change in the pixels that are read."""
        return [(band.shift, band.beam_area) for band in self.frame.bands]

    def checkpoint_keys(self, read: list[str]) -> list[str]:
        """Return what the method's results for each band depend on, given the `band_key` of each map."""
        keys = list(read)
        if plan := self.density:
            keys.append(digest([read[number] for number in plan.bands], asdict(plan.recipe), plan.facts.max_size))
            for band in corrected_bands(plan, self.field):
                keys[plan.bands[band]] += keys[-1]
        return [f"{key} {band.correction}" for key, band in zip(keys, self.frame.bands, strict=True)]

    def files(self) -> list[Path]:
        """Return the files that the run reads."""
        paths = [layer.raster.path for item in self.field.maps for layer in item.layers.values()]
        return [Path(path) for path in (*paths, self.settings.positions) if isinstance(path, str | Path)]

    def resolved(self) -> dict[str, Any]:
        """Return every setting that shapes the results, in the form of a config file. Images in memory are left out."""
        settings, maps = self.settings, self.field.maps
        names = affecting("results", "files", "nothing") + (affecting("masses") if settings.distance else [])
        run = {name: getattr(settings, name) for name in names}
        run |= {  # what was left open, as it was decided
            "method": settings.tuning.changes,
            "reference": next((item.name for item in maps if "grid" in item.origins), None),
            "positions": str(Path(path).resolve()) if isinstance(path := settings.positions, str | Path) else None,
            "density": bool(self.density),
            "trials": None,
            "resolution": self.density and self.density.facts.fwhm,
            "detect": [band.name for band in self.frame.bands if band.detect],
        }
        if not (self.density and DENSITY in (settings.detect or ())):  # each band says so itself
            del run["detect"]
        offsets = self.density.given if self.density else {}
        bands = [plain_values(_resolved_band(item) | {"offset": offsets.get(n)}) for n, item in enumerate(maps)]
        unused = [name for name in ("method", "calibration", "edits", "found_with", "filaments") if not run[name]]
        return plain_values({name: value for name, value in run.items() if name not in unused}) | {"band": bands}

    def stored_settings(self) -> dict[str, Any]:
        """Return the resolved settings, in which the run's own copies stand for maps that came from memory."""
        settings = self.resolved()
        for number, (item, entry) in enumerate(zip(self.field.maps, settings["band"], strict=True)):
            if self.field.is_in_memory(number):
                for key in ("hdu", "plane", "pb_corrected", *BAND_IMAGES[1:]):
                    entry.pop(key, None)
                entry |= {"image": f"observed-{item.name}.fits", "unit": self.frame.bands[number].unit}
                if "psf" in item.layers:
                    entry["beam_profile"] = _profile_parts(item)
                if own := [key for key in ("detection_image", "detection_mask") if key in item.layers]:
                    entry[own[0]] = f"searched-{item.name}.fits"
                if "primary_beam" in item.layers:
                    entry |= {"primary_beam": f"primary-beam-{item.name}.fits", "pb_corrected": True}
                elif item.image.raster.quality and number in self.noise_origins:
                    entry["noise"] = f"noise-{item.name}.fits"
        return settings

    def inputs(self) -> str:
        """Return what stands for the bytes of all its `files`."""
        return digest(*map(file_digest, self.files()))

    def key(self, with_files: bool = True) -> str:
        """Return what stands for its inputs and its `search_settings`."""
        return digest(self.inputs(), search_settings(self.resolved(), with_files))

    def band_key(self, number: int) -> str:
        """Return what the method's results for one map depend on."""
        item = self.field.maps[number]
        files = [file_digest(layer.raster.path) for layer in item.layers.values() if layer.raster.path]
        settings = band_settings(_resolved_band(item)) | {"detect": None}
        return digest(files, settings, self.frame.grid.header().tostring(), self.frame.grid.shape)

    def own_files(self) -> list[str]:
        """Return the files that the run will write."""
        names, save = [band.name for band in self.frame.bands], self.settings.save
        kinds = [*kinds_of("product", save), *(kind for kind in kinds_of("method", save) if kind in save)]
        saved = [f"{kind}-{name}.fits" for kind in kinds + ["cutouts"] * ("cutouts" in save) for name in names]
        return planned_files(names, self.resolved()) + saved + ["density.fits", "temperature.fits"] * bool(self.density)


def filament_band(frame: Frame, name: str | None) -> int:
    """Return the named band, else the column density, else the detection band nearest to 250 microns."""
    names = [band.name for band in frame.bands]
    if name is not None:
        named = [n for n, band in enumerate(frame.bands) if name in (band.name, band.title)]
        if not named:
            raise InputError(f"--filament-band names {name!r}, but the bands are: {', '.join(names)}.")
        return named[0]
    ranks = [(not b.is_density, not b.detect, abs(math.log((b.wavelength or 1) / 250))) for b in frame.bands]
    return ranks.index(min(ranks))


def odd_distance(parsecs: float) -> list[str]:
    """Return a warning, if no cloud or nearby galaxy is at this distance."""
    message = (
        f"The distance, {parsecs:g} pc, is not that of a cloud or a nearby galaxy. Give it with a unit, like 1.4kpc."
    )
    return [] if NEAREST <= parsecs <= FARTHEST else [OddDistance(message)]


def _resolved_band(item: Map) -> dict[str, Any]:
    raster = item.image.raster
    return {
        "name": item.title,
        "primary_beam": "none" if item.origins.get("primary_beam") == "none" else None,
        "pb_corrected": item.pb_corrected,
        **{key: _path(layer.raster, key != "image") for key, layer in item.layers.items()},
        "hdu": raster.hdu if raster.path else None,
        "plane": max(raster.plane) if raster.path and raster.plane else None,
        "wavelength": item.wavelength,
        "unit": item.unit.text,
        "telescope": item.camera or ("interferometer" if item.interferometer else "other"),
        "beam": item.beam[0] if item.beam[0] == item.beam[1] else item.beam,
        # A Gaussian's area follows from the beam, and must follow it if the user edits the beam.
        "beam_area": None if item.origins["beam_area"] == "Gaussian" else item.beam_area,
        "beam_profile": _profile_parts(item) if item.profile.origin == "given" else None,
        "max_size": item.max_size,
        "detect": item.detect,
    }


def _profile_parts(item: Map) -> list[list[float]]:
    """Return a map's beam as the option `beam_profile` takes it."""
    return [list(part) for part in zip(item.profile.shares, item.profile.widths, strict=True)]


def _path(raster: Raster, with_hdu: bool) -> str | None:
    if raster.path is None:
        return None
    return str(raster.path.resolve()) + (f"[{raster.hdu}]" if with_hdu and raster.hdu else "")


def plain_values(table: dict[str, Any]) -> dict[str, Any]:
    """Return settings without those that are None, and with numbers as a person would type them."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [plain(item) for item in value]
        return float(f"{value:.12g}") if isinstance(value, float) else value

    return {key: plain(value) for key, value in table.items() if value is not None}
