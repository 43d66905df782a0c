"""Bands on the device, and the steps of the default preset from there to measured sources."""

from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.inputs.field import Prepared
from gpusources.method import alignment
from gpusources.method.data import Channel, Observer, Plane, Sources
from gpusources.method.default import detection as default_detection
from gpusources.method.default import measurement as default_measurement
from gpusources.method.default.excess import cold_excess
from gpusources.method.default.fitting import Fitter
from gpusources.method.default.linking import SURE, Seeds, link
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.saturation import mend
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
    origin: tuple[int, int] = (0, 0)  # the row and column of the field at which the bands start
    known: dict[str, np.ndarray] = field(default_factory=dict)  # to a tile: what the surveys found of the whole field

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


def upload(backend: Backend, frame: Frame, band: Prepared, origin: tuple[int, int] = (0, 0)) -> Channel:
    """`origin` is the row and column of the field at which the band's pixels start."""
    x, y = (frame.grid.wcs.wcs.crpix - 1 - origin[::-1]).round(6).tolist()
    facts = band.facts
    longest = max(other.wavelength or np.inf for other in frame.bands if other.detect)
    cold = (facts.wavelength or np.inf) >= min(COLD_WAVELENGTH, longest)
    # The PACS beam has three lobes. A map that is no flux was made from several beams.
    uneven = 0.08 if (facts.herschel_band or np.inf) <= 160 else 0.03 * bool(facts.herschel_band or not facts.is_flux)

    derived = facts.origins["unit"] == "derived"

    def plane(image: np.ndarray, measured: bool = not derived) -> Plane:
        image, holes = mend(image, facts.beam_size) if measured else (image, [])
        made = Plane.upload(backend, facts.name, image, facts.beam_size, frame.max_size(facts))
        made = replace(made, halo=frame.halo, derived=derived, holes=tuple(holes))
        return replace(made, tracer=COLD_TRACER * cold if facts.is_flux else 1.0, beam_error=uneven, anchor=(x, y))

    observed = plane(band.observed)
    detection = observed if band.detection is None else plane(band.detection)
    if band.corrected is not None:
        detection = replace(plane(band.corrected, False), tracer=1.0)
    return Channel(
        observed, detection, facts.detect, facts.detection_unit is None, facts.wavelength, band.detection is not None
    )


def run_default(job: Job, parameters: DefaultParameters) -> Found:
    """Search each band, gather the peaks into candidates, fit them, and keep those that score well."""
    fitter, seeds, offsets = propose(job, parameters)
    searched = np.array([channel.detect and not channel.own for channel in job.channels])
    measure = partial(default_measurement.measure, fitter, seeds, searched, bool(job.given))
    return Found(job.stages.run("measurement", Sources, measure, depends=[job.everything, asdict(parameters)]), offsets)


def propose(job: Job, parameters: DefaultParameters) -> tuple[Fitter, Seeds, np.ndarray]:
    """The default preset's fitter, its candidates, and the offsets of the bands."""
    backend, stages, monitor = job.backend, job.stages, job.stages.monitor
    with monitor.stage("preparation"):
        excess = cold_excess(backend, job.channels) if parameters.cold_excess and not job.given else None
    planes = [channel.detection for channel in job.channels] + ([excess] if excess else [])
    steer, peaks = np.r_[job.detect, True][: len(planes)], []
    for plane, key in zip(planes, [*job.keys, job.everything], strict=False):
        search = partial(default_detection.search, backend, plane, parameters, job.recording)
        name, depends = f"search-{plane.name.replace('/', '-')}", [key, plane.tracer, plane.halo, asdict(parameters)]
        peaks.append(stages.run("search", Seeds, search, depends=depends, name=name, always=bool(job.sink)))
        monitor.advance(1 / len(planes))
    beams = [channel.detection.beam for channel in job.channels]
    compact = [part[(part.score > SURE) & (abs(part.width / part.beam - 1.4) < 0.1)] for part in peaks[: len(beams)]]
    if job.given:
        seeds = Seeds.at(*job.given, beams, peaks[0].measures.shape[1])
    else:
        with monitor.stage("search"):
            seeds = link(
                Seeds.join([part for part, used in zip(peaks, steer, strict=True) if used]), parameters.same_source
            )
    fitter = Fitter(backend, job.observed + planes[len(beams) :], steer, parameters, monitor)
    return fitter, seeds, alignment.offsets([np.c_[part.x, part.y] for part in compact], beams)
