"""From maps to a finished run. Of a run that its folder already holds, only what has changed is made again."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gpusources import backends
from gpusources.config.options import PHYSICS
from gpusources.errors import AnotherRun, InputError
from gpusources.outputs.extraction import Extraction
from gpusources.results.density import with_density_made_again
from gpusources.results.editing import Finder, edited
from gpusources.results.files import open_run_folder, read_trials, write_run
from gpusources.results.keeping import edits_in, set_aside, stored_run, with_trials_in
from gpusources.results.masses import finished, revised
from gpusources.results.migration import is_new_default
from gpusources.results.own_maps import changed_band, with_stored_corrections
from gpusources.results.record import MAPS, Edit, Record, Run, starts_with
from gpusources.run import pipeline
from gpusources.run.folder import Folder
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.tiles import Tiles
from gpusources.run.windows import WholeField, Windows
from gpusources.run.workers import Cluster


class Outcome(NamedTuple):
    """The run that a folder now holds."""

    run: Run
    was_there: bool  # nothing had to be done


def extract_field(setup: Setup, monitor: Monitor) -> Run:
    """Return the finished run of a field. No file is written."""
    with _windows(setup, monitor, None) as windows:
        return _finish(pipeline.extract(setup, windows, monitor), "", setup, monitor)


def run_field(setup: Setup, monitor: Monitor, path: Path, survey_edits: Sequence[Edit] | None = None) -> Outcome:
    """Return the run that the settings ask for, once it is in a folder. The edits and trials there are kept.

    A field of a survey is given the `survey_edits`, and takes those that find one of its sources. With --overwrite it
    is extracted again only if its search has changed. A lone run then always is, unless it has edits or trials.
    """
    settings = setup.settings
    if not settings.tile and (settings.workers or settings.scheduler):
        raise InputError("--workers and --scheduler share out tiles. Give --tile too, or leave them out.")
    with open_run_folder(path) as folder:
        folder.claim(setup.own_files(), setup.files())
        if "edits" not in settings.discard and starts_with(kept := edits_in(folder), settings.edits):
            setup = replace(setup, settings=replace(settings, edits=kept))
        stored = stored_run(folder)
        if stored and (outcome := _without_search(stored, setup, folder, monitor, survey_edits is not None)):
            return outcome
        with _windows(setup, monitor, folder) as windows:
            extraction = pipeline.extract(setup, windows, monitor)
            run = _finish(extraction, setup.inputs(), setup, monitor, survey_edits or ())
            if "trials" not in settings.discard:
                run = with_trials_in(folder, run)
            _tell_of(set_aside(folder, run, settings.discard), monitor)
            with monitor.stage("writing"):
                write_run(run, folder, settings.threads or backends.available_threads())
                folder.finish()
        return Outcome(run, False)


def _tell_of(messages: list[str], monitor: Monitor) -> None:
    """Pass some warnings on."""
    for message in messages:
        monitor.warn(message)


def _without_search(stored: Run, setup: Setup, folder: Folder, monitor: Monitor, in_survey: bool) -> Outcome | None:
    """Return the stored run, revised if only its masses are to change, or None if a new search is needed."""
    settings, record = setup.settings, stored.record
    asked = Record.of_settings(setup.inputs(), setup.stored_settings(), record.beams)
    changed = [name for name in record.differences(asked) if name not in settings.discard]
    if not record.inputs and set(changed) <= set(PHYSICS):
        is_same = not settings.positions and not changed_band(with_stored_corrections(setup, stored), stored)
        changed += [MAPS] * (not is_same)
    if not asked.physics and set(changed) <= set(PHYSICS):  # masses that were added later only add to a run
        changed = []
    if not settings.overwrite:
        changed = [name for name in changed if not is_new_default(name, record)]
        if changed:
            raise AnotherRun(
                f"{folder.path}: holds the results of another run, which differs in: {', '.join(changed)}."
                " Give --overwrite, which keeps edits and trials, or another -o."
            )
    is_fresh = settings.overwrite and not (in_survey or record.edits or record.trials)
    if is_fresh or not folder.is_whole or set(changed) - set(PHYSICS) or ("edits" in settings.discard and record.edits):
        return None
    if not changed and not ("trials" in settings.discard and record.trials):
        return Outcome(stored, True)
    run = stored
    if "trials" in settings.discard:
        kept = [name for name in run.catalog.colnames if name not in ("mass_limit", "completeness")]
        run = finished(replace(run.extraction, catalog=run.catalog[kept]), replace(record, trials=None))
    if changed:
        with monitor.stage("masses"):
            bare = replace(run.record, physics_options=record.dust_options)  # so what is not asked for is the default
            run = revised(Run(run.extraction, bare), {"calibration": {}} | dict(asked.physics_options))
    _tell_of(
        [message for message in run.extraction.log["warnings"] if message not in stored.extraction.log["warnings"]],
        monitor,
    )
    with monitor.stage("writing"), folder.update(keep=False):
        write_run(run, folder)
    return Outcome(run, False)


@contextmanager
def _windows(setup: Setup, monitor: Monitor, folder: Folder | None) -> Iterator[Windows]:
    """Yield the open windows of a field: the whole of it, or its tiles."""
    settings = setup.settings
    if not settings.tile:
        with WholeField(setup, monitor, folder) as whole:
            whole.open()
            yield whole
        return
    with (
        Cluster(settings.workers, settings.scheduler, settings.device, monitor) as cluster,
        Tiles(setup, monitor, folder, cluster) as tiles,
    ):
        tiles.open()
        yield tiles
        tiles.drop_large_checkpoints()


def _finish(extraction: Extraction, inputs: str, setup: Setup, monitor: Monitor, of_survey: Sequence[Edit] = ()) -> Run:
    """Return the run after its edits, with the column density of its last dust model, its trials and its masses."""
    asked = Record.of_catalog(inputs, extraction.catalog)
    record = replace(asked, edits=())
    if setup.settings.trials and "trials" not in setup.settings.discard:
        try:
            record = replace(record, trials=read_trials(Path(setup.settings.trials), extraction.catalog))
        except InputError as error:
            monitor.warn(f"{error} `gpusources completeness` measures it again.")
    for edits in asked.steps:
        with monitor.stage("edits"):
            extraction, record = edited(extraction, record, edits, monitor)
    if edits := _taken_over(extraction, record, of_survey):
        extraction, record = edited(extraction, record, edits, monitor)
    if record.searched_dust:
        with monitor.stage("column density"):
            extraction = with_density_made_again(extraction, record)
    with monitor.stage("products"):
        run = finished(extraction.with_warnings(monitor.warnings), record)
    _tell_of(run.extraction.log["warnings"], monitor)
    return run


def _taken_over(extraction: Extraction, record: Record, of_survey: Sequence[Edit]) -> list[Edit]:
    """Return those of a survey's edits that find a source in a field, and that the field has not had."""
    if not of_survey:
        return []
    finder, taken = Finder(extraction), []
    done = {finder.source_at(place) for place in finder.places(list(record.edits))} if record.edits else set()
    for edit, place in zip(of_survey, finder.places(list(of_survey)), strict=True):
        if (number := finder.source_at(place)) is not None and number not in done:
            if edit["action"] == "drop":  # another field's copy of this edit must not find a neighbour
                done.add(number)
            taken.append({**edit, "action": "drop" if edit["action"] == "drop" else "set", "step": record.next_step})
    return [edit for edit in taken if edit["action"] == "drop" or set(edit) - {"action", "ra", "dec", "step"}]
