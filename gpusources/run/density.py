"""The column density of a run: whether and how it is made, and the band that it becomes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.dust import levels
from gpusources.dust.density import Recipe, density_maps
from gpusources.dust.model import fitted_bands, gives_temperature
from gpusources.errors import InputError
from gpusources.inputs import sampling
from gpusources.inputs.field import Field, Prepared
from gpusources.inputs.maps import Map
from gpusources.run.monitor import Monitor
from gpusources.run.settings import Settings
from gpusources.sky.constants import GAUSSIAN_AREA
from gpusources.sky.frame import DENSITY, DENSITY_UNIT, BandFacts, Cards, is_density_unit

#: Bands up to this wavelength show heat as much as mass. They are searched as column densities, and without one the
#: temperature is too poorly known to search a column density unasked.
LONGEST_WARM = 300.0


@dataclass(frozen=True, eq=False)
class DensityPlan:
    recipe: Recipe
    bands: list[int]  # of the field, in the recipe's order
    facts: BandFacts
    temperature_beam: float  # arcsec
    given: dict[int, float]  # the user's offsets, by band of the field


def usable_bands(field: Field) -> list[int]:
    """The maps that can give a temperature together, in order of beam. There may be none."""
    maps = field.maps
    chosen = fitted_bands([item.wavelength if item.unit.per else None for item in maps])
    usable = gives_temperature([maps[n].wavelength or 0.0 for n in chosen])
    return sorted(chosen, key=lambda n: (maps[n].fwhm, maps[n].wavelength)) if usable else []


def plan_for_extraction(settings: Settings, field: Field, monitor: Monitor) -> DensityPlan | None:
    """None if the user has a column density or wants none, or the maps give none."""
    if any(item.name.lower() == DENSITY or is_density_unit(item.unit.text) for item in field.maps):
        if DENSITY in (settings.detect or ()) and not any(item.name == DENSITY for item in field.maps):
            raise InputError(f"--detect names 'density', but the bands are: {', '.join(m.name for m in field.maps)}.")
        return None
    asked = settings.density or DENSITY in (settings.detect or ())
    if settings.density is False and asked:
        raise InputError("--detect names the density, which --no-density turns off. Give only one of them.")
    warm = any((field.maps[n].wavelength or 0) <= LONGEST_WARM for n in usable_bands(field))
    if settings.density is False or not (asked or warm):
        return None
    return plan_density(settings, field, monitor, bool(asked))


def plan_density(settings: Settings, field: Field, monitor: Monitor, asked: bool) -> DensityPlan | None:
    """None if the maps show no cloud, unless the user `asked`."""
    if not (bands := usable_bands(field)):
        raise InputError(
            f"{', '.join(item.image.raster.label for item in field.maps)}: cannot give a temperature. That takes two"
            " flux maps between 90 and 3500 microns, far enough apart, such as 160 and 250 or 450 and 850."
            " Add such a map, or give a missing wavelength with --wavelength."
        )
    maps, grid = [field.maps[n] for n in bands], field.grid
    samples = np.array([sampling.sample(item, grid) for item in maps])
    given = np.array([sampling.given_offset(item, values, grid) for item, values in zip(maps, samples, strict=True)])
    medians, scatter = levels.block_statistics(samples, maps[-1].fwhm / grid.pixel / sampling.spacing(grid))
    if not asked and not levels.shows_cloud(medians, scatter):
        monitor.say(
            "No column density band is made: the maps share no extended emission, so they show no cloud."
            " --density makes one all the same."
        )
        return None
    if not medians.size:
        labels = ", ".join(item.image.raster.label for item in maps)
        raise InputError(f"{labels}: have too little data in common for a column density. Leave out the odd one.")
    wavelengths = np.array([item.wavelength for item in maps], float)
    offsets, guessed = levels.zero_levels(settings.dust, wavelengths, medians, scatter, given)
    if guessed.any():
        monitor.warn(
            f"The zero levels of {', '.join(item.name for item, lost in zip(maps, guessed, strict=True) if lost)} are"
            " guessed, so the absolute values of the column density and temperature maps are too. Fluxes do not depend"
            " on them. Give --offset BAND=MJy/sr, or --offset BAND=FILE with a calibrated map."
        )
    beams, finest = tuple(item.fwhm / grid.pixel for item in maps), _finest(settings.resolution or maps[1].fwhm, maps)
    recipe = Recipe(settings.dust, tuple(wavelengths.tolist()), beams, tuple(offsets.tolist()), finest)
    origins = [
        "guessed" if lost else "given" if math.isfinite(g) else "maps" for lost, g in zip(guessed, given, strict=True)
    ]
    detect = DENSITY in (settings.detect or ()) or all(item.detect for item in maps)
    known = {n: float(value) for n, value in zip(bands, given, strict=True) if math.isfinite(value)}
    return DensityPlan(recipe, bands, _facts(recipe, maps, origins, detect), maps[recipe.fits[0]].fwhm, known)


def _finest(resolution: float, maps: list[Map]) -> int:
    gaps = [abs(item.fwhm / resolution - 1) for item in maps]
    if min(gaps) > 0.03:
        beams = ", ".join(dict.fromkeys(f"{item.fwhm:.3g}" for item in maps))
        raise InputError(f"--resolution {resolution:g} is no beam of the fitted bands. Choose from: {beams}.")
    return len(gaps) - 1 - int(np.argmin(gaps[::-1]))


def _facts(recipe: Recipe, maps: list[Map], origins: list[str], detect: bool) -> BandFacts:
    dust, beam = recipe.dust, maps[recipe.finest].fwhm
    zero = "guessed" if "guessed" in origins else "given" if "given" in origins else "maps"
    cards: Cards = {
        "OPACITY": (dust.opacity, "[cm2/g] of gas and dust, at 300 microns"),
        "BETA": (dust.beta, "Index of the opacity"),
        "MU": (dust.mu, "Hydrogen masses per H2 molecule"),
        "ZEROLEV": (zero, "Absolute values rest on a guess" if zero == "guessed" else "Origin of the zero levels"),
    }
    for number, (wavelength, offset, origin) in enumerate(
        zip(recipe.wavelengths, recipe.offsets, origins, strict=True), 1
    ):
        cards[f"FITWAV{number}"] = wavelength, "[um] a fitted band"
        cards[f"OFFSET{number}"] = offset, f"[MJy/sr] added to it: {origin}"
    return BandFacts(
        name=DENSITY,
        title=DENSITY,
        label="made from " + ", ".join(item.name for item in maps),
        wavelength=None,
        unit=DENSITY_UNIT,
        is_flux=False,
        beam=(beam, beam, 0.0),
        grid_angle=0.0,
        beam_size=recipe.beams[recipe.finest] ** 2 * np.eye(2),
        beam_area=GAUSSIAN_AREA * beam**2,
        wings=None,
        max_size=maps[len(maps) // 2].max_size,
        detect=detect,
        detection_unit=None,
        origins={"wavelength": "no flux image", "unit": "derived", "beam": "derived", "zero_levels": zero},
        cards=cards,
    )


def corrected_bands(plan: DensityPlan, field: Field) -> tuple[int, ...]:
    """Those of the recipe that are searched as column densities. A user's own detection image stays."""
    maps = [field.maps[n] for n in plan.bands]
    return tuple(
        n
        for n, item in enumerate(maps)
        if plan.facts.detect and item.detect and plan.recipe.wavelengths[n] <= LONGEST_WARM
        if "detection_image" not in item.layers
    )


def with_density(
    backend: Backend, plan: DensityPlan, field: Field, bands: list[Prepared]
) -> tuple[list[Prepared], np.ndarray]:
    """The bands with the column density as the last, and the temperature map."""
    corrected, bands = corrected_bands(plan, field), list(bands)
    images = [bands[n].observed for n in plan.bands]
    density, temperature, *columns = density_maps(backend, plan.recipe, images, corrected)
    hidden = [np.isnan(mask) for n in plan.bands if (mask := bands[n].detection) is not None]
    searched = np.where(np.any(hidden, axis=0), np.float32(np.nan), density) if hidden else None
    for n, column in zip(corrected, columns, strict=True):
        band = bands[plan.bands[n]]
        if band.detection is not None:
            column[np.isnan(band.detection)] = np.nan
        bands[plan.bands[n]] = replace(band, corrected=column)
    return [*bands, Prepared(plan.facts, density, searched)], temperature
