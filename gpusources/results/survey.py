"""A survey: the runs of many fields, and the one catalog that follows from them."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import MaskedColumn, QTable, Table

from gpusources.config.file import config_text
from gpusources.errors import InputError
from gpusources.outputs.catalog import write_table
from gpusources.outputs.core_plots import PLOTS
from gpusources.outputs.cores import THICK
from gpusources.outputs.plotting import rendered
from gpusources.outputs.report.survey import FieldRow, survey_html
from gpusources.results.briefs import keep_brief, read_brief
from gpusources.results.completeness import TOO_FEW
from gpusources.results.merging import Merged, Merger, Place, some
from gpusources.results.result import Result, load
from gpusources.run.folder import ANOTHER_RUN, STATE, Folder, digest, finish_update, reading
from gpusources.run.setup import ODD_DISTANCE

SURVEY_FORMAT = 1
INDEX = "survey.json"
SURVEY_PLOTS = "mass-radius.pdf", "mass-function.pdf"
FILES = [INDEX, "summary.ecsv", "catalog.ecsv", "catalog.fits", "report.html", *SURVEY_PLOTS]
#: The fields' warnings that bear on the mass function, by their first words, and what the survey says of those fields.
PASSED_ON = {
    ODD_DISTANCE: "The distance of {} is not that of a cloud or a nearby galaxy. Give it with a unit, like 1.4kpc.",
    THICK: "Some cores of {} are not optically thin, so their masses are too low or not known. See their own reports.",
    TOO_FEW: TOO_FEW + " to fix the limits of {}. Their own reports say how many would.",
}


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
        return source if isinstance(source, Result) else load(source)

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)


class Survey:
    """What `batch` returns, and `load` for a survey's folder.

    Attributes:
        catalog: The sources of all fields, each once, as a `QTable` with the columns `field` and `field_id`.
        summary: A row for each field: its `status`, its counts, and the `message` of one that failed.
        fields: The `Result` of each field that has one, by name.
        warnings: What is to be said of the survey as a whole. Each field has its own.

    Its other members are for the package's own use, and may change from release to release.
    """

    def __init__(self, sources: dict[str, Result | Path], statuses: dict[str, Status], ids: dict[Place, int]) -> None:
        self.fields, self.statuses, self.ids = Fields(sources), statuses, dict(ids)
        self._rows: dict[str, FieldRow] = {}
        self._false_counts: list[int] = []
        self._merged: Merged | None = None

    @property
    def merged(self) -> Merged:
        """The catalog, and which rows of the fields each of its sources stands for."""
        return self._read_fields()

    def _read_fields(self) -> Merged:
        """Return `merged`. The first call also fills the rows, and gives new sources their ids."""
        if self._merged is not None:
            return self._merged
        merger = Merger()
        for name, source in self.fields.sources.items():
            merger.add(name, brief := read_brief(source))
            reliable = sum(brief.values("reliable"))
            self._rows[name] = FieldRow(
                name,
                reliable=reliable,
                tentative=len(brief.values("id")) - reliable,
                distance=brief.meta.get("cores", {}).get("distance"),
                warnings=tuple(brief.warnings),
                picture=brief.picture,
                marks=tuple(brief.marks),
                has_report=brief.meta["settings"].get("report", True),
            )
            self._false_counts += [] if brief.false_sources is None else [brief.false_sources]
        self._merged = merger.merged(self.ids)
        return self._merged

    @cached_property
    def catalog(self) -> QTable:
        return QTable(self.merged.catalog)

    @property
    def rows(self) -> list[FieldRow]:
        """What is known of each field, in the order in which they were asked for."""
        self._read_fields()
        return [
            self._rows.get(name, FieldRow(name))._replace(failure=f"{it.status}: {it.message}" * (it.status != "done"))
            for name, it in self.statuses.items()
        ]

    @property
    def summary(self) -> Table:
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

    @property
    def warnings(self) -> list[str]:
        messages, rows = list(self.merged.warnings), self.rows
        if missing := [row.name for row in rows if row.reliable is None]:
            messages.append(f"{some(missing)}: no results, so the catalog lacks these. See summary.ecsv.")
        for start, message in PASSED_ON.items():
            if names := [row.name for row in rows if any(text.startswith(start) for text in row.warnings)]:
                messages.append(message.format(some(names)))
        return messages

    def lines(self) -> list[str]:
        """Return a few sentences that sum it up."""
        catalog = self.merged.catalog
        reliable, doubles = int(np.sum(catalog["reliable"])), catalog.meta["survey"]["doubles"]
        lines = [f"{reliable} reliable and {len(catalog) - reliable} tentative sources in {len(self.fields)} field(s)."]
        lines += [f"{doubles} more row(s) of the fields are the same sources, and count once."] * bool(doubles)
        if self._false_counts:
            lines.append(
                f"The source-free maps of {len(self._false_counts)} field(s), with their sign turned, give"
                f" {sum(self._false_counts)} reliable source(s): about so many are noise or artefacts."
                " This does not count knots of cirrus."
            )
        return lines

    def changed(self, sources: Mapping[str, Result | Path]) -> "Survey":
        """Return the survey with these runs in the place of those of the same fields. Its sources keep their ids."""
        self._read_fields()
        return Survey(self.fields.sources | dict(sources), self.statuses, self.ids)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes. A survey in `folder` is an error unless `overwrite`."""
        path = Path(folder).absolute()
        if is_survey(path) and not overwrite:
            raise InputError(f"{path}: {ANOTHER_RUN}")
        with open_survey_folder(path) as target:
            for name, source in self.fields.sources.items():
                _put_field(source, path / name, overwrite)
            save(self, target)

    def __repr__(self) -> str:
        return f"<gpusources.Survey: {len(self.catalog)} sources in {len(self.fields)} field(s)>"


def _put_field(source: Result | Path, path: Path, overwrite: bool) -> None:
    """Write a field's run into a folder. One that is unchanged is copied, as drawing its report takes longer."""
    if isinstance(source, Path) and source.resolve() == path.resolve():
        return
    brief = read_brief(source)
    if isinstance(source, Path) and not path.exists():
        shutil.copytree(source, path, ignore=shutil.ignore_patterns(STATE))
        (path / "run.toml").write_text(config_text(load(source).record.settings(), path), encoding="utf-8")
    else:
        (source if isinstance(source, Result) else load(source)).write(path, overwrite=overwrite)
    keep_brief(path, brief)


def is_survey(source: object) -> bool:
    """Return whether something is a survey, or the folder of one. Earlier releases wrote only its summary."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, Survey)
    return (Path(source) / "summary.ecsv").exists() and not (Path(source) / "run.json").exists()


def read_index(path: Path) -> tuple[list[str], dict[str, Status], dict[Place, int]]:
    """Return the fields of the survey in a folder that have results, the status of all, and its sources' ids."""
    finish_update(path)
    try:
        if not (path / INDEX).exists():  # an earlier release wrote it
            summary = Table.read(path / "summary.ecsv")
            texts = [
                np.ma.filled(summary[key].astype(str), "").tolist() for key in ("field", "status", "message", "config")
            ]
            statuses = {
                name: Status(status, text, None, config) for name, status, text, config in zip(*texts, strict=True)
            }
            return [name for name, item in statuses.items() if item.status == "done"], statuses, {}
        index = json.loads((path / INDEX).read_text(encoding="utf-8"))
        if index["format"] != SURVEY_FORMAT:
            raise ValueError("a later gpusources wrote it")
        statuses = {name: Status(*item) for name, item in index["statuses"].items()}
        return index["fields"], statuses, {(name, own): number for name, own, number in index["ids"]}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: is not a whole survey ({error}). Run `gpusources batch` again, or upgrade."
        ) from None


def load_survey(folder: str | os.PathLike[str]) -> Survey:
    """Return the survey in a folder. Its catalog follows from the fields' folders as they are now."""
    path = Path(folder).absolute()
    names, statuses, ids = read_index(path)
    if not names:
        raise InputError(f"{path}: none of its fields has results. See its summary.ecsv.")
    return Survey({name: path / name for name in names}, statuses, ids)


@contextmanager
def opened_survey(survey: Survey | str | os.PathLike[str]) -> Iterator[Survey]:
    """Yield a survey, or the one in a folder, which no command can then change."""
    if isinstance(survey, Survey):
        yield survey
    else:
        with reading(Path(survey)):
            yield load_survey(survey)


@contextmanager
def open_survey_folder(path: Path) -> Iterator[Folder]:
    """Yield the locked folder of a survey, or of a new one."""
    if (path / "run.json").exists():
        raise InputError(f"{path}: is the folder of one run. Give another -o.")
    with Folder(path, overwrite=True, task="batch") as folder:
        if (path / INDEX).exists():
            folder.adopt([name for name in FILES if (path / name).exists()])
        folder.begin(digest(), FILES, [])
        yield folder


def save(survey: Survey, folder: Folder) -> None:
    """Write a survey's own files, all or none. Its fields are in their folders already."""
    catalog = survey.merged.catalog
    index = {"format": SURVEY_FORMAT, "fields": list(survey.fields), "statuses": survey.statuses}
    texts = {INDEX: json.dumps(index | {"ids": [[*place, number] for place, number in survey.ids.items()]})}
    texts["report.html"] = survey_html(catalog, survey.rows, survey.lines(), survey.warnings)
    tables = {"summary.ecsv": survey.summary, "catalog.ecsv": catalog, "catalog.fits": catalog}
    with folder.update(keep=False):
        for name, text in texts.items():
            with folder.file(name) as path:
                path.write_text(text, encoding="utf-8", errors="backslashreplace")
        for name, table in tables.items():
            with folder.file(name) as path:
                write_table(table, path, name.split(".")[1])
        for name in SURVEY_PLOTS if "cores" in catalog.meta else ():
            with folder.file(name) as path:
                path.write_bytes(rendered("pdf", PLOTS[name], catalog))
