"""The measurement iterations and their three phases of removal (Sect. 2.6, Eqs. 16 and 20)."""

from functools import partial

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import Detections, Observer, Plane, Shapes, Sources
from gpusources.method.flags import Doubt, Flag, set_flags
from gpusources.method.footprints import annuli, is_covered, paint_active
from gpusources.method.neighbours import neighbours
from gpusources.method.paper.deblending import Deblended, deblend
from gpusources.method.paper.parameters import PaperParameters
from gpusources.method.quality import goodness, strength
from gpusources.method.vetting import SEEN
from gpusources.sky.constants import GAUSSIAN_AREA

MOST_COUNTED = 1.64  # so one strong band confirms a source among two, and two do among five
#: Two sources are at one place within the larger of so many pixels and so many beams (Sect. 2.6).
SAME_PLACE_PIXELS, SAME_PLACE_BEAMS = 1.5, 1 / 3
SAME_SIZE = 2.0  # their scales are alike within this ratio, and then the weaker is a double of the other
SHAPE_ROUNDS = 4  # of the deblending shapes, within footprints that stay as they are


def measure(
    backend: Backend,
    planes: list[Plane],
    found: Detections,
    detect: np.ndarray,
    parameters: PaperParameters,
    observer: Observer,
    given: Shapes | None = None,
) -> Sources:
    """Return the sources measured in every plane, without the spurious ones.

    Parameters
    ----------
    planes : list of Plane
        The observed bands, on the working grid.
    found : Detections
        The positions, scales and significances, of shape (sources,) or (sources, bands).
    detect : (bands,) bool array
        Whether each band is a detection band.
    given : Shapes, optional
        The user's positions. They all stay, with their models if they have any.

    Returns
    -------
    Sources
        Lengths are in pixels, peaks in each band's unit, and fluxes in that unit times pixels.
    """
    sources = Sources.unmeasured(found)
    sources.footprint *= parameters.footprint**2
    sources.active = is_covered(backend, planes, found.x, found.y)
    sources.significance[~sources.active] = np.nan
    if parameters.common_footprints:
        sources = _in_common_footprints(backend, planes, sources, detect, parameters, observer, given)
    else:
        sources = _in_phases(backend, planes, sources, detect, parameters, observer, keep_all=given is not None)
    if parameters.doubt_negative:  # where a band plainly shows a source, its background must have failed
        sources.flux[(sources.flux < 0) & (sources.significance >= SEEN)] = np.nan
    sources.aperture, sources.aperture_err = sources.flux.copy(), sources.flux_err.copy()  # these fluxes are such sums
    observer.advance(1 / 4)
    sources.goodness = goodness(sources, detect, parameters.depth)
    sources.doubt[~is_confirmed(sources.significance[:, detect], parameters)] = Doubt.UNCONFIRMED
    sources.doubt[~parameters.depth.is_reliable(sources.significance, detect)] = Doubt.FAINT
    sources.doubt[np.isnan(sources.significance[:, detect]).all(axis=1)] = Doubt.UNCOVERED
    set_flags(backend, planes, sources, parameters.depth.detected(detect))
    return sources


def _in_common_footprints(
    backend: Backend,
    planes: list[Plane],
    sources: Sources,
    detect: np.ndarray,
    parameters: PaperParameters,
    observer: Observer,
    given: Shapes | None,
) -> Sources:
    """Return the sources, measured in footprints of one size under each band's beam. A given size is kept."""
    beams = np.array([plane.beam for plane in planes])
    sources.scale = np.hypot(_own_scale(sources, beams, detect, parameters)[:, None], beams)
    sources.size = sources.scale[..., None, None] ** 2 * np.eye(2)
    sources.footprint = parameters.footprint**2 * sources.size
    known = np.zeros(len(sources), bool)
    if given is not None:  # the default preset's models have a profile, and are no footprints
        known = np.isfinite(given.model[:, 0, 0]) & np.isnan(given.profile[:, 0])
    if not known.all():
        sources = _in_phases(backend, planes, sources, detect, parameters, observer, keep_all=given is not None)
        sources.model = _common_model(planes, sources, detect, parameters)
    if given is not None:
        sources.model[known] = given.model[known]
    backend.in_turns(partial(_at_models, backend, planes, sources, parameters), _by_work(planes), planes[0].image.size)
    return sources


def _by_work(planes: list[Plane]) -> list[int]:
    """Return the bands with the widest beams first. They take longest, so threads that share them end together."""
    return sorted(range(len(planes)), key=lambda band: -planes[band].beam)


def _own_scale(sources: Sources, beams: np.ndarray, detect: np.ndarray, parameters: PaperParameters) -> np.ndarray:
    """Return each source's footprinting scale without the beam, as a mean over the detection bands.

    Coarse bands take in more of a filament, so the fine ones count most.
    """
    seen = np.clip(np.nan_to_num(sources.significance) / parameters.reliable, 1e-3, 1) * detect
    weights = seen**4 / beams**4
    return np.sqrt(np.average(np.maximum(sources.scale**2 - beams**2, 0), axis=1, weights=weights))


def _in_phases(
    backend: Backend,
    planes: list[Plane],
    sources: Sources,
    detect: np.ndarray,
    parameters: PaperParameters,
    observer: Observer,
    keep_all: bool,
) -> Sources:
    """Return the sources that outlast the three phases of removal, with the footprints that the iterations gave."""
    used = np.zeros(len(planes), int)
    for phase in (1, 2, 3):
        if not keep_all:
            sources = sources[_survivors(sources, phase, detect, parameters, min(plane.beam for plane in planes))]
        if phase > 1:
            sources.active &= sources.significance >= parameters.depth.detected(detect)
            sources.active &= sources.peak >= sources.peak_err
        most = parameters.iterations * phase // 3 - used
        converge = partial(_converge, backend, planes, sources, most, parameters)
        bands = _by_work(planes)
        for band, changes in sorted(zip(bands, backend.in_turns(converge, bands, planes[0].image.size), strict=True)):
            for change in changes:
                used[band] += 1
                observer.note("convergence", band=planes[band].name, iteration=int(used[band]), change=change)
        observer.advance(1 / 4)
    return sources if keep_all else sources[goodness(sources, detect, parameters.depth) >= parameters.least_goodness]


def _common_model(planes: list[Plane], sources: Sources, detect: np.ndarray, parameters: PaperParameters) -> np.ndarray:
    """Return the size matrix that the footprint in a source's most significant band has without that beam."""
    best = np.where(detect, np.nan_to_num(sources.significance), -np.inf).argmax(axis=1)
    size = sources.footprint[np.arange(len(sources)), best] / parameters.footprint**2
    # Eq. 20 takes the scale for the major axis, but that of an elongated source is nearer to its mean.
    size *= np.sqrt(np.divide(*ellipses.axes(size)[:2]))[:, None, None]
    large, small, angle = ellipses.eigen(size - np.array([plane.beam_size for plane in planes])[best])
    return ellipses.from_eigen(np.maximum(large, 0), np.maximum(small, 0), angle)


async def _at_models(
    backend: Backend, planes: list[Plane], sources: Sources, parameters: PaperParameters, band: int
) -> None:
    """Measure one band in footprints that follow from the models alone, so that a catalog's give it again.

    Those with a peak below its error are measured once, and then leave their pixels to the others.
    """
    plane = planes[band]
    sources.size[:, band] = sources.model + plane.beam_size
    sources.footprint[:, band] = parameters.footprint**2 * sources.size[:, band]
    sources.active[:, band] = np.isfinite(sources.significance[:, band])
    for rounds in (1, SHAPE_ROUNDS):
        rows = np.flatnonzero(sources.active[:, band])
        covered = paint_active(backend, plane, sources, band) > 0
        subtracted = plane.image - backend.background(plane.image, plane.valid, covered)
        where = sources.x[rows], sources.y[rows]
        for _ in range(rounds):
            result = await deblend(
                backend, subtracted, plane.valid, *where, sources.size[rows, band], sources.footprint[rows, band]
            )
            sources.size[rows, band] = result.size
        sources.flags[rows, band] |= Flag.UNCONVERGED * ~result.converged
        await _record(backend, plane, sources, band, result, covered, parameters)
        sources.active[:, band] &= (sources.peak[:, band] >= sources.peak_err[:, band]) | (rounds > 1)


def is_confirmed(significance: np.ndarray, parameters: PaperParameters) -> np.ndarray:
    """Return whether each source's significances have an rms of `confirmation` over the bands that cover it.

    Every band gives a fluctuation another chance, so with many bands one of them is not enough.
    """
    least, bands = parameters.confirmation, np.isfinite(significance).sum(axis=1)
    counted = np.clip(significance, 0, MOST_COUNTED * least)
    return (np.nansum(counted**2, axis=1) >= least**2 * bands) | (bands == 1)


def next_footprint(size: np.ndarray, scale: np.ndarray, beam: float, factor: float) -> np.ndarray:
    """Return the size matrices of the next footprints (Eq. 20), with no axis below that of a point."""
    major, minor, angle = ellipses.axes(size)
    return factor**2 * ellipses.from_eigen(scale**2, np.maximum(scale * minor / major, beam) ** 2, angle)


def _survivors(
    sources: Sources, phase: int, detect: np.ndarray, parameters: PaperParameters, beam: float
) -> np.ndarray:
    """Return whether each source enters a phase: by its significance, from 2 on by its goodness, in 3 as no double."""
    kept = parameters.depth.is_kept(sources.significance, detect)
    if phase >= 2:
        kept &= goodness(sources, detect, parameters.depth) >= parameters.least_goodness
    if phase == 3:
        same_place = np.full(len(sources), max(SAME_PLACE_PIXELS, SAME_PLACE_BEAMS * beam))
        source, other = neighbours(sources.x, sources.y, same_place)
        size, power = sources.scale[:, detect].min(axis=1), strength(sources, detect)
        weaker = (power[source] < power[other]) | ((power[source] == power[other]) & (source > other))
        alike = abs(np.log2(size[source] / size[other])) <= np.log2(SAME_SIZE)
        # Fractions cannot part two at one place, so one of another size goes too if it is far less significant.
        best = np.nan_to_num(sources.significance[:, detect]).max(axis=1)
        outshone = (parameters.outshone * best[source] < best[other]) & (parameters.outshone > 0)
        kept[source[kept[other] & weaker & (alike | outshone)]] = False
    return kept


async def _converge(
    backend: Backend, planes: list[Plane], sources: Sources, most: np.ndarray, parameters: PaperParameters, band: int
) -> list[float]:
    """Iterate one band, at `most` so often, until the area of its footprints is steady. Then find the errors.

    Returns the changes of that area.
    """
    plane, rows, changes = planes[band], np.flatnonzero(sources.active[:, band]), []
    if not len(rows):
        return []
    x, y = sources.x[rows], sources.y[rows]
    covered = paint_active(backend, plane, sources, band) > 0
    area = backend.count(covered)
    for _ in range(most[band]):
        footprint = sources.footprint[rows, band]
        subtracted = plane.image - backend.background(plane.image, plane.valid, covered)
        result = await deblend(backend, subtracted, plane.valid, x, y, sources.size[rows, band], footprint)
        sources.size[rows, band] = result.size
        sources.footprint[rows, band] = next_footprint(
            result.size, sources.scale[rows, band], plane.beam, parameters.footprint
        )
        covered = paint_active(backend, plane, sources, band) > 0
        del subtracted
        previous, area = area.get(), backend.count(covered)
        changes.append(change := abs(await area - previous) / max(previous, 1))
        if change < parameters.area_tolerance:
            break
    width = ellipses.width(sources.footprint[rows, band])
    restless = (change >= parameters.area_tolerance) & (abs(width / ellipses.width(footprint) - 1) > 0.01)
    sources.flags[rows, band] = np.where(restless | ~result.converged, Flag.UNCONVERGED, 0)
    await _record(backend, plane, sources, band, result, covered, parameters)
    return changes


async def _record(
    backend: Backend,
    plane: Plane,
    sources: Sources,
    band: int,
    result: Deblended,
    covered: Array,
    parameters: PaperParameters,
) -> None:
    """Enter the peaks and fluxes of the active sources, and their errors by Eq. 16."""
    rows = np.flatnonzero(sources.active[:, band])
    footprint = sources.footprint[rows, band]
    free = plane.valid & ~covered
    sigma, _ = await annuli(backend, plane, free, sources.x[rows], sources.y[rows], footprint, parameters.annulus)
    sources.peak[rows, band], sources.flux[rows, band] = result.peak * plane.unit, result.flux * plane.unit
    sources.peak_err[rows, band] = sigma * plane.unit
    beam_area = GAUSSIAN_AREA * plane.beam**2
    error = sigma * beam_area * ellipses.width(footprint) / (parameters.footprint * plane.beam)
    if parameters.doubt_negative:  # no source is negative, so a negative sum is itself a measure of the error
        error = np.maximum(error, -result.flux)
    sources.flux_err[rows, band] = error * plane.unit
