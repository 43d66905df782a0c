"""From bands on one grid to measured sources, by either preset."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import NamedTuple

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
from gpusources.method.paper.parameters import PaperParameters
from gpusources.run.monitor import Recording, Sink
from gpusources.run.stages import Stages
from gpusources.sky.frame import Frame

Positions = tuple[np.ndarray, np.ndarray]
#: From this many microns up, and in the longest detection band, brightness follows mass nearly as a column density
#: does.
COLD_WAVELENGTH, COLD_TRACER = 300.0, 0.7


class Found(NamedTuple):
    sources: Sources
    offsets: np.ndarray  # of the bands: see `alignment.offsets`


@dataclass(frozen=True)
class Job:
    """Bands on the device. `keys` stand for their contents in the keys of checkpoints."""

    backend: Backend
    channels: list[Channel]
    stages: Stages
    keys: list[str]
    given: Positions | None = None  # measure here, and detect nothing
    sink: Sink | None = None  # takes the intermediate images that are to be saved
    noise: Noise | None = None  # a tile's, which knows the whole field

    @property
    def recording(self) -> Observer:
        """The observer for the steps whose images can be saved."""
        return Recording(self.stages.monitor, self.sink) if self.sink else self.stages.monitor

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


def upload(backend: Backend, frame: Frame, band: Prepared) -> Channel:
    facts = band.facts
    longest = max(other.wavelength or np.inf for other in frame.bands if other.detect)
    cold = (facts.wavelength or np.inf) >= min(COLD_WAVELENGTH, longest)
    # The PACS beam has three lobes. A map that is no flux was made from several beams.
    uneven = 0.08 if (facts.herschel_band or np.inf) <= 160 else 0.03 * bool(facts.herschel_band or not facts.is_flux)

    def plane(image: np.ndarray) -> Plane:
        made = Plane.upload(backend, facts.name, image, facts.beam_size, frame.max_size(facts))
        return replace(made, tracer=COLD_TRACER * cold if facts.is_flux else 1.0, beam_error=uneven)

    observed = plane(band.observed)
    detection = observed if band.detection is None else plane(band.detection)
    if band.corrected is not None:
        detection = replace(plane(band.corrected), tracer=1.0)
    return Channel(observed, detection, facts.detect, facts.detection_unit is None, facts.wavelength)


def run_default(job: Job, parameters: None) -> Found:
    """Search each band, gather the peaks into sources, and fit them."""
    stages, monitor, noise = job.stages, job.stages.monitor, job.noise or Noise(job.backend)
    planes = [channel.detection for channel in job.channels]
    peaks = [
        stages.run(
            "search",
            Peaks,
            partial(default_detection.search, noise, plane, job.recording, 1 / len(planes)),
            depends=key,
            name=f"search-{plane.name}",
            always=bool(job.sink),
        )
        for plane, key in zip(planes, job.keys, strict=True)
    ]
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
    return Found(stages.run("measurement", Sources, measure, depends=job.everything), _offsets(peaks, planes))


def run_paper(job: Job, parameters: PaperParameters) -> Found:
    """A deep initial extraction, the flattening that it allows, and the final extraction (Sect. 2.8)."""
    backend, monitor = job.backend, job.stages.monitor
    with monitor.stage("preparation"):
        planes = [flattening.detection_plane(backend, channel, parameters) for channel in job.channels]
        narrow = [replace(channel.detection, max_size=channel.detection.beam) for channel in job.channels]
        offsets = _offsets([default_detection.search(Noise(backend), plane, Observer(), 0) for plane in narrow], narrow)
    initial = _extraction(replace(job, sink=None, given=None), planes, parameters.initial(), "initial")
    with monitor.stage("flattening"):
        for band, plane in enumerate(planes):
            planes[band] = flattening.flatten(backend, plane, initial, band, parameters, job.recording)
            monitor.advance(1 / len(planes))
    return Found(_extraction(job, planes, parameters, "final"), offsets)


def _extraction(job: Job, planes: list[Plane], parameters: PaperParameters, title: str) -> Sources:
    backend, stages, depends = job.backend, job.stages, [job.everything, asdict(parameters)]
    find = partial(detection.detect, backend, planes, job.detect, parameters, job.recording, job.given)
    found = stages.run(f"{title} detection", Detections, find, depends=depends, always=bool(job.sink))
    measure = partial(
        measurement.measure, backend, job.observed, found, job.detect, parameters, stages.monitor, bool(job.given)
    )
    return stages.run(f"{title} measurement", Sources, measure, depends=depends)


def _offsets(peaks: list[Peaks], planes: list[Plane]) -> np.ndarray:
    return alignment.offsets([alignment.compact(part) for part in peaks], [plane.beam for plane in planes])
