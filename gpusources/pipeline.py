"""From bands on one grid to measured sources, by either preset."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.inputs.field import Prepared
from gpusources.method import alignment
from gpusources.method.data import Channel, Detections, Observer, Plane, Sources
from gpusources.method.default import detection as default_detection
from gpusources.method.default import measurement as default_measurement
from gpusources.method.default.excess import cold_excess
from gpusources.method.default.linking import Seeds
from gpusources.method.default.noise import Noise
from gpusources.method.default.peaks import Peaks
from gpusources.method.paper import detection, flattening, measurement
from gpusources.method.quality import FINAL, INITIAL, Depth
from gpusources.stages import Stages

Positions = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Job:
    """Bands on the device. `keys` stand for their contents in the keys of checkpoints."""

    backend: Backend
    channels: list[Channel]
    stages: Stages
    keys: list[str]
    given: Positions | None = None  # measure here, and detect nothing

    @property
    def observed(self) -> list[Plane]:
        return [channel.observed for channel in self.channels]

    @property
    def detect(self) -> np.ndarray:
        return np.array([channel.detect for channel in self.channels])

    @property
    def everything(self) -> list[object]:
        """What a stage depends on if it reads all bands."""
        return [self.keys, self.detect.tolist(), self.given and np.array(self.given).tolist()]


def upload(backend: Backend, band: Prepared) -> Channel:
    def plane(image: np.ndarray) -> Plane:
        return replace(
            Plane.upload(backend, band.name, image, band.beam_size, band.max_size),
            tracer=band.tracer,
            beam_error=band.beam_error,
        )

    observed = plane(band.observed)
    detection = observed if band.detection is None else plane(band.detection)
    return Channel(observed, detection, band.detect, not band.own_detection, band.wavelength)


def run_default(job: Job, noise: Noise) -> tuple[Sources, np.ndarray]:
    """Search each band, gather the peaks into sources, and fit them. Also returns the bands' offsets."""
    stages, monitor = job.stages, job.stages.monitor
    planes = [channel.detection for channel in job.channels]
    peaks = [
        stages.run(
            "search",
            Peaks,
            partial(default_detection.search, noise, plane, monitor, 1 / len(planes)),
            depends=key,
            name=f"search-{plane.name}",
        )
        for plane, key in zip(planes, job.keys, strict=True)
    ]
    monitor.sink = None
    excess = None
    if job.given:
        seeds = Seeds.at(*job.given, [plane.beam for plane in planes])
    else:
        with monitor.stage("preparation"):
            excess = cold_excess(noise, job.channels)
        bands = np.flatnonzero(job.detect)
        searched = [planes[b] for b in bands] + ([excess] if excess else [])
        find = partial(default_detection.detect, noise, searched, [peaks[b] for b in bands], monitor)
        seeds = stages.run("detection", Seeds, find, depends=[job.keys[b] for b in bands])
    measure = partial(
        default_measurement.measure, noise, job.observed, seeds, job.detect, monitor, excess, given=bool(job.given)
    )
    return stages.run("measurement", Sources, measure, depends=job.everything), _offsets(peaks, planes)


def run_paper(job: Job) -> tuple[Sources, np.ndarray]:
    """A deep initial extraction, the flattening that it allows, and the final extraction (Sect. 2.8)."""
    backend, monitor = job.backend, job.stages.monitor
    sink, monitor.sink = monitor.sink, None  # only the final extraction's scales are saved
    with monitor.stage("preparation"):
        planes = [flattening.detection_plane(backend, channel) for channel in job.channels]
        narrow = [replace(channel.detection, max_size=channel.detection.beam) for channel in job.channels]
        offsets = _offsets([default_detection.search(Noise(backend), plane, Observer(), 0) for plane in narrow], narrow)
    initial = _extraction(job, planes, INITIAL, "initial", None)
    monitor.sink = sink
    with monitor.stage("flattening"):
        for band, plane in enumerate(planes):
            planes[band] = flattening.flatten(backend, plane, initial, band, monitor)
            monitor.advance(1 / len(planes))
    return _extraction(job, planes, FINAL, "final", job.given), offsets


def _extraction(job: Job, planes: list[Plane], depth: Depth, title: str, given: Positions | None) -> Sources:
    backend, stages, monitor = job.backend, job.stages, job.stages.monitor
    depends = job.everything if given else job.everything[:2]
    find = partial(detection.detect, backend, planes, job.detect, depth.contrast, monitor, given)
    found = stages.run(f"{title} detection", Detections, find, depends=depends)
    monitor.sink = None
    measure = partial(
        measurement.measure, backend, job.observed, found, job.detect, depth, monitor, keep_all=bool(given)
    )
    return stages.run(f"{title} measurement", Sources, measure, depends=depends)


def _offsets(peaks: list[Peaks], planes: list[Plane]) -> np.ndarray:
    return alignment.offsets([alignment.compact(part) for part in peaks], [plane.beam for plane in planes])
