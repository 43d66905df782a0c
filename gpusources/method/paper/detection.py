"""The stream over scales: decompose, clean and combine on the device, while the host tracks (Sects. 2.2-2.5)."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from typing import NamedTuple, cast

import numpy as np

from gpusources.backends.protocol import Array, Backend, Later, Shape
from gpusources.backends.protocol.cleaning import Share
from gpusources.backends.protocol.images import HISTOGRAM_BINS
from gpusources.method.data import Detections, Observer, Plane, require_finite
from gpusources.method.decomposition import SAMPLES_PER_SCALE, Decomposition
from gpusources.method.lattice import Lattice, grid_step, noise_on
from gpusources.method.paper.cleaning import Cleaner, Cut, Distribution
from gpusources.method.paper.combination import Combined, Combiner
from gpusources.method.paper.levels import Landscape
from gpusources.method.paper.parameters import PaperParameters
from gpusources.method.paper.tracking import Tracker
from gpusources.sky.noise import NoiseMap

SAMPLES = 3.0  # across a scale: with fewer, a very bright source rings, and this preset never subtracts it
LAST_SCALE = 1.1  # of a source's last scale with the beam: a maximum beyond this is not its own
BEST_SCALES = 1.5  # footprinting scales: beyond, a height is more its neighbours' than a source's own


def scale_ladder(max_size: float, shape: Shape, parameters: PaperParameters) -> np.ndarray:
    """Return up to 99 FWHM in a geometric series, from 2 pixels to three maximum sizes or the size of the image."""
    first, ratio = parameters.first_scale, parameters.least_ratio
    largest = min(parameters.largest_scale * max_size, max(shape))
    largest = max(largest, first * ratio**2)
    most_steps = int(math.log(largest / first) / math.log(ratio) + 1e-9)
    return np.geomspace(first, largest, min(most_steps + 1, parameters.scales))


@dataclass(frozen=True)
class _Scale:
    """One scale of all the bands that reach it, by band number, and their combination."""

    number: int
    step: int
    images: dict[int, Array]
    cuts: dict[int, Cut]
    combined: Later[Combined] | None


def detect(
    backend: Backend,
    planes: list[Plane],
    detect: np.ndarray,
    parameters: PaperParameters,
    observer: Observer,
    given: tuple[np.ndarray, np.ndarray] | None = None,
    counts: np.ndarray | None = None,
) -> Detections:
    """Return the sources that the scales show, or those at the `given` positions, with a significance in every plane.

    Parameters
    ----------
    planes : list of Plane
        The flattened detection images, on the working grid.
    detect : (bands,) bool array
        The planes that are combined.
    given : pair of (sources,) arrays, optional
        Positions x and y, in pixels.
    counts : (scales, bands, 2, HISTOGRAM_BINS) array, optional
        For a tile, the `histograms` of the whole field, so that it has that field's thresholds.

    Returns
    -------
    Detections
        Positions in pixels, and arrays of shape (sources, bands): the footprinting scale in pixels, and the
        significance, which is the height in that scale over its sigma (Eq. 17).
    """
    max_size = max(plane.max_size for plane in planes)
    scales = scale_ladder(max_size, planes[0].image.shape, parameters)
    finest_beam = min(plane.beam for plane, used in zip(planes, detect, strict=True) if used)
    tracker = Tracker(parameters, max_size, finest_beam)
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
                pending = host.submit(_track, tracker, scale.combined.get(), scale.number == 0, observer)
            observer.advance(1 / len(scales))
            del scale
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
    """Return the values of single scales by image and position, corrected for their curvature between pixels.

    This is the one wait of a scale, which also brings its combined pixels and the next scale's histograms.

    Bilinear values alone would dip where the grid gets coarser, and the dip would pass for a source's maximum.
    """
    across, down = np.array([[0, -1, 1, 0, 0], [0, 0, 0, -1, 1]])[..., None]
    values = backend.sample(images, (x + across).ravel(), (y + down).ravel()).get().reshape(len(images), 5, len(x))
    here, left, right, above, below = values.swapaxes(0, 1)
    bend_in_x = x % 1 * (-x % 1) * (left + right - 2 * here)
    bend_in_y = y % 1 * (-y % 1) * (above + below - 2 * here)
    return here - (bend_in_x + bend_in_y) / 2


class _Single(NamedTuple):
    """One single scale of one band."""

    image: Array
    valid: Array
    counts: Later[np.ndarray]  # its histogram, or nothing if that is not wanted


def _single_scales(
    backend: Backend, planes: list[Plane], scales: np.ndarray, parameters: PaperParameters, counted: Array | bool
) -> Iterator[tuple[float, int, dict[int, _Single]]]:
    """Yield each scale, its step, and its image in the bands that reach it, over their relative noise.

    `counted` says whether their histograms are wanted. As a mask, it also says of which pixels. A scale is yielded
    once the next has been queued, so the device has work while the host finds thresholds.
    """
    shape, pixels = planes[0].grid_shape, planes[0].image.size
    largest = [min(parameters.largest_scale * plane.max_size * 1.001, scales[-1]) for plane in planes]
    finer = [0.0, *scales[:-1].tolist()]
    lattices = [Lattice.of_points(shape, grid_step(fine, SAMPLES)) for fine in finer]

    def decomposed(band: int) -> Decomposition:
        return Decomposition(backend, planes[band], largest[band], mirror=False)

    @lru_cache(maxsize=len(planes))
    def noise(band: int, lattice: Lattice) -> Array:
        return noise_on(backend, cast(NoiseMap, planes[band].noise), lattice)

    def bands_at(number: int) -> list[int]:
        """Return the bands of a scale. Far below its beam a band is not combined, but Eq. 4 needs its first scale."""
        least = [parameters.least_scale * plane.beam for plane in planes]
        return [band for band in range(len(planes)) if not number or least[band] <= scales[number] <= largest[band]]

    def single(item: tuple[int, int]) -> _Single:
        number, band = item
        image = parts[band].between(finer[number], float(scales[number]), lattices[number])
        if planes[band].noise:
            image = image / noise(band, lattices[number])
        valid = parts[band].valid(lattices[number])
        if counted is False:
            return _Single(image, valid, Later.known(np.empty(0)))
        mask = valid if counted is True else valid & backend.thin(counted, lattices[number].step)
        return _Single(image, valid, backend.histogram(image, mask))

    parts = backend.each(decomposed, range(len(planes)), pixels)
    by_scale = [bands_at(number) for number in range(len(scales))]
    made = backend.stream(single, [(number, band) for number, bands in enumerate(by_scale) for band in bands], pixels)
    queued: list[tuple[float, int, dict[int, _Single]]] = []
    for scale, lattice, bands in zip(scales.tolist(), lattices, by_scale, strict=True):
        queued.append((scale, lattice.step, {band: next(made) for band in bands}))
        if len(queued) > 1:
            yield queued.pop(0)
    yield queued.pop()


def histograms(backend: Backend, planes: list[Plane], counted: np.ndarray, parameters: PaperParameters) -> np.ndarray:
    """Return, by scale and band, the histogram of the pixels that are `counted`."""
    scales = scale_ladder(max(plane.max_size for plane in planes), planes[0].image.shape, parameters)
    counts, mask = np.zeros((len(scales), len(planes), 2, HISTOGRAM_BINS), np.uint32), backend.upload(counted)
    for row, (_, _, singles) in zip(counts, _single_scales(backend, planes, scales, parameters, mask), strict=True):
        for band, single in singles.items():
            row[band] = single.counts.get()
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
    """Yield each scale with its thresholds and its combined images, and offer its images to the observer."""
    cleaners = [Cleaner(parameters) for _ in planes]
    combiner = Combiner(backend, {band: plane.beam for band, plane in enumerate(planes) if detect[band]}, parameters)

    def cleaned_scale(number: int, made: tuple[float, int, dict[int, _Single]]) -> _Scale:
        scale, step, singles = made
        images = {band: single.image for band, single in singles.items()}
        counts = [single.counts.get() for single in singles.values()] if known is None else known[number, list(images)]
        cuts = {band: cleaners[band].next_cut(count) for band, count in zip(images, counts, strict=True)}
        valids = {band: single.valid for band, single in singles.items()}
        for band, image in images.items():
            plane, cut = planes[band], cuts[band]
            row = asdict(cut) | {"threshold": cut.threshold * plane.unit, "sigma": cut.sigma * plane.unit}
            observer.note("thresholds", band=plane.name, scale=scale, **row)
            makers = {"single": partial(_fetch, backend, image, plane.unit)}
            makers["residual"] = partial(makers["single"], cut.threshold)
            if combiner.takes(band, scale):
                cleaned = partial(combiner.clean, band, image, valids[band], cut.threshold, step)
                makers["clean"] = partial(_fetch_made, backend, cleaned, plane.unit)
            for kind, make in makers.items():
                observer.offer(kind, plane.name, make, scale, step)
        return _Scale(number, step, images, cuts, combiner.combine(scale, step, images, valids, cuts))

    return map(cleaned_scale, range(len(scales)), _single_scales(backend, planes, scales, parameters, known is None))


def _fetch_made(backend: Backend, make: Callable[[], Array], unit: float) -> np.ndarray:
    """Return, on the host and in its band's unit, an image that is made only now."""
    return _fetch(backend, make(), unit)


def _fetch(backend: Backend, image: Array, unit: float, below: float = np.inf) -> np.ndarray:
    """Return an image on the host and in its band's unit, with 0 where its magnitude is not `below` a limit."""
    host = backend.download(image)
    return np.where(abs(host) < below, host * unit, 0)


def _track(tracker: Tracker, combined: Combined, first_scale: bool, observer: Observer) -> None:
    """Give the tracker the next scale, and offer that scale's images to the observer."""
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
    """Return each source's footprinting scale in one band, and its significance there (Eq. 17).

    `values` are the band's uncleaned heights, by scale and source. The scale is that of their first maximum from the
    beam up. One beyond the source's `last` scale is a neighbour's or the background's, and the `footprint_scale` of the
    combined images stands in for it. A background moves a maximum outward, so it is foretold from where the rise levels
    off: the height of a Gaussian of FWHM F goes as the power 2 (F^2 - S^2) / (F^2 + S^2) of the scale S.
    """
    after_first = np.arange(len(scales)) > 0
    steps = np.array([grid_step(fine, SAMPLES) for fine in (0, *scales[:-1])])
    same_grid_next = np.r_[steps[1:] == steps[:-1], False]  # heights on two grids differ a little
    usable = (scales >= plane.beam) & (scales <= plane.max_size) & after_first & same_grid_next
    allowed = usable[:, None] & (scales[:, None] <= LAST_SCALE * np.hypot(plane.beam, last))
    power, next_values = parameters.levelling, np.roll(values, -1, axis=0)
    levels_off = (next_values < values * (scales[1] / scales[0]) ** power) & (values > 0) & allowed
    has_maximum = levels_off.any(axis=0)

    fallback = np.clip(footprint_scale, plane.beam, plane.max_size)
    appeared = np.isfinite(values[1:]).argmax(axis=0) + 1
    largest = np.flatnonzero(np.isfinite(sigma))[-1]
    at_fallback = np.minimum(np.maximum(np.searchsorted(scales, fallback), appeared), largest)
    number = np.where(has_maximum, levels_off.argmax(axis=0), at_fallback)

    significance = np.nan_to_num(values[number, np.arange(len(number))] / sigma[number])
    foretold = np.minimum(scales[number] * math.sqrt((2 + power) / (2 - power)), plane.max_size)
    scale = np.where(has_maximum, foretold, fallback)
    if parameters.best_scale:
        within = (scales[:, None] <= BEST_SCALES * scale) & after_first[:, None]
        by_scale = np.where(within, values / sigma[:, None], np.nan)
        significance = np.fmax(np.fmax.reduce(by_scale), significance)
    return scale, significance


async def compact_peaks(backend: Backend, plane: Plane) -> np.ndarray:
    """Return the rows (x, y) of the bright peaks in a band's single scale at its beam, for the check of alignment."""
    fine = 0.85 * plane.beam
    step = grid_step(fine, SAMPLES_PER_SCALE)
    lattice = Lattice.of_points(plane.grid_shape, step)
    parts = Decomposition(backend, plane, 2 * plane.beam, mirror=False)
    image, valid = parts.between(fine, 1.4 * fine, lattice), parts.valid(lattice)
    del parts
    counts = await backend.histogram(image, valid)
    threshold = 2 * Distribution(counts).iterate(3.0).threshold
    share = Share(threshold, smallest=2, gain=1 / threshold, weight=1)
    index, value, _ = await backend.combine([image], [valid], [share])
    combined = Combined(plane.beam, step, image.shape, index, value=1 + value.astype(float), floor=1.0, weighted=value)
    land = Landscape(combined, spacing=1.0)
    peaks, member = np.unique(land.top, return_inverse=True)
    above_half = np.maximum(land.value - land.value[peaks][member] / 2, 1e-9)
    total = np.bincount(member, above_half)
    return np.column_stack([step * np.bincount(member, above_half * axis) / total for axis in (land.x, land.y)])
