"""What is done to a finished survey. Each field is revised as a run is, and the survey then follows from its fields."""

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord, angular_separation

from gpusources.config.settings import parsed
from gpusources.dust.cores import RADIAN
from gpusources.errors import InputError
from gpusources.inputs.parsing import checked
from gpusources.outputs.catalog import filled
from gpusources.outputs.image_set import Images
from gpusources.results.briefs import renew_brief
from gpusources.results.edit_requests import Asked, as_id, edit_run, from_table
from gpusources.results.editing import SAME_PLACE
from gpusources.results.experiment import measure_completeness
from gpusources.results.masses import relative_noise, revised
from gpusources.results.merging import some
from gpusources.results.result import revising
from gpusources.results.survey import Survey, load_survey, open_survey_folder, opened_survey, save
from gpusources.run.monitor import Monitor
from gpusources.run.workers import Cluster, task_threads
from gpusources.simulation.injection import Request

BYTES_PER_PIXEL = 100  # of each band: more than an extraction takes


def _in_every_folder(path: Path, work: Callable[[Path], None], cluster: Cluster, monitor: Monitor) -> Survey:
    """Return the survey in a folder, once `work` has revised each field's. A field that refuses stays as it was."""
    with open_survey_folder(path) as folder:
        before, refused = load_survey(path), dict[str, list[str]]()
        tasks = {name: partial(work, path.absolute() / name) for name in before.fields}
        try:
            with cluster, monitor.stage("fields"):
                cluster.share_the_cores(_bytes_each(before), monitor.warn)
                for name, outcome in cluster.run(tasks, keep_going=True):
                    if isinstance(outcome, InputError):
                        refused.setdefault(str(outcome).replace(str(path.absolute() / name), "its folder"), []).append(
                            name
                        )
                    elif isinstance(outcome, Exception):
                        raise outcome
                    monitor.advance(1 / len(tasks))
        finally:  # the survey's own files never contradict its fields
            save(survey := load_survey(path), folder)
    messages = [f"{some(sorted(names))}: {message}" for message, names in refused.items()]
    if sum(map(len, refused.values())) == len(tasks):
        raise InputError(messages[0])
    for message in messages:
        monitor.warn(f"Left as it was: {message}")
    return survey


def _bytes_each(survey: Survey) -> float:
    """Return about how much memory an extraction of the first field takes."""
    first = survey.fields[next(iter(survey.fields))]
    return BYTES_PER_PIXEL * math.prod(first.images.grid.shape) * len(first.catalog.meta["bands"])


def _revise_masses(options: Mapping[str, object], path: Path) -> None:
    with revising(path) as revision:
        revision.save(result := revised(revision.result, options))
        renew_brief(path, result)


def revise_masses(path: Path, options: Mapping[str, object], monitor: Monitor) -> Survey:
    """Return the survey in a folder, once all its fields have the `options` that are not None."""
    parsed(options)
    return _in_every_folder(path, partial(_revise_masses, options), Cluster(device="cpu"), monitor)


def _add_trials(request: Request, device: str, overwrite: bool, threads: int | None, path: Path) -> None:
    own = replace(request, seed=seed_of(path.name, request.seed))
    result = measure_completeness(path, None, own, Cluster(device=device), Monitor(), overwrite, task_threads(threads))
    renew_brief(path, result)


def seed_of(field: str, seed: int) -> int:
    """Return a field's own seed. With the same models in all fields, their errors would not average out."""
    return zlib.crc32(f"{field} {seed}".encode(errors="replace"))


def add_trials(
    path: Path, request: Request, cluster: Cluster, monitor: Monitor, overwrite: bool, threads: Any
) -> Survey:
    """Return the survey in a folder, once each of its fields has its trials."""
    return _in_every_folder(path, partial(_add_trials, request, cluster.device, overwrite, threads), cluster, monitor)


def edit_survey(survey: Survey, table: Any, asked: list[Asked], monitor: Monitor) -> Survey:
    """Return a survey with the edits of a `table`, if one is given, and then those that are `asked` for.

    Ids are the survey's. An edit of a source reaches every field that shows it.
    """
    asked = asked if table is None else from_table(table, survey.merged.catalog, monitor.warn) + asked
    if not asked:
        raise InputError("There is nothing to edit. Give --drop, --add, --kind, --reliable, --temperature or --table.")
    by_field: dict[str, list[Asked]] = {}
    for item in asked:
        if item.action == "add":
            by_field.setdefault(_deepest_field(survey, item), []).append(item)
            continue
        for name, own_id in survey.merged.copies[_source_of(survey, item)]:
            by_field.setdefault(name, []).append(replace(item, id=own_id, place=None))
    return survey.changed({name: edit_run(survey.fields[name], None, own, monitor) for name, own in by_field.items()})


def edit_survey_folder(
    path: Path, output: Path, table: Any, asked: list[Asked], overwrite: bool, monitor: Monitor
) -> Survey:
    """Write an edited survey into another folder, and return it. The first folder is only read."""
    if output.resolve().is_relative_to(path.resolve()):
        raise InputError(f"{output}: is the survey itself, or within it, and that is never changed. Give another -o.")
    with opened_survey(path) as first:
        survey = edit_survey(first, table, asked, monitor)
        survey.write(output, overwrite=overwrite)
    return survey


def _source_of(survey: Survey, item: Asked) -> int:
    """Return the survey's id of the source that an edit names by its id, its place, or both."""
    catalog = survey.merged.catalog
    number = checked(f"{item.label}: id", item.id, as_id)
    if item.place and len(catalog):
        ra, dec = np.radians([filled(catalog, "ra"), filled(catalog, "dec")])
        gaps = RADIAN * angular_separation(ra, dec, *np.radians(item.place))
        beam = np.nanmedian([filled(catalog, f"beam_major_{band['name']}") for band in catalog.meta["bands"]], axis=0)
        there = int(catalog["id"][gaps.argmin()]) if gaps.min() <= SAME_PLACE * beam[gaps.argmin()] else None
        if there is None or number not in (None, there):
            which = "no source of the survey" if number is None else f"source {number} of the survey"
            raise InputError(
                f"{item.label}: {which} is {'not ' * (number is not None)}at {item.place[0]:.5f} {item.place[1]:+.5f}."
                " Marks from a field's report have that field's ids: remove their column id."
            )
        number = there
    if number is None or number not in survey.merged.copies:
        raise InputError(f"{item.label}: no source of the survey has the id {item.id}. See its catalog.ecsv.")
    return number


def _deepest_field(survey: Survey, item: Asked) -> str:
    """Return the field that has data at the place of a new source. Of several, that with the least relative noise."""
    if not item.place:
        raise InputError(f"{item.label}: a new source needs ra and dec. Give them in ICRS degrees.")
    place, noise = SkyCoord(*item.place, unit="deg"), dict[str, float]()
    for name, source in survey.fields.sources.items():
        if isinstance(source, Path):  # its images say where it lies, and the rest of it is not read
            images = Images(
                {path.stem: path for path in source.glob("*.fits") if path.stem.startswith(("background-", "noise-"))}
            )
        else:
            images = source.images
        x, y = np.nan_to_num(np.reshape(images.grid.wcs.world_to_pixel(place), (2, 1)), nan=-1e9)
        if images.grid.holds(x, y):
            bands = [key.removeprefix("background-") for key in images if key.startswith("background-")]
            covered = [band for band in bands if np.isfinite(images.at(f"background-{band}", x, y)[0])]
            if covered:
                noise[name] = relative_noise(images, covered[0], x, y)[0]
    if not noise:
        raise InputError(f"{item.label}: no field has data there. Give a position that has, in ICRS degrees.")
    return min(noise, key=noise.__getitem__)
