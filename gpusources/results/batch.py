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
from gpusources.config.options import OPTIONS
from gpusources.config.settings import Settings, with_options
from gpusources.errors import DeviceError, InputError
from gpusources.inputs import primary_beam
from gpusources.inputs.request import Band
from gpusources.results.briefs import brief_of, keep_brief, kept, stamp
from gpusources.results.result import load
from gpusources.results.runs import run_field
from gpusources.results.survey import Status, Survey, is_survey, open_survey_folder, read_index, save
from gpusources.run import memory
from gpusources.run.folder import ANOTHER_RUN, digest
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.workers import Cluster, task_threads

ALREADY_DONE = "already done"
PROBED = 3  # fields, whose need of memory says how many can run at once


def run_batch(
    fields: list[AskedField], path: Path, cluster: Cluster, options: Mapping[str, Any], monitor: Monitor
) -> Survey:
    """Return the survey, and write it. The `options` hold for all fields. No finished field is run again."""
    path = path.absolute()
    with_options({"bands": (Band("map.fits"),), "distance": 1.0}, options)  # a bad option is no fault of each field
    statuses = {field.name: Status(config=field.origin) for field in fields}
    with open_survey_folder(path) as folder:
        ids = read_index(path)[2] if is_survey(path) else {}
        todo = {}
        for field in fields:
            if _is_done(field, options, path / field.name):
                statuses[field.name] = Status("done", ALREADY_DONE, 0.0, field.origin)
            else:
                todo[field.name] = partial(_extract, field, options, path / field.name)
        with cluster, monitor.stage("fields"):
            if todo:
                probed = [field for field in fields if field.name in todo][:PROBED]
                cluster.share_the_cores(_bytes_each(probed, options), monitor.warn)
            for name, outcome in cluster.run(todo, keep_going=True):
                statuses[name] = _status(outcome, statuses[name].config)
                monitor.say(f"{name}: {statuses[name].status}")
                monitor.advance(1 / len(todo))
        with_results = [name for name, item in statuses.items() if item.status == "done" or ANOTHER_RUN in item.message]
        survey = Survey({name: path / name for name in with_results}, statuses, ids)
        save(survey, folder)
    return survey


def _status(outcome: Status | Exception, origin: str) -> Status:
    if isinstance(outcome, Status):
        return outcome._replace(config=origin)
    if isinstance(outcome, DeviceError):
        return Status("device fault", " ".join(str(outcome).split()), config=origin)
    if not isinstance(outcome, InputError):
        return Status("failed", " ".join(f"{type(outcome).__name__}: {outcome}".split()), config=origin)
    message = str(outcome) if str(outcome).startswith(origin) else f"{origin}: {outcome}"
    return Status("bad input", " ".join(message.split()), config=origin)


def _settings(field: AskedField, options: Mapping[str, Any]) -> Settings:
    base = {key: value for key, value in field.values().items() if key not in ("workers", "scheduler")}
    return with_options(base, {**options, "threads": task_threads(options.get("threads") or base.get("threads"))})


def _request_key(settings: Settings) -> str:
    """Return what stands for all that was asked of a field, and for its maps' primary beams, without opening a file."""
    options = {
        name: getattr(settings, name) for name, item in OPTIONS.items() if item.affects not in ("place", "nothing")
    }
    bands = [[getattr(band, item.name) for item in dataclass_fields(band)] for band in settings.bands]
    beside = [primary_beam.beside(band.image) for band in settings.bands if isinstance(band.image, Path)]
    return digest(options, bands, settings.per_band, beside)


def _is_done(field: AskedField, options: Mapping[str, Any], path: Path) -> bool:
    """Return whether a folder has the run that is asked for, by the sizes and times of its files and its inputs."""
    brief, more = kept(path)
    if options.get("overwrite") or not brief or "asked" not in more:
        return False
    try:
        is_same = more["asked"] == _request_key(_settings(field, options))
        own = json.loads((path / "run.json").read_text(encoding="utf-8"))["files"]
    except (InputError, OSError, ValueError, KeyError):
        return False
    return is_same and more["stamps"] == stamp(*map(Path, more["inputs"])) and all((path / n).exists() for n in own)


def _bytes_each(fields: list[AskedField], options: Mapping[str, Any]) -> float:
    """Return the most memory that any of some fields needs on a CPU."""
    needs = [0.0]
    for field in fields:
        with suppress(InputError):
            needs.append(sum(memory.estimate(Setup.open(_settings(field, options), Monitor()), gpu=False)))
    return max(needs)


def _extract(field: AskedField, options: Mapping[str, Any], path: Path) -> Status:
    start, monitor = time.perf_counter(), Monitor()
    settings = _settings(field, options)
    setup = Setup.open(settings, monitor)
    inputs = [file.absolute() for file in setup.files()]
    more = {"asked": _request_key(settings), "inputs": list(map(str, inputs)), "stamps": stamp(*inputs)}
    result = run_field(setup, monitor, path)
    keep_brief(path, brief_of(result or load(path)), **more)
    return Status("done", "" if result else ALREADY_DONE, round(time.perf_counter() - start, 1))
