"""The stream over scales: decompose, clean and combine on the device, while the host tracks (Sects. 2.2-2.5)."""

import math
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from operator import call

import numpy as np

from gpusources.backends.protocol import Array, Backend, Shape
from gpusources.backends.protocol.images import HISTOGRAM_BINS
from gpusources.method.data import Detections, Observer, Plane, require_finite
from gpusources.method.decomposition import Decomposition, grid_step
from gpusources.method.paper.cleaning import Cleaner, Cut, Distribution
from gpusources.method.paper.combination import Combined, Combiner
from gpusources.method.paper.levels import Landscape
from gpusources.method.paper.parameters import PaperParameters
from gpusources.method.paper.tracking import Tracker

SAMPLES = 3.0  # across a scale: with fewer, a very bright source rings, and this preset never subtracts it
BEST_SCALES = 1.5  # footprinting scales: beyond, a height is more its neighbours' than a source's own


def scale_ladder(max_size: float, shape: Shape, parameters: PaperParameters) -> np.ndarray:
    """Up to 99 FWHM in a geometric series, from 2 pixels to three maximum sizes or the size of the image."""
    largest = max(
        min(parameters.largest_scale * max_size, max(shape)), parameters.first_scale * parameters.least_ratio**2
    )
    count = min(
        int(math.log(largest / parameters.first_scale) / math.log(parameters.least_ratio) + 1e-9) + 1, parameters.scales
    )
    return np.geomspace(parameters.first_scale, largest, count)


@dataclass(frozen=True)
class _Scale:
    number: int
    step: int
    images: dict[int, Array]
    cuts: dict[int, Cut]
    combined: Combined | None


def detect(
    backend: Backend,
    planes: list[Plane],
    detect: np.ndarray,
    parameters: PaperParameters,
    observer: Observer,
    given: tuple[np.ndarray, np.ndarray] | None = None,
    counts: np.ndarray | None = None,
) -> Detections:
    """Find sources in the planes marked `detect`, or take the `given` positions. All planes get significances.

    A tile gets the `counts` of the whole field, as `histograms` gives them, and so has its thresholds.
    """
    max_size = max(plane.max_size for plane in planes)
    scales = scale_ladder(max_size, planes[0].image.shape, parameters)
    tracker = Tracker(parameters, max_size, min(plane.beam for plane, used in zip(planes, detect, strict=True) if used))
    sigma = np.full((len(scales), len(planes)), np.nan)
    samples = []
    with ThreadPoolExecutor(1, thread_name_prefix="tracker") as host:
        pending: Future[None] | None = None
        for scale in _stream(backend, planes, detect, scales, parameters, observer, counts):
            if pending is not None:
                pending.result()
            x, y = given or (tracker.tracks["x"], tracker.tracks["y"])
            wanted = np.arange(len(x)) if given else np.flatnonzero(~tracker.tracks["spurious"])
            values = _heights(backend, list(scale.images.values()), x[wanted] / scale.step, y[wanted] / scale.step)
            samples.append((list(scale.images), wanted, require_finite(values, "a single-scale image")))
            sigma[scale.number, list(scale.cuts)] = [cut.sigma for cut in scale.cuts.values()]
            if scale.combined is not None and not given:
                pending = host.submit(_track, tracker, scale.combined, scale.number == 0, observer)
            observer.advance(1 / len(scales))
        if pending is not None:
            pending.result()

    tracks = tracker.tracks
    if given:
        (x, y), kept = given, np.arange(len(given[0]))
        footprint_scale, last, elongation = np.zeros(len(x)), np.full(len(x), np.inf), np.ones(len(x))
    else:
        kept = np.flatnonzero(~tracks["spurious"] & (tracks["first"] <= max_size))
        x, y, last = (tracks[name][kept] for name in ("x", "y", "last"))
        footprint_scale, elongation = tracker.footprint_scales()[kept], np.maximum(tracks["elongation"][kept], 1)
    history = np.full((len(planes), len(scales), len(kept)), np.nan, np.float32)
    for number, (bands, wanted, values) in enumerate(samples):
        present = np.isin(kept, wanted)
        history[np.array(bands, int)[:, None], number, present] = values[:, np.searchsorted(wanted, kept[present])]
    by_band = [
        _band_scale(values, scales, sigma[:, band], plane, footprint_scale, last, parameters)
        for band, (values, plane) in enumerate(zip(history, planes, strict=True))
    ]
    band_scale, significance = np.array(by_band).transpose(1, 2, 0)
    return Detections(x, y, band_scale, significance, elongation)


def _heights(backend: Backend, images: list[Array], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By image and position. Bilinear values alone would dip where the grid gets coarser, like a source's maximum."""
    across, down = np.array([[0, -1, 1, 0, 0], [0, 0, 0, -1, 1]])[..., None]
    values = backend.sample(images, (x + across).ravel(), (y + down).ravel()).reshape(len(images), 5, len(x))
    here, left, right, above, below = values.swapaxes(0, 1)
    return here - (x % 1 * (-x % 1) * (left + right - 2 * here) + y % 1 * (-y % 1) * (above + below - 2 * here)) / 2


def _single_scales(
    backend: Backend, planes: list[Plane], scales: np.ndarray, parameters: PaperParameters
) -> Iterator[tuple[float, int, dict[int, Array], dict[int, Array]]]:
    """Each scale, its step, and the images and masks of the bands that reach it."""
    largest = [min(parameters.largest_scale * plane.max_size * 1.001, scales[-1]) for plane in planes]
    parts = [Decomposition(backend, plane, top, mirror=False) for plane, top in zip(planes, largest, strict=True)]
    for fine, scale in zip([0.0, *scales[:-1].tolist()], scales.tolist(), strict=True):
        step = grid_step(fine, SAMPLES)
        # Far below its beam a band is not combined. Only its first scale is needed there, for Eq. 4.
        bands = [
            b
            for b, plane in enumerate(planes)
            if not fine or parameters.least_scale * plane.beam <= scale <= largest[b]
        ]
        single = partial(Decomposition.between, fine=fine, coarse=scale, step=step)
        images = dict(zip(bands, backend.each(single, [parts[b] for b in bands], planes[0].image.size), strict=True))
        yield scale, step, images, {band: parts[band].valid(step) for band in images}


def histograms(backend: Backend, planes: list[Plane], counted: np.ndarray, parameters: PaperParameters) -> np.ndarray:
    """By scale and band, the histogram of the pixels that are `counted`."""
    scales = scale_ladder(max(plane.max_size for plane in planes), planes[0].image.shape, parameters)
    counts, mask = np.zeros((len(scales), len(planes), 2, HISTOGRAM_BINS), np.uint32), backend.upload(counted)
    for row, (_, step, images, valids) in zip(counts, _single_scales(backend, planes, scales, parameters), strict=True):
        row[list(images)] = backend.histograms(
            list(images.values()), [v & backend.thin(mask, step) for v in valids.values()]
        )
    return counts


def _stream(
    backend: Backend,
    planes: list[Plane],
    detect: np.ndarray,
    scales: np.ndarray,
    parameters: PaperParameters,
    observer: Observer,
    known: np.ndarray | None,
) -> Iterator[_Scale]:
    cleaners = [Cleaner(parameters) for _ in planes]
    combiner = Combiner(backend, {band: plane.beam for band, plane in enumerate(planes) if detect[band]}, parameters)
    for number, (scale, step, images, valids) in enumerate(_single_scales(backend, planes, scales, parameters)):
        counts = (
            backend.histograms(list(images.values()), list(valids.values()))
            if known is None
            else known[number, list(images)]
        )
        cuts = {band: cleaners[band].next_cut(count) for band, count in zip(images, counts, strict=True)}
        taken = [band for band in images if combiner.takes(band, scale)]
        jobs = [partial(combiner.clean, b, images[b], valids[b], cuts[b].threshold, step) for b in taken]
        cleans = dict(zip(taken, backend.each(call, jobs, planes[0].image.size), strict=True))
        for band, image in images.items():
            plane, cut = planes[band], cuts[band]
            row = asdict(cut) | {"threshold": cut.threshold * plane.unit, "sigma": cut.sigma * plane.unit}
            observer.note("thresholds", band=plane.name, scale=scale, **row)
            observer.offer("single", plane.name, partial(_fetch, backend, image, plane.unit), scale, step)
            observer.offer(
                "residual", plane.name, partial(_fetch, backend, image, plane.unit, cut.threshold), scale, step
            )
            if band in cleans:
                observer.offer("clean", plane.name, partial(_fetch, backend, cleans[band], plane.unit), scale, step)
        yield _Scale(number, step, images, cuts, combiner.combine(scale, step, cleans, cuts) if cleans else None)


def _fetch(backend: Backend, image: Array, unit: float, below: float = np.inf) -> np.ndarray:
    host = backend.download(image)
    return np.where(abs(host) < below, host * unit, 0)


def _track(tracker: Tracker, combined: Combined, first_scale: bool, observer: Observer) -> None:
    owner = tracker.advance(combined, first_scale)
    where = combined.scale, combined.step
    observer.offer("combined", "", partial(combined.dense, combined.value, combined.floor), *where)
    observer.offer("weighted", "", partial(combined.dense, combined.weighted), *where)
    observer.offer("segmentation", "", partial(combined.dense, owner + 1), *where)


def _band_scale(
    values: np.ndarray,
    scales: np.ndarray,
    sigma: np.ndarray,
    plane: Plane,
    footprint_scale: np.ndarray,
    last: np.ndarray,
    parameters: PaperParameters,
) -> tuple[np.ndarray, np.ndarray]:
    """A band's footprinting scale, and the significance there (Eq. 17), from its uncleaned values by scale and source.

    It is the first maximum from the beam up. One beyond the source's last scale is a neighbour's or the background's,
    and the combined images' scale stands in for it. A background moves a maximum outward, so it is foretold from where
    the rise levels off: the height of a Gaussian of FWHM F goes as the power 2 (F^2 - S^2) / (F^2 + S^2) of the scale.
    """
    allowed = (scales >= plane.beam) & (scales <= plane.max_size) & (np.arange(len(scales)) > 0)
    allowed = allowed[:, None] & (scales[:, None] <= 1.1 * np.hypot(plane.beam, last))
    power, steps = parameters.levelling, np.array([grid_step(fine, SAMPLES) for fine in (0, *scales[:-1])])
    allowed &= np.r_[steps[1:] == steps[:-1], False][:, None]  # heights on two grids differ a little
    falling = (np.roll(values, -1, axis=0) < values * (scales[1] / scales[0]) ** power) & (values > 0) & allowed
    fallback = np.clip(footprint_scale, plane.beam, plane.max_size)
    first = np.isfinite(values[1:]).argmax(axis=0) + 1  # at which the source had appeared
    nearest = np.minimum(np.maximum(np.searchsorted(scales, fallback), first), np.flatnonzero(np.isfinite(sigma))[-1])
    number = np.where(falling.any(axis=0), falling.argmax(axis=0), nearest)
    significance = np.nan_to_num(values[number, np.arange(len(number))] / sigma[number])
    foretold = np.minimum(scales[number] * math.sqrt((2 + power) / (2 - power)), plane.max_size)
    scale = np.where(falling.any(axis=0), foretold, fallback)
    if parameters.best_scale:
        within = (scales[:, None] <= BEST_SCALES * scale) & (np.arange(len(scales)) > 0)[:, None]
        significance = np.fmax(np.fmax.reduce(np.where(within, values / sigma[:, None], np.nan)), significance)
    return scale, significance


def compact_peaks(backend: Backend, plane: Plane) -> np.ndarray:
    """The positions of the bright peaks in a band's clean single scale at its beam, for the check of alignment."""
    step = grid_step(fine := 0.85 * plane.beam)
    parts = Decomposition(backend, plane, 2 * plane.beam, mirror=False)
    image, valid = parts.between(fine, 1.4 * fine, step), parts.valid(step)
    threshold = 2 * Distribution(backend.histograms([image], [valid])[0]).iterate(3.0).threshold
    index, value, _ = backend.combine(
        [backend.clean(image, valid, threshold, 2)], np.array([[threshold, 1 / threshold, 1]])
    )
    land = Landscape(Combined(plane.beam, step, image.shape, index, 1 + value.astype(float), 1.0, value), 1.0)
    peaks, member = np.unique(land.top, return_inverse=True)
    weight = np.maximum(land.value - land.value[peaks][member] / 2, 1e-9)
    return np.array([step * np.bincount(member, weight * v) / np.bincount(member, weight) for v in (land.x, land.y)]).T
