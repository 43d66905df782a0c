"""A run's physical columns and its mass function, from its catalog and its record. Nothing else computes them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
from astropy.table import Table, vstack

from gpusources.config.settings import parsed
from gpusources.dust import census
from gpusources.dust.census import Physics, Population, column_scale, density_band
from gpusources.dust.limits import Places
from gpusources.dust.model import Dust
from gpusources.errors import FewTrials, InputError, OddDistance, ThickDust
from gpusources.outputs.catalog import declared, filled, in_order, put, was_edited, words
from gpusources.outputs.columns import CORE_COLUMNS, EDIT_COLUMNS
from gpusources.outputs.cores import (
    FROZEN,
    depth_warnings,
    mass_functions,
    measured_of,
    with_cores,
    with_spectral_index,
)
from gpusources.outputs.extraction import Extraction, Tables
from gpusources.outputs.filaments import with_line_masses
from gpusources.outputs.image_set import Images
from gpusources.results.completeness import mass_completeness, mass_limits, too_few, with_masses
from gpusources.results.density import with_density_made_again, with_filaments_scaled
from gpusources.results.record import Record, Run
from gpusources.results.trials import Trials
from gpusources.run.setup import odd_distance

_RING = np.exp(2j * np.pi * np.arange(12) / 12)
ROUNDING = 1e-9  # a value that changes by less than this share of it has not changed
IMAGE_ROUNDING = 2e-7  # the same, for one that is read from an image of float32


def background_temperatures(catalog: Table, images: Images) -> np.ndarray:
    """Return the median of the temperature map on a ring of one FWHM round each source, or NaN if there is none."""
    band = density_band(catalog.meta["bands"])
    if not band or not images.is_there("temperature"):
        return np.full(len(catalog), np.nan)
    if "model_major" in catalog.colnames:  # the size in the column density would change with the dust model
        radius = np.hypot(np.nan_to_num(filled(catalog, "model_major")), band["beam"][0])
    else:
        radius = np.nan_to_num(filled(catalog, f"fwhm_major_{band['name']}"))
    ring = (filled(catalog, "x") + 1j * filled(catalog, "y"))[:, None] + radius[:, None] / images.grid.pixel * _RING
    around = np.ma.masked_invalid(images.at("temperature", ring.real, ring.imag))
    return np.ma.filled(np.ma.median(around, axis=1), np.nan)


def surroundings(extraction: Extraction, dust: Dust) -> dict[str, np.ndarray]:
    """Return the columns that come from the column density and temperature maps."""
    catalog, images = extraction.catalog, extraction.images
    if not (band := density_band(catalog.meta["bands"])):
        return {}
    name, x, y = band["name"], filled(catalog, "x"), filled(catalog, "y")
    if "edited" in catalog.colnames or not images.is_there(f"background-{name}"):
        # An edit redraws the image under other sources too, but only the rows that it measures again change.
        intensities = extraction.tables()["intensities"]
        background = filled(intensities, f"background_{name}")[in_order(intensities, catalog["id"])]
    else:  # the same, without making the tables of every band
        background = np.where(images.grid.holds(x, y), images.at(f"background-{name}", x, y), np.nan)
    return {
        "background_density": background.astype(np.float32).astype(float) * column_scale(band, dust),
        "peak_density": filled(catalog, f"peak_{name}") * column_scale(band, dust),
        "background_temperature": background_temperatures(catalog, images),
    }


def as_found(catalog: Table, record: Record) -> Table:
    """Return the measured columns of the sources as the search gave them, before any edit."""
    if record.replaced is None:
        return catalog
    replaced = Table(record.replaced, meta={}, copy=False)
    kept = catalog[~np.isin(catalog["id"], replaced["id"]) & ~was_edited(catalog, "added")]
    rows = vstack([kept[replaced.colnames], replaced], metadata_conflicts="silent")
    rows.meta = catalog.meta
    return rows


def _kinds_set(catalog: Table) -> dict[int, str]:
    """Return, by row, the kinds that edits gave."""
    if "kind" not in catalog.colnames:
        return {}
    kinds = words(catalog, "kind")
    return {row: kinds[row] for row in np.flatnonzero(was_edited(catalog, "kind")).tolist()}


def _population(extraction: Extraction, record: Record, physics: Physics) -> Population | None:
    """Return that of the sources as they were found, so that an edit of one source does not change all masses."""
    if record.replaced is None:
        return None
    found = as_found(extraction.catalog, record)
    around = {"background_temperature": background_temperatures(found, extraction.images)}
    return census.population_of(measured_of(found, around), physics)


def _keep_unchanged(new: Table, old: Table) -> None:
    """Give the values that differ from the old ones only by the rounding of sums their old bits."""
    for name in CORE_COLUMNS.keys() & set(old.colnames) & set(new.colnames):
        if new[name].dtype.kind == "f":
            rounding = IMAGE_ROUNDING if name == "background_density" else ROUNDING
            same = np.isclose(filled(new, name), filled(old, name), rtol=rounding, atol=0)
            new[name][same] = filled(old, name)[same]


def _keep_unedited(new: Table, old: Table) -> None:
    """Give the rows that no edit has touched the physical columns that they had."""
    rows = np.flatnonzero(np.isin(words(new, "edited"), ("", "comment", "reliable")))
    for name in CORE_COLUMNS.keys() & set(old.colnames) & set(new.colnames):
        put(new, name, old[name][rows], rows)
    new.meta["cores"][FROZEN] = True


def finished(extraction: Extraction, record: Record, keep_unedited: bool = False) -> Run:
    """Return the run with all that follows from its record: masses, kinds, line masses and the mass function.

    With `keep_unedited`, only the rows that edits have touched get new physical columns.
    """
    indexed = with_spectral_index(extraction.catalog, record.physics_options.get("calibration", {}))
    extraction = replace(
        extraction, catalog=Table(indexed, meta=indexed.meta | {"settings": record.settings()}, copy=False)
    )
    if not (physics := record.physics):
        return Run(extraction.with_warnings(too_few(record.trials) if record.trials else [], (FewTrials,)), record)
    old = extraction.catalog
    around, known = surroundings(extraction, physics.dust), _population(extraction, record, physics)
    catalog, population = with_cores(old, physics, around, known, _kinds_set(old))
    if keep_unedited:
        _keep_unedited(catalog, old)
    if trials := record.trials:
        masses = None
        if trials.recovered is not None:
            recovered = Table(trials.recovered, meta=catalog.meta)
            around = {"background_temperature": background_temperatures(recovered, extraction.images)}
            masses = census.census(measured_of(recovered, around), physics, population)[0]["mass"]
        is_assumed = bool(physics.temperature) and (
            catalog.meta["cores"]["millimetre"] or len(catalog.meta["cores"]["sed_bands"]) == 1
        )
        record = replace(record, trials=(trials := with_masses(trials, physics, masses, is_assumed)))
        if limits := mass_limits(trials):
            catalog["mass_limit"] = declared("mass_limit", limits.at(places := _places(extraction, trials)))
            catalog["completeness"] = declared("completeness", limits.shares(filled(catalog, "mass"), places))
    _keep_unchanged(catalog, old)
    catalog.meta["cores"] |= mass_functions(catalog, mass_completeness(record.trials) if record.trials else None)

    def tables() -> Tables:
        made = extraction.tables()
        if "filaments" not in made:
            return made
        typical = catalog.meta["cores"]["assumed_temperature"]
        return made.changed({"filaments": with_line_masses(made["filaments"], physics, typical)})

    revised = replace(extraction, catalog=_in_usual_order(catalog), tables=cache(tables))
    messages = odd_distance(physics.distance) + depth_warnings(catalog, physics.optical_depth)
    messages += too_few(trials) if trials else []
    return Run(revised.with_warnings(messages, without=(OddDistance, ThickDust, FewTrials)), record)


def relative_noise(images: Images, band: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return a band's noise over its typical value at some positions. It is 1 if the noise is even."""
    return images.at(f"noise-{band}", x, y) if images.is_there(f"noise-{band}") else np.ones(len(x))


def _places(extraction: Extraction, trials: Trials) -> Places:
    """Return those of a run's sources, in the band that its trials measured them in."""
    catalog, band, intensities = extraction.catalog, trials.injected.meta["band"], extraction.tables()["intensities"]
    noise = relative_noise(extraction.images, band, filled(catalog, "x"), filled(catalog, "y"))
    background = filled(intensities, f"background_{band}")[in_order(intensities, catalog["id"])]
    return Places(noise, background.astype(np.float32).astype(float))


def _in_usual_order(catalog: Table) -> Table:
    """Return the catalog with its physical columns after the measured ones, and before those of the edits."""
    rank = dict.fromkeys(EDIT_COLUMNS, len(CORE_COLUMNS)) | {name: place for place, name in enumerate(CORE_COLUMNS)}
    return catalog[sorted(catalog.colnames, key=lambda name: rank.get(name, -1))]


def revised(run: Run, options: Mapping[str, object]) -> Run:
    """Return the run with the `options` that are not None in the place of its own, and all that rests on them."""
    record = run.record.with_physics({name: value for name, value in parsed(options).items() if value is not None})
    if not record.physics:
        raise InputError("The run has no distance. Give --distance, in parsecs or with a unit.")
    extraction, then, now = run.extraction, run.record.dust_options, record.dust_options
    is_stale = run.record.is_stale
    if record.searched_dust and (now != then or is_stale):
        extraction = with_density_made_again(extraction, record)
        if not is_stale and all(now[name] == then[name] for name in ("beta", "calibration")):
            extraction = with_filaments_scaled(extraction, run.extraction)
    return finished(extraction, replace(record, is_stale=False))


def up_to_date(run: Run) -> Run:
    """Return a run as it is, unless its record calls it stale."""
    return revised(run, {}) if run.record.is_stale and run.record.physics else run
