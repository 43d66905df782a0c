"""A person's edits and trials outlive the run in their folder. What a new run cannot take over is set aside."""

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from astropy.table import Table

from gpusources.config.edits import as_edits
from gpusources.config.file import edits_text, stated_settings
from gpusources.errors import AnotherRun, InputError, SetAside
from gpusources.inputs.band_options import BAND_IMAGES
from gpusources.outputs.kinds import TRIALS_FOLDER
from gpusources.results.files import file_names, read_run, read_trials, write_run
from gpusources.results.masses import finished
from gpusources.results.record import Edit, Run, starts_with
from gpusources.results.trials import INJECTED
from gpusources.run.digests import digest, file_digest
from gpusources.run.folder import Folder, atomic

SET_ASIDE = "set-aside"
#: The columns that only trials give.
_OF_TRIALS = "mass_limit", "completeness"


def stored_run(folder: Folder) -> Run | None:
    """Return the run in a folder, or None if it holds none that can be read."""
    with suppress(InputError):
        return read_run(folder.path)
    return None


def edits_in(folder: Folder) -> tuple[Edit, ...]:
    """Return the edits in a folder's `run.toml`. They are there even after a new extraction was stopped."""
    with suppress(ValueError):
        return as_edits(stated_settings(folder.path / "run.toml").get("edits", ()))
    return ()


def with_trials_in(folder: Folder, run: Run) -> Run:
    """Return a run with the trials in a folder, if those were made for its sources and add to its own."""
    with suppress(InputError):
        theirs, ours = read_trials(folder.path / INJECTED, run.catalog), run.record.trials
        if ours is None or (theirs.include(ours) and not ours.include(theirs)):
            return finished(run.extraction, replace(run.record, trials=theirs))
    return run


def set_aside(folder: Folder, run: Run, discard: tuple[str, ...] = ()) -> list[str]:
    """Copy the edits and trials in a folder that a run lacks to a safe place. Return what to say of it."""
    said, edits, injected = list[str](), edits_in(folder), folder.path / INJECTED
    if "edits" not in discard and not starts_with(run.record.edits, edits):
        with atomic(path := folder.path / SET_ASIDE / f"edits-{digest(edits)[:8]}.toml") as partial:
            partial.write_text(edits_text(edits).lstrip(), encoding="utf-8")
        said.append(SetAside(f"The edits that the folder had are not those of this run. They are kept in {path}."))
    if "trials" not in discard and injected.exists() and not _has_trials(run, injected):
        path = folder.path / SET_ASIDE / f"{TRIALS_FOLDER}-{file_digest(injected)[:8]}"
        shutil.copytree(injected.parent, path, dirs_exist_ok=True)
        said.append(SetAside(f"The trials that the folder had are not those of this run. They are kept in {path}."))
    return said


def _has_trials(run: Run, path: Path) -> bool:
    """Return whether a run has all the trials in a file."""
    with suppress(InputError):
        return run.record.trials is not None and run.record.trials.include(read_trials(path, run.catalog))
    return False


def replace_run(run: Run, folder: Folder, overwrite: bool, within: Path | None = None) -> Run:
    """Put a run into a folder, all or nothing, and return it with any trials that it has taken over there.

    Another run there is an error unless `overwrite`. For `within`, see `Folder.update`.
    """
    images = [Path(value) for band in run.record.search["band"] for key, value in band.items() if key in BAND_IMAGES]
    folder.claim(file_names(run), images)
    if (stored := stored_run(folder)) and not overwrite:
        if stored.record.differences(run.record):
            raise AnotherRun(f"{folder.path}: holds the results of another run. Give --overwrite, or another -o.")
        if not _has_same_rows(run.catalog, stored.catalog):  # its user has changed the catalog in memory
            raise AnotherRun(f"{folder.path}: holds another catalog. Give overwrite=True, or another folder.")
        if folder.is_whole and (run.record.trials is None or _is_within(run, stored)):
            return stored
    run = with_trials_in(folder, run)
    set_aside(folder, run)
    with folder.update(keep=False, within=within):
        write_run(run, folder)
    return run


def _is_within(run: Run, other: Run) -> bool:
    """Return whether another run has all of this one's trials."""
    return bool(run.record.trials and other.record.trials and other.record.trials.include(run.record.trials))


def _has_same_rows(one: Table, other: Table) -> bool:
    """Return whether two catalogs have the same values, but for those that trials give."""
    ours, theirs = (
        [table[name].tolist() for name in table.colnames if name not in _OF_TRIALS] for table in (one, other)
    )
    return digest(ours) == digest(theirs)
