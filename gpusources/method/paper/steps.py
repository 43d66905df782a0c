"""The steps of the paper preset, and the two surveys that give tiles the scaling and thresholds of the whole field."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial, reduce

import numpy as np

from gpusources.backends.arrays import thinned
from gpusources.method import alignment
from gpusources.method.data import Detections, Plane, Sources
from gpusources.method.job import Found, Job, Survey
from gpusources.method.paper import detection, flattening, measurement
from gpusources.method.paper.parameters import PUBLISHED, PaperParameters
from gpusources.method.presets import Preset
from gpusources.method.tiles import Tile
from gpusources.sky.frame import Frame


def run_paper(job: Job, parameters: PaperParameters) -> Found:
    """Return the sources of the flattened detection images, with the offsets of the bands.

    If an initial extraction is asked for, its footprints and sizes shape the flattening.
    """
    backend, stages = job.backend, job.stages
    with stages.timed("preparation"):
        planes = _detection_planes(job, parameters)
        peaks = backend.in_turns(partial(detection.compact_peaks, backend), job.observed, planes[0].image.size)
        offsets = alignment.offsets(peaks, [plane.beam for plane in planes])
    initial = None
    if parameters.initial_extraction:
        initial = _extraction(replace(job, recorder=None, given=None), planes, parameters.initial(), "initial")
    with stages.timed("flattening"):
        _flatten(job, planes, parameters, initial)
    return Found(_extraction(job, planes, parameters, "final"), offsets)


def _detection_planes(job: Job, parameters: PaperParameters) -> list[Plane]:
    """Return the detection image of each band, before it is flattened."""
    smoothed = partial(flattening.detection_plane, job.backend, parameters=parameters)
    return job.backend.each(smoothed, job.channels, job.observed[0].image.size)


def _flatten(job: Job, planes: list[Plane], parameters: PaperParameters, initial: Sources | None = None) -> None:
    """Replace the planes by the flattened ones."""
    backend = job.backend

    def flatten(band: int) -> None:
        plane, size, covered = planes[band], largest, None
        if initial is not None:
            size = flattening.measured_max_size(plane, initial, band)
            plane = replace(plane, max_size=size)
            covered = flattening.footprints(backend, plane, initial, band, parameters)
        width = parameters.scaling_sizes * size
        step = flattening.scaling_step(width)
        if "scaling" in job.known:
            top, left = (start // step for start in job.origin)
            rows, columns = thinned(plane.image.shape, step)
            scaling = job.known["scaling"][band, :, top : top + rows, left : left + columns]
        else:
            local = flattening.deviations(backend, plane, step, covered)
            scaling = flattening.scaling_image(local, width / step, parameters)
        planes[band] = flattening.flatten(backend, plane, scaling, step, job.recording)
        job.stages.observer.advance(1 / len(planes))

    largest = max(plane.max_size for plane in planes)
    backend.each(flatten, range(len(planes)), planes[0].image.size)


def _extraction(job: Job, planes: list[Plane], parameters: PaperParameters, title: str) -> Sources:
    """Return the sources of one extraction, whose detection and measurement are stages with this `title`."""
    backend, stages, depends = job.backend, job.stages, [job.everything, asdict(parameters)]
    counts = job.known.get("histograms")
    places = None if job.given is None else (job.given.x, job.given.y)
    find = partial(detection.detect, backend, planes, job.detect, parameters, job.recording, places, counts)
    found = stages.run(f"{title} detection", Detections, find, depends=depends, always=job.recorder is not None)
    measure = partial(
        measurement.measure, backend, job.observed, found, job.detect, parameters, stages.observer, job.given
    )
    return stages.run(f"{title} measurement", Sources, measure, depends=depends)


def _deviations(job: Job, parameters: PaperParameters, tile: Tile) -> np.ndarray:
    """Return the `flattening.deviations` of a tile's own pixels, by band."""
    planes = _detection_planes(job, parameters)
    step = flattening.scaling_step(parameters.scaling_sizes * max(plane.max_size for plane in planes))
    return np.array([flattening.deviations(job.backend, plane, step)[:, *tile.own(step)] for plane in planes])


def _scaling(frame: Frame, parameters: PaperParameters, parts: Iterable[tuple[Tile, np.ndarray]]) -> np.ndarray:
    """Return the scaling images of the whole field by band, from the deviations of its tiles."""
    width = parameters.scaling_sizes * max(map(frame.max_size, frame.bands))
    step = flattening.scaling_step(width)
    whole = np.empty((len(frame.bands), 2, *thinned(frame.grid.shape, step)))
    for tile, part in parts:
        top, left = (-(-side.start // step) for side in tile.core)
        whole[..., top : top + part.shape[-2], left : left + part.shape[-1]] = part
    return np.array([flattening.scaling_image(local, width / step, parameters) for local in whole])


def _histograms(job: Job, parameters: PaperParameters, tile: Tile) -> np.ndarray:
    """Return the histograms of a tile's own pixels in the flattened single scales."""
    planes, core = _detection_planes(job, parameters), np.zeros(tile.shape, bool)
    _flatten(job, planes, parameters)
    core[tile.own()] = True
    return detection.histograms(job.backend, planes, core, parameters)


def _summed(frame: Frame, parameters: PaperParameters, parts: Iterable[tuple[Tile, np.ndarray]]) -> np.ndarray:
    """Return the histograms of the whole field, from those of its tiles."""
    return reduce(np.add, (part for _, part in parts))


def surveys(parameters: PaperParameters) -> tuple[Survey, ...]:
    """Return what the tiles of a field must share: its scaling images, and then its histograms.

    They share nothing with an initial extraction, whose sizes and footprints are each tile's own.
    """
    both = Survey("scaling", _deviations, _scaling), Survey("histograms", _histograms, _summed)
    return () if parameters.initial_extraction else both


PRESET = Preset(
    PaperParameters(),
    method=run_paper,
    surveys=surveys,
    fitted=False,
    on_lattices=False,
    device_bytes=(26, 44),
    seconds_a_pixel=5e-7,
)
PRESET_2012 = replace(PRESET, parameters=PUBLISHED, seeks_density=False)
