"""The column density of a run: whether and how it is made, and the band that it becomes."""

import math
from dataclasses import dataclass

import numpy as np

from gpusources.config.settings import Settings
from gpusources.dust import levels
from gpusources.dust.density import Recipe
from gpusources.dust.model import calibration_errors, fitted_bands, gives_temperature
from gpusources.errors import InputError
from gpusources.inputs import sampling
from gpusources.inputs.field import Field
from gpusources.inputs.maps import Map
from gpusources.run.monitor import Monitor
from gpusources.sky.beams import Profile
from gpusources.sky.constants import GAUSSIAN_AREA
from gpusources.sky.frame import DENSITY, DENSITY_UNIT, BandFacts, Cards, is_density_unit

#: Bands up to this wavelength show heat as much as mass. They are searched as column densities, and without one the
#: temperature is too poorly known to search a column density unasked.
LONGEST_WARM = 300.0
LONGEST_FROM_SPACE = 600.0  # microns: only Planck's maps go further
SHORTEST_FROM_GROUND = 330.0  # microns


@dataclass(frozen=True, eq=False)
class DensityPlan:
    recipe: Recipe
    bands: list[int]  # of the field, in the recipe's order
    facts: BandFacts
    temperature_beam: float  # arcsec
    given: dict[int, float]  # the user's offsets, by band of the field


def usable_bands(settings: Settings, field: Field) -> list[int]:
    """Return the maps that can give a temperature together, in order of beam. There may be none."""
    maps = field.maps
    wavelengths = [item.wavelength if item.unit.is_flux else None for item in maps]
    numbers = {item.name: n for n, item in enumerate(maps) if wavelengths[n]}
    if unknown := [name for name in settings.density_bands or () if name not in numbers]:
        raise InputError(f"--density-bands names {unknown[0]!r}, but the flux bands are: {', '.join(numbers)}.")
    chosen = {numbers[name] for name in settings.density_bands} if settings.density_bands else fitted_bands(wavelengths)
    usable = gives_temperature([maps[n].wavelength or 0.0 for n in chosen])
    return sorted(chosen, key=lambda n: (maps[n].beam[0], maps[n].wavelength)) if usable else []


def _unfiltered(settings: Settings, field: Field, samples: dict[int, np.ndarray], monitor: Monitor) -> list[int]:
    """Return the bands without those from the ground that lack the large scales of one from space."""
    at = {n: field.maps[n].wavelength or 0.0 for n in samples}
    from_space = [n for n in at if at[n] < SHORTEST_FROM_GROUND or field.maps[n].camera == "Herschel"]
    if settings.density_bands or not from_space:
        return list(at)
    reference, filtered = max(from_space, key=at.__getitem__), []
    for n in at.keys() - from_space:
        pair = np.array([samples[n], samples[reference]])
        share = levels.large_scale_share(settings.dust, pair, (at[n], at[reference]))
        # One that can be spared goes as soon as it has lost its level: how much else it has lost is hard to tell.
        spared = gives_temperature([at[k] for k in from_space]) and (field.maps[n].camera or at[n] > LONGEST_FROM_SPACE)
        if share < (np.inf if spared else levels.LEAST_LARGE_SCALES):
            filtered.append(n)
            monitor.warn(
                f"{field.maps[n].image.raster.label}: is filtered. It lacks the large scales of band"
                f" {field.maps[reference].name}, so it is left out of the column density. Its sources are still"
                " measured. --density-bands overrides this."
            )
    return [n for n in at if n not in filtered]


def plan_for_extraction(settings: Settings, field: Field, monitor: Monitor) -> DensityPlan | None:
    """Return the plan of the column density, or None if the user has one or wants none, or the maps give none."""
    if any(item.name.lower() == DENSITY or is_density_unit(item.unit.text) for item in field.maps):
        if DENSITY in (settings.detect or ()) and not any(item.name == DENSITY for item in field.maps):
            raise InputError(f"--detect names 'density', but the bands are: {', '.join(m.name for m in field.maps)}.")
        return None
    asked = settings.density or bool(settings.density_bands) or DENSITY in (settings.detect or ())
    if settings.density is False and asked:
        raise InputError("--detect names the density, which --no-density turns off. Give only one of them.")
    warm = any((field.maps[n].wavelength or 0) <= LONGEST_WARM for n in usable_bands(settings, field))
    if settings.density is False or not (asked or (warm and settings.steps.seeks_density)):
        return None
    return plan_density(settings, field, monitor, bool(asked))


def plan_density(settings: Settings, field: Field, monitor: Monitor, asked: bool) -> DensityPlan | None:
    """Return the plan of the column density. It is None if the maps show no cloud, unless the user `asked`."""
    sampled = {n: sampling.sample(field.maps[n], field.grid) for n in usable_bands(settings, field)}
    bands = _unfiltered(settings, field, sampled, monitor)
    if not gives_temperature([field.maps[n].wavelength or 0.0 for n in bands]):
        if not asked:
            return None
        raise InputError(
            f"{', '.join(item.image.raster.label for item in field.maps)}: cannot give a temperature. That takes two"
            " flux maps between 90 and 3500 microns, far enough apart, such as 160 and 250 or 450 and 850."
            " Add such a map, or give a missing wavelength with --wavelength."
        )
    maps, grid = [field.maps[n] for n in bands], field.grid
    samples = np.array([sampled[n] for n in bands])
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
    if np.isfinite(given).any() and not levels.has_dust_colours(
        settings.dust, wavelengths, samples + offsets[:, None, None]
    ):
        raise InputError(
            f"{maps[0].image.raster.label}: with these offsets, no pixel of the maps has the colours of dust between 5"
            " and 60 K. Check their units, wavelengths and --offset."
        )
    # An elliptical beam is first made as round as its major axis.
    beams = tuple(item.beam[0] / grid.pixel for item in maps)
    errors = calibration_errors([(item.name, item.wavelength or 0) for item in field.maps], settings.calibration)
    recipe = Recipe(
        dust=settings.dust,
        wavelengths=tuple(wavelengths.tolist()),
        beams=beams,
        offsets=tuple(offsets.tolist()),
        finest=_finest(settings.resolution or maps[1].beam[0], maps),
        calibration=tuple(errors[item.name] for item in maps),
        zero_errors=levels.guess_errors(medians, offsets, guessed),
        rounding=tuple(beam**2 * np.eye(2) - field.beam_size(item) for beam, item in zip(beams, maps, strict=True)),
    )
    origins = [
        "guessed" if lost else "given" if math.isfinite(g) else "maps" for lost, g in zip(guessed, given, strict=True)
    ]
    detect = DENSITY in (settings.detect or ()) or all(item.detect for item in maps)
    known = {n: float(value) for n, value in zip(bands, given, strict=True) if math.isfinite(value)}
    return DensityPlan(recipe, bands, _facts(recipe, maps, origins, detect), maps[recipe.fits[0]].beam[0], known)


def _finest(resolution: float, maps: list[Map]) -> int:
    gaps = [abs(item.beam[0] / resolution - 1) for item in maps]
    if min(gaps) > 0.03:
        beams = ", ".join(dict.fromkeys(f"{item.beam[0]:.3g}" for item in maps))
        raise InputError(f"--resolution {resolution:g} is no beam of the fitted bands. Choose from: {beams}.")
    return len(gaps) - 1 - int(np.argmin(gaps[::-1]))


def _facts(recipe: Recipe, maps: list[Map], origins: list[str], detect: bool) -> BandFacts:
    dust, beam = recipe.dust, maps[recipe.finest].beam[0]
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
        pixel=maps[recipe.finest].pixel,
        beam_area=GAUSSIAN_AREA * beam**2,
        profile=Profile.gaussian(beam),
        max_size=maps[len(maps) // 2].max_size,
        detect=detect,
        detection_unit=None,
        origins={"wavelength": "no flux image", "unit": "derived", "beam": "derived", "zero_levels": zero},
        cards=cards,
    )


def corrected_bands(plan: DensityPlan, field: Field) -> tuple[int, ...]:
    """Return the bands of the recipe that are searched as column densities. A user's own detection image stays."""
    maps = [field.maps[n] for n in plan.bands]
    return tuple(
        n
        for n, item in enumerate(maps)
        if plan.facts.detect and item.detect and plan.recipe.wavelengths[n] <= LONGEST_WARM
        if "detection_image" not in item.layers and item.beam[0] == item.beam[1]
    )
