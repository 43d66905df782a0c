"""What earlier releases stored, as this one takes it. A folder is migrated in memory, once, when it is opened."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from gpusources.config.migration import current_settings
from gpusources.dust.census import CORRECTIONS
from gpusources.dust.cores import mean_density
from gpusources.dust.model import Dust
from gpusources.errors import FewTrials, NoDensity, OddDistance, ThickDust
from gpusources.method.sharpness import BEAMS_AGREE
from gpusources.outputs.catalog import declared, filled, is_fitted, words
from gpusources.outputs.cores import FROZEN
from gpusources.outputs.kinds import TRIALS_FOLDER
from gpusources.results.record import Record
from gpusources.results.trials import INJECTED, Trials, fingerprints
from gpusources.run.folder import Folder
from gpusources.run.locks import STATE

#: Warnings were stored without their types, and began with these words.
_FIRST_WORDS = {
    "The distance": OddDistance,
    "The dust of": ThickDust,
    "The trials are too few": FewTrials,
    "The column density is left out": NoDensity,
}


def current_log(log: dict[str, Any], catalog: Table, folder: Path) -> dict[str, Any]:
    """Return the contents of a `run.json` in today's form. An earlier release's catalog is completed in place."""
    if "inputs" in log:
        return log
    settings = catalog.meta["settings"] = current_settings(catalog.meta["settings"])
    if settings.get("distance"):
        settings.update({name: settings.get(name, False) for name in CORRECTIONS})  # none was made unasked
    if not log.pop("sources_key", ""):
        _enter_used_beams(catalog)
        if (folder / INJECTED).exists():
            settings["trials"] = INJECTED
    if "cores" in catalog.meta:
        _complete_cores(catalog)
    types = [
        next((kind.__name__ for start, kind in _FIRST_WORDS.items() if text.startswith(start)), "str")
        for text in log["warnings"]
    ]
    return log | {"inputs": "", "warning_types": types}


def _enter_used_beams(catalog: Table) -> None:
    """Give each band the beam that it was fitted under: the measured one, where that was far narrower."""
    for band in catalog.meta["bands"] if is_fitted(catalog) else ():
        major, minor, angle = band["beam"]
        share = (band.get("measured_beam") or np.inf) / (major * minor) ** 0.5
        if share < BEAMS_AGREE[0] and band.get("origins", {}).get("unit") != "derived":
            band["used_beam"] = [share * major, share * minor, angle]


def _complete_cores(catalog: Table) -> None:
    """Give a catalog with masses the columns and the facts that it lacks."""
    about, settings = catalog.meta["cores"], catalog.meta["settings"]
    if "millimetre" not in about:
        about |= {"millimetre": False, FROZEN: True}
    if "mean_density" not in catalog.colnames:
        dust = Dust(about["opacity"], about["beta"], about["mu"])
        density = mean_density(dust, filled(catalog, "mass"), filled(catalog, "radius"))
        catalog["mean_density"] = declared("mean_density", density)
    if "mass_temperature" not in catalog.colnames:  # one temperature was assumed for all
        assumed = np.where(words(catalog, "mass_from") == "assumed", about["assumed_temperature"] or np.nan, np.nan)
        catalog["mass_temperature"] = declared("mass_temperature", np.fmax(filled(catalog, "temperature"), assumed))
    herschel = [band["name"] for band in settings["band"] if band.get("telescope") == "Herschel"]
    asked = about.get("sed_bands", herschel) if settings.get("colour_correction") else ()
    about.setdefault("passbands", [name for name in herschel if name in asked])


def current_record(record: Record, catalog: Table) -> Record:
    """Return a stored run's record. `cores` once left the column density as it was, and trials kept no fluxes."""
    made_with, settings = catalog.meta["bands"][-1].get("dust", {}), catalog.meta["settings"]
    now = Dust.of(**{name: settings.get(name, value) for name, value in made_with.items()})
    if any(not np.isclose(value, getattr(now, name), 1e-9, 0) for name, value in made_with.items()):
        return replace(record, searched_dust=record.searched_dust or record.dust_options | made_with, is_stale=True)
    return record


def trials_without_rows(injected: Table, path: Path, catalog: Table) -> Trials:
    """Return trials that were stored with no plan and no recovered rows, and may not name their catalog."""
    limits = Table.read(path.with_name("limits.ecsv"), format="ascii.ecsv").meta
    wavelength = {band["name"]: band["wavelength"] for band in catalog.meta["bands"]}[injected.meta["band"]]
    injected.meta |= {"catalog": fingerprints(catalog)[0], "wavelength": wavelength} | limits
    return Trials(injected, None)


def adopt_trial_files(folder: Folder) -> None:
    """Count as a run's own the files of its trials, which were once listed apart."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        listed = json.loads((folder.path / TRIALS_FOLDER / STATE / "completeness.json").read_text())["files"]
        names = [f"{TRIALS_FOLDER}/{name}" for name in listed]
        folder.adopt([name for name in names if (folder.path / name).exists()], only_if_unlisted=False)


def is_new_default(name: str, stored: Record) -> bool:
    """Return whether a run may differ in this setting only because its release had another default."""
    return name in CORRECTIONS and not stored.inputs and not stored.physics_options.get(name)


def index_of_summary(path: Path) -> dict[str, Any]:
    """Return the index of a survey that has only its summary."""
    summary = Table.read(path / "summary.ecsv")
    rows = zip(*(words(summary, key).tolist() for key in ("field", "status", "message", "config")), strict=True)
    statuses = {name: [status, text, None, config] for name, status, text, config in rows}
    done = [name for name, item in statuses.items() if item[0] == "done"]
    return {"format": 1, "fields": done, "statuses": statuses, "ids": []}
