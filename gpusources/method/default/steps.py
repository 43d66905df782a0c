"""The stages of the default preset, and the survey that gives tiles the sigmas of the whole field."""

from collections.abc import Iterable
from dataclasses import asdict
from functools import partial, reduce

import numpy as np

from gpusources.method import alignment
from gpusources.method.data import Observer, Sources
from gpusources.method.default import extraction, search
from gpusources.method.default.images import Images
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.sigmas import whole_sigma
from gpusources.method.job import Found, Job, Survey
from gpusources.method.presets import Preset
from gpusources.method.tiles import Tile
from gpusources.sky.frame import Frame


def run_default(job: Job, parameters: DefaultParameters) -> Found:
    backend, stages = job.backend, job.stages
    with stages.timed("preparation"):
        images = Images.of(backend, job.channels, parameters)
    searched = [_search(job, images, number, parameters) for number in range(len(images.decomposed))]
    compact = [part.compact(parameters) for part in searched[: len(job.channels)]]
    offsets = alignment.offsets(compact, [channel.detection.beam for channel in job.channels])
    if job.given is None:
        measure = partial(extraction.extract, backend, images, searched, parameters, stages.observer)
    else:
        measure = partial(extraction.measure_at, backend, images, job.given, parameters, stages.observer)
    return Found(stages.run("measurement", Sources, measure, depends=[job.everything, asdict(parameters)]), offsets)


def _search(job: Job, images: Images, number: int, parameters: DefaultParameters) -> search.Searched:
    plane, is_band = images.decomposed[number], number < len(job.channels)
    sigmas = job.known["sigmas"][number] / plane.unit if job.known else None
    searched = job.stages.run(
        "search",
        search.Searched.restore,
        partial(search.search, job.backend, plane, parameters, job.recording if is_band else Observer(), sigmas),
        depends=[job.keys[number] if is_band else job.everything, plane.warm, plane.halo, asdict(parameters)],
        name=f"search-{plane.name.replace('/', '-')}",
        always=job.recorder is not None,
    )
    job.stages.observer.advance(1 / len(images.decomposed))
    return searched


def _magnitudes(job: Job, parameters: DefaultParameters, tile: Tile) -> np.ndarray:
    """By image and scale. An image with fewer scales has no counts in the rest."""
    core = np.zeros(tile.shape, bool)
    core[tile.own()] = True
    planes = Images.of(job.backend, job.channels, parameters).decomposed
    parts = [search.survey(job.backend, plane, core) for plane in planes]
    return np.array([np.pad(part, [(0, max(map(len, parts)) - len(part)), (0, 0)]) for part in parts])


def _sigmas(frame: Frame, parameters: DefaultParameters, parts: Iterable[tuple[Tile, np.ndarray]]) -> np.ndarray:
    by_image = reduce(np.add, (part.astype(float) for _, part in parts))
    return np.array([[whole_sigma(scale) for scale in image] for image in by_image])


def surveys(parameters: DefaultParameters) -> tuple[Survey, ...]:
    return (Survey("sigmas", _magnitudes, _sigmas),)


PRESET = Preset(DefaultParameters(), method=run_default, surveys=surveys, fitted=True, device_bytes=(6, 44))
