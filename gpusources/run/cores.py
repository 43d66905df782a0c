"""The physical columns of a run: at its end, and by `gpusources cores` for a new distance or dust model."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from gpusources.config.options import PHYSICS, Options
from gpusources.config.settings import parsed, physics_of
from gpusources.dust.census import Physics, column_scale, density_band
from gpusources.dust.mass_function import Completeness
from gpusources.dust.model import Dust
from gpusources.errors import InputError
from gpusources.outputs.catalog import filled, words
from gpusources.outputs.cores import with_cores
from gpusources.outputs.filaments import with_line_masses
from gpusources.run.setup import odd_distance
from gpusources.store.result import Result, load, open_run_folder, write_result

MODELS_PER_BIN, MOST_BINS = 20, 14
_RING = np.exp(2j * np.pi * np.arange(12) / 12)


def sources_key(catalog: Table) -> str:
    """The same for catalogs of one extraction, whatever their distance."""
    return ",".join([str(len(catalog)), *(f"{filled(catalog, name).sum():.9g}" for name in ("x", "y", "significance"))])


def _measured_completeness(result: Result, physics: Physics) -> Completeness | None:
    """From the starless models that `completeness` put into this run's maps."""
    if result._folder is None:
        return None
    from scipy.optimize import isotonic_regression  # slow to import

    folder = result._folder / "completeness"
    with suppress(OSError, ValueError, KeyError):
        about, models = Table.read(folder / "limits.ecsv").meta, Table.read(folder / "injected.ecsv")
        if about["catalog"] not in (sources_key(result.catalog), *result.catalog.meta.get("before_edits", ())):
            return None
        models = models[models["kind"] == "core"]
        each = physics.dust.flux(about["wavelength"], filled(models, "temperature"), physics.distance)
        masses = filled(models, "flux") / each
        bins = np.array_split(np.argsort(masses), min(max(len(models) // MODELS_PER_BIN, 2), MOST_BINS))
        if len(models) >= MODELS_PER_BIN:
            shares = isotonic_regression([filled(models, "recovered")[rows].mean() for rows in bins]).x
            return Completeness(np.array([np.median(masses[rows]) for rows in bins]), shares)
    return None


def surroundings(result: Result, dust: Dust) -> dict[str, np.ndarray]:
    """The column density under each source, and the median temperature on a ring of one FWHM round it."""
    catalog, values = Table(result.catalog), {}
    if band := density_band(catalog.meta["bands"]):
        intensities, name = result.tables["intensities"], band["name"]
        values["background_density"] = filled(intensities, f"background_{name}") * column_scale(band, dust)
        values["peak_density"] = filled(intensities, f"peak_{name}") * column_scale(band, dust)
    if band and "temperature" in result.images:
        radius = np.nan_to_num(filled(catalog, f"fwhm_major_{name}")) / result._grid.pixel
        ring = (filled(catalog, "x") + 1j * filled(catalog, "y"))[:, None] + radius[:, None] * _RING
        around = np.ma.masked_invalid(result._values("temperature", ring.real, ring.imag))
        values["background_temperature"] = np.ma.filled(np.ma.median(around, axis=1), np.nan)
    return values


def _kinds_set(catalog: Table) -> dict[int, str]:
    """By row, the kinds that edits gave."""
    if "edited" not in catalog.colnames or "kind" not in catalog.colnames:
        return {}
    kinds = words(catalog, "kind")
    return {row: kinds[row] for row, done in enumerate(words(catalog, "edited")) if "kind" in done.split(",")}


def with_physics(result: Result, physics: Physics) -> Result:
    """The run with new physical columns. Its images and its other tables are shared."""
    old, tables = Table(result.catalog), result.tables
    around, found = surroundings(result, physics.dust), _measured_completeness(result, physics)
    catalog = with_cores(old, physics, around, found, _kinds_set(old))
    if "filaments" in tables:
        typical = catalog.meta["cores"]["assumed_temperature"]
        tables = tables | {"filaments": with_line_masses(tables["filaments"], physics, typical)}
    return result._with(catalog=catalog, tables=tables)


def stored_physics(settings: Mapping[str, Any]) -> Physics | None:
    """From the settings in a catalog's metadata."""
    return physics_of(Options(**parsed({name: settings[name] for name in PHYSICS if name in settings})))


def revised(run: Result | str | os.PathLike[str], options: Mapping[str, object]) -> Result:
    """The `options` that are not None override those of the run."""
    result = run if isinstance(run, Result) else load(run)
    changes = {name: value for name, value in parsed(options).items() if value is not None}
    settings = result.catalog.meta["settings"] | {n: list(v) if isinstance(v, tuple) else v for n, v in changes.items()}
    if not (physics := stored_physics(settings)):
        raise InputError("The run has no distance. Give --distance, in parsecs or with a unit.")
    result = with_physics(result, physics)
    result.catalog.meta["settings"] = settings
    result.warnings[:] = [text for text in result.warnings if not text.startswith("The distance")]
    result.warnings += odd_distance(physics.distance)
    return result


def revise_folder(path: Path, options: Mapping[str, object]) -> Result:
    """All its files change, or none."""
    load(path)  # a folder that holds no run is refused before it is locked
    with open_run_folder(path, overwrite=True) as folder:
        result = revised(path, options)
        with folder.update():
            write_result(result, folder)
    return result
