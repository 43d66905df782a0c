"""`gpusources cores`: the physical columns of a finished run, for a new distance or dust model."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from astropy.table import Table

from gpusources.dust.model import Dust
from gpusources.errors import InputError
from gpusources.inputs.parsing import checked
from gpusources.outputs.catalog import filled
from gpusources.outputs.cores import Physics, with_cores
from gpusources.outputs.filaments import with_line_masses
from gpusources.run.result import Result, load, open_run_folder, write_result
from gpusources.run.settings import RUN_PARSERS, Settings
from gpusources.run.storage import digest

KEYS = ("distance", "temperature", "gas_temperature", "opacity", "beta", "mu")


def physics_of(settings: Mapping[str, Any], options: Mapping[str, object]) -> Physics:
    """From a run's resolved settings, and the options that override them."""
    values = {key: settings.get(key, getattr(Settings, key)) for key in KEYS}
    values |= {key: checked(key, value, RUN_PARSERS[key]) for key, value in options.items() if value is not None}
    if values["distance"] is None:
        raise InputError("The run has no distance. Give --distance, in parsecs or with a unit.")
    dust = Dust(values["opacity"], values["beta"], values["mu"])
    return Physics(values["distance"], dust, values["temperature"], values["gas_temperature"])


def sources_key(catalog: Table) -> str:
    """The same for catalogs of one extraction, whatever their distance."""
    return ",".join([str(len(catalog)), *(f"{filled(catalog, name).sum():.9g}" for name in ("x", "y", "significance"))])


def _measured_limit(folder: Path, catalog: Table, physics: Physics) -> float | None:
    """The mass at 1 pc above which `completeness` found this catalog 90% complete."""
    with suppress(OSError, ValueError, KeyError):
        about = Table.read(folder / "completeness" / "limits.ecsv").meta
        if about["catalog"] == sources_key(catalog) and about["mass_limit_90"] > 0:
            then, at = Dust(**about["dust"]), about["wavelength"]
            return float(about["mass_limit_90"] * then.flux(at, 12, about["distance"]) / physics.dust.flux(at, 12, 1))
    return None


def with_masses(tables: dict[str, Table], catalog: Table, physics: Physics | None) -> dict[str, Table]:
    """The tables, with the line masses of any filaments."""
    if physics is None or "filaments" not in tables:
        return tables
    temperature = catalog.meta["cores"]["assumed_temperature"]
    return tables | {"filaments": with_line_masses(tables["filaments"], physics, temperature)}


def revised(run: Result | str | os.PathLike[str], options: Mapping[str, object]) -> Result:
    """The run with new physical columns. Its images and its other tables are shared."""
    result = run if isinstance(run, Result) else load(run)
    old = Table(result.catalog)
    physics = physics_of(old.meta["settings"], options)
    catalog = with_cores(old, physics, None if isinstance(run, Result) else _measured_limit(Path(run), old, physics))
    changes = {"distance": physics.distance, "temperature": physics.temperature, **asdict(physics.dust)}
    changes["gas_temperature"] = physics.gas_temperature
    catalog.meta["settings"] = old.meta["settings"] | {key: v for key, v in changes.items() if v is not None}
    return Result(catalog, result._sources, with_masses(result.tables, catalog, physics), result._record)


def revise_folder(path: Path, options: Mapping[str, object]) -> Result:
    result = revised(path, options)
    with open_run_folder(path, overwrite=True) as folder:
        folder.begin(digest(result.catalog.meta), [], [])
        write_result(result, folder, revised=True)
    return result
