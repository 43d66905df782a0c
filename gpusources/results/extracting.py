"""From maps to a finished run: the extraction, and then all that the settings ask for after it, in order."""

from dataclasses import replace
from pathlib import Path

from gpusources import backends
from gpusources.errors import InputError
from gpusources.outputs.extraction import Extraction
from gpusources.results.density import with_density_made_again
from gpusources.results.editing import edited
from gpusources.results.masses import finished
from gpusources.results.migration import record_of
from gpusources.results.record import Record
from gpusources.results.result import Result, with_warnings, write_result
from gpusources.results.trials import read_trials
from gpusources.run import pipeline
from gpusources.run.folder import Folder
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.windows import WholeField, Windows


def extract_field(setup: Setup, monitor: Monitor, folder: Folder | None = None) -> Result | None:
    """Return what `extract_run` does, for a field as one window."""
    with WholeField(setup, monitor, folder) as windows:
        return extract_run(setup, windows, monitor, folder)


def extract_run(setup: Setup, windows: Windows, monitor: Monitor, folder: Folder | None) -> Result | None:
    """Return the finished run, and with a `folder` also checkpoint and write it. None if that already holds it."""
    contents = windows.contents()
    sources_key = setup.key(contents) if folder else ""  # without a folder, the pixels are not hashed
    key = Record.of_settings(sources_key, setup.stored_settings(), {}).key
    if folder and folder.begin(key, setup.own_files(), setup.files()):
        return None
    result = _finish(pipeline.extract(setup, windows, monitor), sources_key, setup, monitor)
    if folder:
        with monitor.stage("writing"):
            write_result(result, folder, setup.settings.threads or backends.available_threads())
    return result


def _finish(extraction: Extraction, sources_key: str, setup: Setup, monitor: Monitor) -> Result:
    """Return the run after its edits, with the column density of its last dust model, its trials and its masses."""
    asked = record_of(extraction.catalog, sources_key)
    record = replace(asked, edits=())
    if setup.settings.trials:
        try:
            record = replace(record, trials=read_trials(Path(setup.settings.trials), extraction.catalog))
        except InputError as error:
            monitor.warn(f"{error} `gpusources completeness` measures it again.")
    for edits in asked.steps:
        with monitor.stage("edits"):
            extraction, record = edited(extraction, record, edits, monitor)
    if record.searched_dust:
        with monitor.stage("column density"):
            extraction = with_density_made_again(extraction, record)
    with monitor.stage("products"):
        result = finished(with_warnings(extraction, monitor.warnings), record)
    for message in result.warnings:
        monitor.warn(message)
    return result
