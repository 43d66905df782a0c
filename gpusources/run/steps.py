"""Bands on the device, and the steps of the default preset from there to measured sources."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.inputs.field import Prepared
from gpusources.method import alignment
from gpusources.method.data import BeamParts, Channel, Observer, Plane, Shapes, Sources
from gpusources.method.default import extraction, search
from gpusources.method.default.images import Images
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.sigmas import whole_sigma
from gpusources.method.saturation import mend
from gpusources.method.tiles import Tile
from gpusources.run.monitor import Recording, Sink
from gpusources.run.stages import Stages
from gpusources.sky.frame import Frame

#: Below this many microns a band shows heat more than mass, unless it is the longest that is searched.
COLD_WAVELENGTH = 200.0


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
    given: Shapes | None = None  # measure here, and detect nothing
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

    def with_beams(self, shares: np.ndarray) -> "Job":
        """With Gaussian beams of these `shares` of the FWHM, in the measured bands where they are not 1."""
        channels, keys = list(self.channels), list(self.keys)
        for band in np.flatnonzero(shares != 1):
            plane = channels[band].observed
            narrower = replace(plane, beam_size=shares[band] ** 2 * plane.beam_size, wings=None)
            channels[band], keys[band] = replace(channels[band], observed=narrower), f"{keys[band]} narrower"
        self.stages.monitor.tables.clear()
        return replace(self, channels=channels, keys=keys, sink=None)

    @property
    def everything(self) -> list[object]:
        """What a stage depends on if it reads all bands."""
        return [self.keys, self.detect.tolist(), self.given and self.given.key()]


class Survey(NamedTuple):
    """A visit to every tile. `Job.known` then has what `merge` makes of their results, under this name."""

    name: str
    measure: Callable[[Job, Any, Tile], np.ndarray]
    merge: Callable[[Frame, Any, Iterable[tuple[Tile, np.ndarray]]], np.ndarray]


def upload(backend: Backend, frame: Frame, band: Prepared, origin: tuple[int, int] = (0, 0)) -> Channel:
    """`origin` is the row and column of the field at which the band's pixels start."""
    x, y = (frame.grid.wcs.wcs.crpix - 1 - origin[::-1]).round(6).tolist()
    facts = band.facts
    longest = max(other.wavelength or np.inf for other in frame.bands if other.detect)
    cold = (facts.wavelength or np.inf) >= min(COLD_WAVELENGTH, longest)
    wings = None
    if facts.wings and facts.wings.share < 1:
        core, wing = (facts.beam_size + extra / frame.grid.pixel**2 * np.eye(2) for extra in facts.wings[2:4])
        wings = BeamParts(facts.wings.share, core, wing)

    def plane(image: np.ndarray, measured: bool = not facts.derived) -> Plane:
        image, holes = mend(image, facts.beam_size) if measured else (image, [])
        return replace(
            Plane.upload(backend, facts.name, image, facts.beam_size, frame.max_size(facts)),
            wings=wings,
            beam_error=facts.beam_error,
            warm=facts.is_flux and not cold,
            anchor=(x, y),
            halo=frame.halo,
            derived=facts.derived,
            holes=tuple(holes),
        )

    observed = plane(band.observed)
    detection = observed if band.detection is None else plane(band.detection)
    if band.corrected is not None:
        detection = replace(plane(band.corrected, False), warm=False)
    return Channel(
        observed, detection, facts.detect, facts.detection_unit is None, facts.wavelength, band.detection is not None
    )


def run_default(job: Job, parameters: DefaultParameters) -> Found:
    backend, monitor = job.backend, job.stages.monitor
    with monitor.stage("preparation"):
        images = Images.of(backend, job.channels, parameters)
    searched = []
    for number, (plane, key) in enumerate(zip(images.decomposed, [*job.keys, job.everything], strict=False)):
        observer = Observer() if plane in images.excess else job.recording
        sigmas = job.known["sigmas"][number] / plane.unit if job.known else None
        work = partial(search.search, backend, plane, parameters, observer, sigmas)
        name, depends = f"search-{plane.name.replace('/', '-')}", [key, plane.warm, plane.halo, asdict(parameters)]
        restore = search.Searched.restore
        searched.append(job.stages.run("search", restore, work, depends=depends, name=name, always=bool(job.sink)))
        monitor.advance(1 / len(images.decomposed))
    compact = [part.compact(parameters) for part in searched[: len(job.channels)]]
    offsets = alignment.offsets(compact, [channel.detection.beam for channel in job.channels])
    if job.given is None:
        measure = partial(extraction.extract, backend, images, searched, parameters, monitor)
    else:
        measure = partial(extraction.measure_at, backend, images, job.given, parameters, monitor)
    return Found(job.stages.run("measurement", Sources, measure, depends=[job.everything, asdict(parameters)]), offsets)


def _magnitudes(job: Job, parameters: DefaultParameters, tile: Tile) -> np.ndarray:
    """By image and scale. An image with fewer scales has no counts in the rest."""
    core = np.zeros(tile.shape, bool)
    core[tile.own()] = True
    planes = Images.of(job.backend, job.channels, parameters).decomposed
    parts = [search.survey(job.backend, plane, core) for plane in planes]
    return np.array([np.pad(part, [(0, max(map(len, parts)) - len(part)), (0, 0)]) for part in parts])


def _sigmas(frame: Frame, parameters: DefaultParameters, parts: Iterable[tuple[Tile, np.ndarray]]) -> np.ndarray:
    by_image = np.stack([part for _, part in parts], axis=2)
    return np.array([[whole_sigma(scale) for scale in image] for image in by_image])


def surveys(parameters: DefaultParameters) -> tuple[Survey, ...]:
    return (Survey("sigmas", _magnitudes, _sigmas),)
