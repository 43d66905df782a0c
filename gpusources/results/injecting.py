"""One trial of a completeness run: inject, extract, and match."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table, vstack

from gpusources.inputs.field import Prepared
from gpusources.outputs.catalog import filled
from gpusources.outputs.image_set import Images
from gpusources.results.trials import Trials
from gpusources.run.monitor import Monitor
from gpusources.run.pipeline import catalog_of, find_sources
from gpusources.run.setup import Setup
from gpusources.run.tiles import Tiles
from gpusources.run.workers import Cluster
from gpusources.simulation.injection import Plan, inject, observed_sizes
from gpusources.simulation.scoring import at_matches, match
from gpusources.sky.pixels import Pixels

MOST_STRUCTURE = 1.3  # the sigma of a map that is mostly noise, over that between places two beams apart
ROW = "row "  # starts the names of the catalog's columns in the outcome of a trial


def run_trial(setup: Setup, plan: Plan, existing: Table, truth: Table) -> dict[str, np.ndarray]:
    """Return the columns of the models in `truth` after one extraction with them, and of the rows that they got.

    The run's `existing` sources do not count as recovered.
    """
    monitor, frame, name = Monitor(), setup.frame, setup.frame.bands[plan.band].name
    place = frame.grid.wcs.pixel_to_world(truth["x"].data, truth["y"].data).icrs
    truth["ra"], truth["dec"] = place.ra.deg, place.dec.deg
    truth["observed_fwhm"] = observed_sizes(frame, truth, plan.band)
    setup = replace(setup, altering=partial(inject, frame, truth, plan.band, plan.dust))
    with Tiles(setup, monitor, None, Cluster()) as tiles:
        catalog = catalog_of(setup, find_sources(setup, tiles, monitor))
    catalog = catalog[catalog["reliable"]]
    # A row at the place of one of the run's own sources is that source. Those that have moved compete for the rest.
    radius = np.maximum(truth["observed_fwhm"].data, frame.bands[plan.band].fwhm) / 2
    taken = match(existing, catalog, np.full(len(existing), frame.bands[plan.band].fwhm / 4))
    fresh = catalog[np.setdiff1d(np.arange(len(catalog)), taken)]
    rivals = vstack(
        [Table({key: filled(table, key) for key in ("ra", "dec")}) for table in (truth, existing[taken < 0])]
    )
    found = match(rivals, fresh, np.r_[radius, np.full((taken < 0).sum(), radius.max())])[: len(truth)]
    truth["recovered"] = found >= 0
    truth["measured_flux"], truth["measured_err"] = (
        at_matches(fresh, f"{key}_{name}", found) for key in ("flux", "flux_err")
    )
    rows = fresh[found[found >= 0]]
    measured = [name for name in rows.colnames if rows[name].dtype.kind == "f"]
    return {key: np.asarray(truth[key]) for key in truth.colnames} | {ROW + key: filled(rows, key) for key in measured}


def _is_mostly_noise(image: np.ndarray, beam: float) -> bool:
    """Return whether a map varies little more over all its area than between places two beams apart."""
    samples = np.array(image[:: max(round(2 * beam), 1), :: max(round(2 * beam), 1)], float)
    overall, nearby = (mad_std(values, ignore_nan=True) for values in (samples, np.diff(samples) / np.sqrt(2)))
    return bool(overall <= MOST_STRUCTURE * nearby)


def count_false(
    setup: Setup, images: Images, is_searched: Callable[[int, np.ndarray, np.ndarray], np.ndarray]
) -> int | None:
    """Return how many reliable sources a run's source-free maps give with their sign turned, or None in a cloud.

    Noise and artefacts are as often negative as positive. Cirrus is not, so there the count would mean nothing.
    No column density is made, as none can be negative.
    `is_searched` says whether a band's masks leave some pixels to it.
    """
    maps = setup.frame.bands[: len(setup.field.maps)]
    if not any(band.detect for band in maps):
        maps = [replace(band, detect=True) for band in maps]
    for band in (band for band in maps if band.detect and not band.interferometer):
        if not _is_mostly_noise(images.pixels(f"background-{band.name}"), band.fwhm / setup.frame.grid.pixel):
            return None

    def negated(band: Prepared, origin: tuple[int, int]) -> Prepared:
        (top, left), (rows, columns) = origin, band.observed.grid_shape
        background = images.pixels(f"background-{band.name}")[top : top + rows, left : left + columns]
        return replace(band, observed=Pixels(-np.array(background, np.float32), (rows, columns)), detection=None)

    monitor = Monitor()
    setup = replace(setup, frame=replace(setup.frame, bands=maps), density=None, altering=negated)
    with Tiles(setup, monitor, None, Cluster()) as tiles:
        sources = find_sources(setup, tiles, monitor).sources
    x, y = np.rint(setup.frame.grid.nearest(sources.x, sources.y)).astype(int)
    searched = np.any([is_searched(number, x, y) for number, band in enumerate(maps) if band.detect], axis=0)
    return int((sources.reliable & searched).sum())


def as_trials(outcomes: list[dict[str, np.ndarray]], about: dict[str, Any]) -> Trials:
    """Return the outcomes of `run_trial` as one record, with `about` as its metadata."""
    columns = {key: np.concatenate([outcome[key] for outcome in outcomes]) for key in outcomes[0]}
    injected = Table({key: values for key, values in columns.items() if not key.startswith(ROW)}, meta=about)
    recovered = Table({key.removeprefix(ROW): values for key, values in columns.items() if key.startswith(ROW)})
    return Trials(injected, recovered)
