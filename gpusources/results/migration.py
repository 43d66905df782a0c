"""The record of a stored run. What earlier releases did not record is inferred from what they did."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from gpusources.dust.model import Dust
from gpusources.method.sharpness import BEAMS_AGREE
from gpusources.outputs.catalog import filled, is_fitted, used_beam
from gpusources.results.record import Record
from gpusources.run.folder import digest


def record_of(catalog: Table, sources_key: str) -> Record:
    """Return the record that a catalog's metadata states. With no `sources_key`, its positions stand for its maps."""
    bands, settings = catalog.meta["bands"], catalog.meta["settings"]
    if settings.get("distance"):  # a release that did not know a correction did not make it
        settings = {"colour_correction": False, "optical_depth": False} | settings
    sources_key = sources_key or digest(bands, *(filled(catalog, name) for name in ("x", "y", "significance")))
    record = Record.of_settings(sources_key, settings, {band["name"]: used_beam(band) for band in bands})
    if record.searched_dust is None and is_density_stale(catalog):  # `cores` once left the map as it was
        return replace(record, searched_dust=record.dust_options | bands[-1]["dust"])
    return record


def is_density_stale(catalog: Table) -> bool:
    """Return whether the run made a column density with another dust model than it has now."""
    made_with, settings = catalog.meta["bands"][-1].get("dust", {}), catalog.meta["settings"]
    now = Dust.of(**{name: settings.get(name, value) for name, value in made_with.items()})
    return any(not np.isclose(value, getattr(now, name), 1e-9, 0) for name, value in made_with.items())


def with_used_beams(catalog: Table) -> Table:
    """Return an earlier release's catalog with the beams that it used: the measured ones, where far narrower."""
    for band in catalog.meta["bands"] if is_fitted(catalog) else ():
        major, minor, angle = band["beam"]
        share = (band.get("measured_beam") or np.inf) / (major * minor) ** 0.5
        if share < BEAMS_AGREE[0] and band.get("origins", {}).get("unit") != "derived":
            band["used_beam"] = [share * major, share * minor, angle]
    return catalog
