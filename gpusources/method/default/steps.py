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
from gpusources.method.job import Found, Job, Survey, Task
from gpusources.method.presets import Preset
from gpusources.method.tiles import Tile
from gpusources.sky.frame import Frame


def run_default(job: Job, parameters: DefaultParameters) -> Found:
    """Return the sources that the default preset finds in a job's bands, or measures at its given positions."""
    backend, stages = job.backend, job.stages
    with stages.timed("preparation"):
        images = Images.of(backend, job.channels, parameters)
    searched = _search(job, images, parameters)
    compact = [part.compact() for part in searched[: len(job.channels)]]
    offsets = alignment.offsets(compact, [channel.detection.beam for channel in job.channels])
    if job.given is None:
        measure = partial(extraction.extract, backend, images, searched, parameters, stages.observer)
    else:
        given = job.given, job.all_given
        measure = partial(extraction.measure_at, backend, images, searched, *given, parameters, stages.observer)
    return Found(stages.run("measurement", Sources, measure, depends=[job.everything, asdict(parameters)]), offsets)


def _search(job: Job, images: Images, parameters: DefaultParameters) -> list[search.Searched]:
    """Return the first search of every image. Images that are to be saved are made in turn, and never resumed."""

    def compute(number: int, observer: Observer) -> search.Searched:
        plane = images.decomposed[number]
        sigmas = job.known["sigmas"][number] / plane.unit if job.known else None
        observer = observer if number < len(job.channels) else Observer()
        return search.search(job.backend, plane, parameters, observer, sigmas)

    if job.recorder is not None:
        with job.stages.timed("search"):
            return [compute(number, job.recorder) for number in range(len(images.decomposed))]
    tasks = []
    for number, plane in enumerate(images.decomposed):
        pixels = job.keys[number] if number < len(job.channels) else job.everything
        depends = [pixels, plane.warm, plane.halo, asdict(parameters)]
        tasks.append(Task(f"search-{plane.name.replace('/', '-')}", partial(compute, number), depends))
    share = partial(job.backend.each, pixels=max(plane.image.size for plane in images.decomposed))
    return job.stages.run_each("search", search.Searched.restore, tasks, share)


def _magnitudes(job: Job, parameters: DefaultParameters, tile: Tile) -> np.ndarray:
    """Return the `search.survey` of a tile's own pixels, by image. An image with fewer scales is padded with 0."""
    core = np.zeros(tile.shape, bool)
    core[tile.own()] = True
    planes = Images.of(job.backend, job.channels, parameters).decomposed
    parts = [search.survey(job.backend, plane, core) for plane in planes]
    most_scales = max(len(part) for part in parts)
    return np.array([np.pad(part, [(0, most_scales - len(part)), (0, 0), (0, 0)]) for part in parts])


def _sigmas(frame: Frame, parameters: DefaultParameters, parts: Iterable[tuple[Tile, np.ndarray]]) -> np.ndarray:
    """Return the whole field's two sigmas by image and scale, in the bands' units, from the counts of all its tiles."""
    by_image = reduce(np.add, (part.astype(float) for _, part in parts))
    return np.apply_along_axis(whole_sigma, -1, by_image)


def surveys(parameters: DefaultParameters) -> tuple[Survey, ...]:
    """Return what the tiles of a field must share before they are searched: its sigmas."""
    return (Survey("sigmas", _magnitudes, _sigmas),)


PRESET = Preset(
    DefaultParameters(),
    method=run_default,
    surveys=surveys,
    fitted=True,
    on_lattices=True,
    device_bytes=(6, 44),
    seconds_a_pixel=1.3e-7,
)
