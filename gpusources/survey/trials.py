"""One trial of a completeness run: inject, extract, and match."""

import numpy as np
from astropy.table import Table, vstack

from gpusources.outputs.catalog import filled
from gpusources.run.extraction import catalog_of, start_job
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.stages import Stages
from gpusources.simulation.injection import Plan, draw_models, inject
from gpusources.simulation.scoring import at_matches, match
from gpusources.survey.cluster import task_device


def run_trial(setup: Setup, plan: Plan, existing: Table, trial: int) -> dict[str, np.ndarray]:
    """One extraction with injected sources. `existing` is the run's catalog: its sources do not count as recovered."""
    monitor, frame, name = Monitor(), setup.frame, setup.frame.bands[plan.band].name
    backend, bands = task_device(setup, monitor), setup.read(monitor)
    searched = [
        np.isfinite(band.observed if band.detection is None else band.detection)
        for band in bands
        if band.facts.detect or not frame.detect[: len(bands)].any()
    ]
    truth = draw_models(plan, frame, np.isfinite(bands[plan.band].observed) & np.any(searched, axis=0), trial)
    place = frame.grid.wcs.pixel_to_world(truth["x"].data, truth["y"].data).icrs
    truth["ra"], truth["dec"] = place.ra.deg, place.dec.deg
    truth["background"] = _local_median(
        bands[plan.band].observed, truth, frame.bands[plan.band].fwhm / frame.grid.pixel
    )
    inject(frame, bands, truth, plan.band)
    with backend:
        job = start_job(backend, frame, setup.derive(backend, bands)[0], Stages(monitor))
        sources = setup.settings.steps.find(job).sources
    catalog = catalog_of(setup, sources, np.arange(len(sources)), backend.name)
    catalog = catalog[catalog["reliable"]]
    # A row at the place of one of the run's own sources is that source. Those that have moved compete for the rest.
    radius = np.maximum(truth["observed_fwhm"].data, frame.bands[plan.band].fwhm) / 2
    taken = match(existing, catalog, np.full(len(existing), frame.bands[plan.band].fwhm / 4))
    fresh = catalog[np.setdiff1d(np.arange(len(catalog)), taken)]
    rivals = vstack(
        [Table({key: filled(table, key) for key in ("ra", "dec")}) for table in (truth, existing[taken < 0])]
    )
    found = match(rivals, fresh, np.r_[radius, np.full((taken < 0).sum(), radius.max())])[: len(truth)]
    truth["trial"], truth["recovered"] = trial, found >= 0
    truth["measured_flux"], truth["measured_err"] = (
        at_matches(fresh, f"{key}_{name}", found) for key in ("flux", "flux_err")
    )
    if physics := setup.settings.physics:
        each = physics.dust.flux(frame.bands[plan.band].wavelength or 0, truth["temperature"].data, physics.distance)
        truth["mass"], truth["measured_mass"] = truth["flux"] / each, at_matches(fresh, "mass", found)
    return {key: np.asarray(truth[key]) for key in truth.colnames}


def _local_median(image: np.ndarray, truth: Table, beam: float) -> np.ndarray:
    """The brightness within three beams of each place."""
    offsets = np.rint(np.linspace(-3, 3, 9) * beam).astype(int)
    rows, columns = (
        np.clip(np.rint(truth[key].data).astype(int)[:, None] + offsets, 0, n - 1)
        for key, n in zip("yx", image.shape, strict=True)
    )
    return np.ma.median(
        np.ma.masked_invalid(image[rows[:, :, None], columns[:, None]].reshape(len(truth), -1)), axis=1
    ).filled(np.nan)
