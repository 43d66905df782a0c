"""One trial of a completeness run: inject, extract, and match."""

from dataclasses import replace
from functools import partial

import numpy as np
from astropy.table import Table, vstack

from gpusources.outputs.catalog import filled
from gpusources.outputs.cores import with_cores
from gpusources.run.monitor import Monitor
from gpusources.run.pipeline import catalog_of, find_sources
from gpusources.run.setup import Setup
from gpusources.simulation.injection import Plan, inject, observed_sizes
from gpusources.simulation.scoring import at_matches, match
from gpusources.survey.cluster import Cluster
from gpusources.survey.tiles import Tiles


def run_trial(setup: Setup, plan: Plan, existing: Table, truth: Table) -> dict[str, np.ndarray]:
    """One extraction with the models of `truth`. The run's `existing` sources do not count as recovered."""
    monitor, frame, name = Monitor(), setup.frame, setup.frame.bands[plan.band].name
    place = frame.grid.wcs.pixel_to_world(truth["x"].data, truth["y"].data).icrs
    truth["ra"], truth["dec"] = place.ra.deg, place.dec.deg
    truth["observed_fwhm"] = observed_sizes(frame, truth, plan.band)
    setup = replace(setup, altering=partial(inject, frame, truth, plan.band))
    with Tiles(setup, monitor, None, Cluster()) as tiles:
        catalog = catalog_of(setup, find_sources(setup, tiles, monitor))
    catalog = with_cores(catalog, setup.settings.physics) if setup.settings.physics else catalog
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
    if physics := setup.settings.physics:
        each = physics.dust.flux(frame.bands[plan.band].wavelength or 0, truth["temperature"].data, physics.distance)
        truth["mass"], truth["measured_mass"] = truth["flux"] / each, at_matches(fresh, "mass", found)
    return {key: np.asarray(truth[key]) for key in truth.colnames}
