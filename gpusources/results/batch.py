"""`gpusources batch`: many fields, each into a folder of its own, and then one catalog of them all."""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields as dataclass_fields
from functools import partial
from pathlib import Path
from typing import Any

from gpusources.config.fields import AskedField
from gpusources.config.options import affecting
from gpusources.config.settings import Settings, with_options
from gpusources.errors import DeviceError, InputError, SetAside
from gpusources.inputs import primary_beam
from gpusources.inputs.request import Band
from gpusources.results.briefs import brief_of, keep_brief, kept_brief, read_brief, stamp
from gpusources.results.extracting import run_field
from gpusources.results.merging import some
from gpusources.results.record import Edit
from gpusources.results.survey import FIGURES, Status, Survey, is_survey, read_index
from gpusources.run import memory
from gpusources.run.digests import digest
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.workers import Cluster

ALREADY_DONE = "already done"
PROBED = 3  # fields, whose need of memory says how many can run at once


def run_batch(
    fields: list[AskedField], path: Path, cluster: Cluster, options: Mapping[str, Any], monitor: Monitor
) -> Survey:
    """Return the survey, and write it. The `options` hold for all fields. No finished field is run again."""
    path = path.absolute()
    with_options({"bands": (Band("map.fits"),), "distance": 1.0}, options)  # a bad option is no fault of each field
    with Survey.open_folder(path) as folder:
        had, statuses, ids = read_index(path) if is_survey(path) else ([], {}, {})
        asked = {field.name: Status("done", ALREADY_DONE, 0.0, field.origin) for field in fields}
        unlisted = [name for name in had if name not in asked and _has_run(path / name)]
        statuses = asked | {name: statuses[name] for name in unlisted}
        if unlisted:
            monitor.warn(
                f"{some(unlisted)}: not in this batch, but kept in the survey. Remove a field's folder to leave it out."
            )
        todo = [field for field in fields if not _is_done(field, options, path / field.name)]
        edits = [] if "edits" in (options.get("discard") or ()) or not todo else _edits_of(path, had)
        if todo and (options.get("overwrite") or options.get("discard")):  # a stop would leave it behind its fields
            folder.withdraw("catalog.ecsv", "catalog.fits", "report.html", *FIGURES)
        with cluster, monitor.stage("fields"):
            if len(todo) > PROBED:
                cluster.share(len(todo), _bytes_each(todo[:PROBED], options))
            tasks = {field.name: partial(_extract, field, options, path / field.name, edits) for field in todo}
            for name, outcome in cluster.run(tasks, keep_going=True):
                statuses[name], notes = _status(outcome, statuses[name].config)
                monitor.say(f"{name}: {statuses[name].status}")
                for note in notes:
                    monitor.warn(note)
                monitor.advance(1 / len(todo))
        survey = Survey({name: path / name for name in statuses if _has_run(path / name)}, statuses, ids)
        with folder.update(keep=False):
            survey.save(folder)
    return survey


def _has_run(path: Path) -> bool:
    """Return whether a field's folder holds a finished run."""
    return (path / "catalog.ecsv").exists() and (path / "run.json").exists()


def _edits_of(path: Path, names: list[str]) -> list[Edit]:
    """Return the edits of all those fields of a survey."""
    briefs = (read_brief(path / name) for name in names if _has_run(path / name))
    return [edit for brief in briefs for edit in brief.meta["settings"].get("edits", ())]


def _status(outcome: tuple[Status, list[str]] | Exception, origin: str) -> tuple[Status, list[str]]:
    """Return how a field's task went, and what the user must be told of it."""
    if not isinstance(outcome, Exception):
        return outcome
    text = " ".join(str(outcome).split())
    if isinstance(outcome, DeviceError):
        return Status("device fault", text, config=origin), []
    if isinstance(outcome, InputError):
        return Status("bad input", text, config=origin), []
    return Status("failed", f"{type(outcome).__name__}: {text}", config=origin), []


def _settings(values: Mapping[str, Any], options: Mapping[str, Any]) -> Settings:
    """Return the settings of a field that has its own `values`. It is not shared among workers."""
    return with_options({key: value for key, value in values.items() if key not in ("workers", "scheduler")}, options)


def _request_key(settings: Settings) -> str:
    """Return what stands for all that was asked of a field, and for its maps' primary beams, without opening a file."""
    options = {name: getattr(settings, name) for name in [*affecting("results", "masses", "files"), "overwrite"]}
    bands = [[getattr(band, item.name) for item in dataclass_fields(band)] for band in settings.bands]
    beside = [primary_beam.beside(band.image, True) for band in settings.bands if isinstance(band.image, Path)]
    return digest(options, bands, settings.per_band, beside)


def _is_done(field: AskedField, options: Mapping[str, Any], path: Path) -> bool:
    """Return whether nothing has changed since `run_field` last found a field's run to be the one that is asked for.

    This only spares opening its maps. It goes by the sizes and times of the files.
    """
    brief = kept_brief(path)
    if options.get("discard") or not brief or not brief.asked:
        return False
    try:
        is_same = brief.asked["request"] == _request_key(_settings(field.values(), options))
        own = json.loads((path / "run.json").read_text(encoding="utf-8"))["files"]
    except (InputError, OSError, ValueError, KeyError):
        return False
    is_same &= brief.asked["stamps"] == stamp(*map(Path, brief.asked["inputs"]))
    return is_same and all((path / name).exists() for name in own)


def _bytes_each(fields: list[AskedField], options: Mapping[str, Any]) -> float:
    """Return the most memory that any of some fields needs."""
    needs = [0.0]
    for field in fields:
        with suppress(InputError):
            needs.append(sum(memory.estimate(Setup.open(_settings(field.values(), options), Monitor()), gpu=False)))
    return max(needs)


def _extract(field: AskedField, options: Mapping[str, Any], path: Path, edits: list[Edit]) -> tuple[Status, list[str]]:
    """Return the status of a field once its run is in its folder, and the warnings that its run does not keep."""
    start, monitor, values = time.perf_counter(), Monitor(), field.values()
    try:
        setup = Setup.open(settings := _settings(values, options), monitor)
        inputs = [file.absolute() for file in setup.files()]
        asked = {"request": _request_key(settings), "inputs": list(map(str, inputs)), "stamps": stamp(*inputs)}
        run, was_there = run_field(setup, monitor, path, edits)
    except InputError as error:
        raise InputError(f"{field.origin}: {error}") from None
    keep_brief(path, brief_of(run)._replace(asked=asked))
    status = Status("done", ALREADY_DONE * was_there, round(time.perf_counter() - start, 1), field.origin)
    return status, [message for message in monitor.warnings if isinstance(message, SetAside)]
