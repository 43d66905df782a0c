"""A survey: the runs of many fields, and the one catalog that follows from them."""

import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from astropy.table import MaskedColumn, QTable, Table

from gpusources.config.file import config_text
from gpusources.config.settings import parsed
from gpusources.errors import AnotherRun, FewTrials, InputError, OddDistance, ThickDust, restored_warnings
from gpusources.outputs.core_plots import figure_files
from gpusources.outputs.kinds import TRIALS_FOLDER
from gpusources.outputs.report.survey import FieldRow, survey_html
from gpusources.results.briefs import Brief, brief_of, keep_brief, read_brief
from gpusources.results.completeness import trial_tables
from gpusources.results.edit_requests import Asked, edit_run
from gpusources.results.files import open_run_folder, read_run, write_run
from gpusources.results.finished import Finished, Workshop
from gpusources.results.keeping import replace_run, set_aside
from gpusources.results.masses import revised
from gpusources.results.merging import Merged, Merger, Place, some
from gpusources.results.migration import index_of_summary
from gpusources.results.record import Run
from gpusources.results.result import Result
from gpusources.results.source import Source
from gpusources.results.survey_edits import by_field
from gpusources.run.checkpoints import Checkpoints
from gpusources.run.folder import Folder, finish_update
from gpusources.run.locks import STATE
from gpusources.run.monitor import Monitor
from gpusources.run.workers import Cluster

if TYPE_CHECKING:
    from gpusources.simulation.injection import Request

SURVEY_FORMAT = 1
INDEX = "survey.json"
FILES = [INDEX, "summary.ecsv", "catalog.ecsv", "catalog.fits", "report.html"]
FIGURES = ["mass-radius.pdf", "mass-function.pdf"]  # drawn on request
BYTES_PER_PIXEL = 100  # of each band: more than an extraction takes
#: The fields' warnings that bear on the mass function, and what the survey says of those fields.
PASSED_ON = {
    OddDistance: "The distance of {} is not that of a cloud or a nearby galaxy. Give it with a unit, like 1.4kpc.",
    ThickDust: "Some cores of {} are not optically thin, so their masses are too low or not known. See their reports.",
    FewTrials: "The trials are too few to fix the limits of {}. Their own reports say how many would.",
}
#: Revises the run of the field with a name.
Change = Callable[[Run, Workshop, str], Run]


class Status(NamedTuple):
    """How the last batch went for one field."""

    status: str = "not run"  # or done, bad input, device fault or failed
    message: str = ""
    seconds: float | None = None
    config: str = ""  # what asked for it


class Fields(Mapping[str, Result]):
    """The runs of a survey's fields by name. One that lies in a folder is read whenever it is asked for."""

    def __init__(self, sources: dict[str, Result | Path]) -> None:
        self.sources = sources

    def __getitem__(self, name: str) -> Result:
        source = self.sources[name]
        return source if isinstance(source, Result) else Result(read_run(source))

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)


class Survey(Finished):
    """The runs of many fields, with one catalog. `batch` returns one, and so does `load` for a survey's folder.

    Attributes:
        catalog: The sources of all fields, each once, as a `QTable` with the columns `field` and `field_id`.
        summary: A row for each field: its `status`, its counts, and the `message` of one that failed.
        fields: The `Result` of each field that has one, by name.
        warnings: What is to be said of the survey as a whole. Each field has its own.
    """

    def __init__(
        self,
        sources: dict[str, Result | Path],
        statuses: dict[str, Status],
        ids: dict[Place, int],
        briefs: Mapping[str, Brief] | None = None,
    ) -> None:
        """Merge the fields. `briefs` are those of the fields that are revised, and wait to take their places."""
        self.fields, self.statuses, self.ids = Fields(sources), statuses, dict(ids)
        self._circles, self._false_counts, rows, merger = dict[str, list[float]](), list[int](), {}, Merger()
        for name, source in sources.items():
            brief = (briefs or {}).get(name) or (
                read_brief(source) if isinstance(source, Path) else brief_of(source.run)
            )
            merger.add(name, brief)
            rows[name], self._circles[name] = _row_of(name, brief), brief.circle
            self._false_counts += [] if brief.false_sources is None else [brief.false_sources]
        self.merged: Merged = merger.merged(self.ids)
        self.catalog = QTable(self.merged.catalog)
        #: What is known of each field, in the order in which they were asked for.
        self.rows = [
            rows.get(name, FieldRow(name))._replace(failure=f"{it.status}: {it.message}" * (it.status != "done"))
            for name, it in statuses.items()
        ]
        self.warnings = list(self.merged.warnings)
        if missing := [row.name for row in self.rows if row.reliable is None]:
            self.warnings.append(f"{some(missing)}: no results, so the catalog lacks these. See summary.ecsv.")
        if behind := [row.name for row in self.rows if row.reliable is not None and row.failure]:
            self.warnings.append(f"{some(behind)}: the catalog has their earlier results. See summary.ecsv.")
        for kind, message in PASSED_ON.items():
            if names := [row.name for row in self.rows if any(isinstance(text, kind) for text in row.warnings)]:
                self.warnings.append(kind(message.format(some(names))))

    @property
    def summary(self) -> Table:
        """Return a table with a row for each field."""
        rows, statuses = self.rows, list(self.statuses.values())

        def numbers(values: list[Any], kind: type) -> MaskedColumn:
            return MaskedColumn([value or 0 for value in values], mask=[value is None for value in values], dtype=kind)

        return Table(
            {
                "field": [row.name for row in rows],
                "status": [item.status for item in statuses],
                "sources": numbers([row.reliable for row in rows], int) + numbers([row.tentative for row in rows], int),
                "reliable": numbers([row.reliable for row in rows], int),
                "warnings": numbers([None if row.reliable is None else len(row.warnings) for row in rows], int),
                "seconds": numbers([item.seconds for item in statuses], float),
                "message": [item.message for item in statuses],
                "config": [item.config for item in statuses],
            }
        )

    def source(self, id: int) -> Source:
        """Return the source with this id of the survey, as its own field shows it. Its `row` is the survey's."""
        row = self.catalog[self.row_of(id)]
        source = self.fields[str(row["field"])].source(row["field_id"])
        source.row = row
        return source

    @staticmethod
    @contextmanager
    def open_folder(path: Path) -> Iterator[Folder]:
        if (path / "run.json").exists():
            raise InputError(f"{path}: is the folder of one run. Give another -o.")
        with Folder(path, task="batch") as folder:
            if (path / INDEX).exists():
                folder.adopt([name for name in FILES + FIGURES if (path / name).exists()])
            folder.claim(FILES, [])
            yield folder

    @property
    def false_count(self) -> int | None:
        return sum(self._false_counts) if len(self._false_counts) == len(self.fields) else None

    def with_masses(self, options: Mapping[str, object], workshop: Workshop) -> Self:
        parsed(options)
        return self._each(partial(_with_masses, options), workshop)

    def with_trials(self, request: "Request", workshop: Workshop) -> Self:
        return self._each(partial(_with_trials, request), workshop)

    def _each(self, change: Change, workshop: Workshop) -> Self:
        """Return the survey with each of its fields revised. A field that refuses stays as it was."""
        cluster, monitor, staging = workshop.cluster, workshop.monitor, workshop.staging
        for_one = partial(_changed, change, cluster.device, workshop.threads, workshop.overwrite, staging)
        tasks = {name: partial(for_one, name, source) for name, source in self.fields.sources.items()}
        sources, briefs, refused = dict(self.fields.sources), {}, {}
        with monitor.stage("fields"):
            if staging:
                first = self.fields[next(iter(self.fields))]
                pixels = len(first.catalog.meta["bands"]) * first.images.grid.shape[0] * first.images.grid.shape[1]
                cluster.share(len(tasks), BYTES_PER_PIXEL * pixels)
            for name, outcome in cluster.run(tasks, keep_going=True):
                if isinstance(outcome, InputError):
                    refused[name] = outcome
                elif isinstance(outcome, Exception):
                    raise outcome
                elif isinstance(outcome, Result):
                    sources[name] = outcome
                elif outcome:
                    briefs[name] = outcome
                monitor.advance(1 / len(tasks))
        if refused:
            message = f"{some(names := sorted(refused))}. {names[0]}: {refused[names[0]]}"
            if len(refused) == len(tasks):
                raise InputError(f"No field could be revised: {message}")
            monitor.warn(f"Left as it was: {message}")
        return type(self)(sources, self.statuses, self.ids, briefs)

    def _edited(self, asked: list[Asked], monitor: Monitor) -> Self:
        sources = dict(self.fields.sources)
        for name, own in by_field(asked, self.merged, self._circles, lambda name: self.fields[name].images).items():
            sources[name] = Result(edit_run(self.fields[name].run, own, of_field := Monitor()))
            for message in of_field.warnings:
                monitor.warn(message)
        return type(self)(sources, self.statuses, self.ids)

    def save(self, folder: Folder) -> None:
        index = {"format": SURVEY_FORMAT, "fields": list(self.fields), "statuses": self.statuses}
        index["ids"] = [[*place, number] for place, number in self.ids.items()]
        folder.write({INDEX: json.dumps(index), "summary.ecsv": self.summary, "report.html": self._report()})
        folder.write(dict.fromkeys(("catalog.fits", "catalog.ecsv"), self.merged.catalog))

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes, or nothing. Another survey in `folder` is an error unless `overwrite`."""
        path = Path(folder).absolute()
        with self.open_folder(path) as target, target.update(keep=False):
            assert target.staging is not None
            if is_survey(path) and not overwrite and set(read_index(path)[0]) != set(self.fields):
                raise AnotherRun(f"{path}: holds the results of another run. Give --overwrite, or another -o.")
            sources, briefs = dict(self.fields.sources), {}
            for name, source in sources.items():
                briefs[name] = _put_field(source, path / name, target.staging / name, overwrite)
            type(self)(sources, self.statuses, self.ids, briefs).save(target)

    def _report(self) -> bytes:
        """Return its page."""
        page = survey_html(self.merged.catalog, self.rows, self.lines()[:1] + self._notes(), self.warnings)
        return page.encode(errors="backslashreplace")

    def figure_files(self) -> dict[str, bytes]:
        return {"report.html": self._report()} | figure_files(self.merged.catalog, with_spectra=False)

    def trial_files(self) -> dict[str, Table | bytes]:
        by_name = {name: trial_tables(result.record.trials) for name, result in self.fields.items()}
        return {f"{name}/{file}": table for name, tables in by_name.items() for file, table in tables.items()}

    def lines(self) -> list[str]:
        count, *of_cores = super().lines()
        return [count, *self._notes(), *of_cores]

    def _extent(self) -> str:
        return f" in {len(self.fields)} field(s)"

    def _notes(self) -> list[str]:
        """Return sentences on the sources that several fields show, and on false ones."""
        doubles = self.catalog.meta["survey"]["doubles"]
        notes = [f"{doubles} more row(s) of the fields are the same sources, and count once."] * bool(doubles)
        false = (
            f"The source-free maps of {len(self._false_counts)} field(s), with their sign turned, give"
            f" {sum(self._false_counts)} reliable source(s): about so many are noise or artefacts."
            " This does not count knots of cirrus."
        )
        return notes + [false] * bool(self._false_counts)

    def __repr__(self) -> str:
        return f"<gpusources.Survey: {len(self.catalog)} sources in {len(self.fields)} field(s)>"


def _row_of(name: str, brief: Brief) -> FieldRow:
    """Return what the survey's page and summary say of a field."""
    reliable = sum(brief.values("reliable"))
    return FieldRow(
        name,
        reliable=reliable,
        tentative=len(brief.values("id")) - reliable,
        distance=brief.meta.get("cores", {}).get("distance"),
        warnings=tuple(restored_warnings(**brief.warnings)),
        picture=brief.picture,
        marks=tuple(brief.marks),
        has_report=brief.meta["settings"].get("report", True),
    )


def _with_masses(options: Mapping[str, object], run: Run, workshop: Workshop, name: str) -> Run:
    """Return a field's run with other masses."""
    return revised(run, options)


def _with_trials(request: "Request", run: Run, workshop: Workshop, name: str) -> Run:
    """Return a field's run with trials. An empty one has no errors from which to choose fluxes, and stays as it is."""
    from gpusources.results.experiment import with_trials

    return with_trials(run, request, workshop, name) if len(run.catalog) or request.flux or request.table else run


def _changed(
    change: Change,
    device: str,
    threads: int | None,
    overwrite: bool,
    staging: Path | None,
    name: str,
    source: Result | Path,
) -> Result | Brief | None:
    """Return a field's run after a change. With `staging`, that is written there, and its brief is returned."""
    workshop = Workshop(cluster=Cluster(device=device), threads=threads, overwrite=overwrite)
    if staging is None or isinstance(source, Result):
        return Result(change(source.run if isinstance(source, Result) else read_run(source), workshop, name))
    with open_run_folder(source) as folder:
        before = read_run(source)
        after = change(before, replace(workshop, checkpoints=Checkpoints(folder, TRIALS_FOLDER)), name)
        if after is before:
            return None
        with folder.update(keep=False, within=staging / name):
            set_aside(folder, after)
            write_run(after, folder)
    keep_brief(staging / name, brief := brief_of(after))
    return brief


def _put_field(source: Result | Path, path: Path, staging: Path, overwrite: bool) -> Brief:
    """Write a field's run into an update of the survey that has it at `path`, and return its brief."""
    if isinstance(source, Path) and source.resolve() == path.resolve():
        return read_brief(source)
    run = source.run if isinstance(source, Result) else read_run(source)
    if isinstance(source, Path) and not (path / "run.json").exists():  # a copy is sooner made than its files anew
        shutil.copytree(source, staging, ignore=shutil.ignore_patterns(STATE))
        (staging / "run.toml").write_text(config_text(run.record.settings(), path), encoding="utf-8")
    else:
        with open_run_folder(path) as folder:
            run = replace_run(run, folder, overwrite, within=staging)
    brief = brief_of(run)
    if staging.exists():
        keep_brief(staging, brief)
    return brief


def is_survey(path: Path) -> bool:
    """Return whether a folder holds a survey."""
    finish_update(path)
    return (path / "summary.ecsv").exists() and not (path / "run.json").exists()


def read_index(path: Path) -> tuple[list[str], dict[str, Status], dict[Place, int]]:
    """Return the fields of the survey in a folder that have results, the status of all, and its sources' ids."""
    try:
        index = (
            json.loads((path / INDEX).read_text(encoding="utf-8"))
            if (path / INDEX).exists()
            else index_of_summary(path)
        )
        if index["format"] != SURVEY_FORMAT:
            raise ValueError("a later gpusources wrote it")
        statuses = {name: Status(*item) for name, item in index["statuses"].items()}
        return index["fields"], statuses, {(name, own): number for name, own, number in index["ids"]}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: is not a whole survey ({error}). Run `gpusources batch` again, or upgrade."
        ) from None


def read_survey(path: Path) -> Survey:
    """Return the survey in a folder. Its catalog follows from the fields' folders as they are now."""
    names, statuses, ids = read_index(path := path.absolute())
    if not names:
        raise InputError(f"{path}: none of its fields has results. See its summary.ecsv.")
    return Survey({name: path / name for name in names}, statuses, ids)
