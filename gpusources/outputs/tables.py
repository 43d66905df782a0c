"""The further catalogs of Sect. 2.6, and the diagnostics of a run."""

from itertools import combinations
from typing import Any

import numpy as np
from astropy.table import Column, Table

from gpusources.method.data import Sources
from gpusources.outputs.catalog import column, filled, known_unit

DIAGNOSTICS: dict[str, dict[str, tuple[str | None, str]]] = {
    "thresholds": {
        "stage": (None, "Stage of the run"),
        "band": (None, "Name of the band"),
        "scale": ("arcsec", "FWHM of the single scale"),
        "threshold": (None, "Cleaning threshold, in the unit of the detection image; its median where it is local"),
        "sigma": (None, "Sigma of the single scale, likewise"),
        "factor": (None, "The threshold over sigma: n"),
        "skewness": (None, "Of the pixels below the threshold (Eq. 3)"),
        "kurtosis": (None, "Likewise"),
    },
    "convergence": {
        "stage": (None, "Stage of the run"),
        "band": (None, "Name of the band"),
        "iteration": (None, "Number of the measurement iteration"),
        "change": (None, "Relative change of the footprints' area (paper preset), or of the fluxes (default)"),
    },
}


def colours(catalog: Table) -> Table:
    """Return the ratio of total fluxes for every pair of flux bands, where both are above their errors."""
    columns = {"id": catalog["id"]}
    for first, second in combinations([band["name"] for band in catalog.meta["bands"] if band["is_flux"]], 2):
        flux, error = (
            np.array([filled(catalog, f"{key}_{band}") for band in (first, second)]) for key in ("flux", "flux_err")
        )
        flux[:, ~(flux > error).all(axis=0)] = np.nan
        ratio = flux[0] / flux[1]
        columns[f"ratio_{first}_over_{second}"] = column(ratio, None, f"Flux in {first} over flux in {second}")
        columns[f"error_{first}_over_{second}"] = column(
            ratio * np.hypot(*error / flux), None, "Its error, for independent bands"
        )
    return Table(columns)


def intensities(catalog: Table, sources: Sources, profiles: list[np.ndarray]) -> Table:
    """Return the table of the peaks and the background under them, in the unit of the images."""
    columns = {"id": catalog["id"]}
    for number, (band, profile) in enumerate(zip(catalog.meta["bands"], profiles, strict=True)):
        unit, name = known_unit(band["unit"]), band["name"]
        columns[f"peak_{name}"] = column(
            sources.peak[:, number], unit, f"Deblended peak above the background, in {band['unit']}"
        )
        columns[f"background_{name}"] = column(
            profile[:, 1, 0] - profile[:, 2, 0], unit, "Clean background at the source"
        )
    return Table(columns)


def profile_table(catalog: Table, profiles: list[np.ndarray], pixel: float) -> Table:
    """Return the table of radial profiles, with a row for each source and a vector over radius in each cell."""
    columns = {"id": catalog["id"]}
    for band, profile in zip(catalog.meta["bands"], profiles, strict=True):
        columns[f"radius_{band['name']}"] = Column(profile[:, 0] * pixel, unit="arcsec", dtype="f4")
        for number, kind in enumerate(("observed", "subtracted", "deblended"), 1):
            columns[f"{kind}_{band['name']}"] = Column(profile[:, number], unit=known_unit(band["unit"]), dtype="f4")
    return Table(columns)


def diagnostics(name: str, rows: list[dict[str, Any]], pixel: float) -> Table:
    """Return the rows that the method noted as a table, with its scales in arcsec."""
    columns = {}
    for key, (unit, description) in DIAGNOSTICS[name].items():
        if key in ("stage", "band", "iteration"):
            columns[key] = Column(
                [row[key] for row in rows], dtype=int if key == "iteration" else str, description=description
            )
        else:
            values = np.array([row.get(key, np.nan) for row in rows], float)
            columns[key] = column(values * (pixel if unit else 1), unit, description)
    return Table(columns)
