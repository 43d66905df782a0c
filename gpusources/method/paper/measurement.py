"""The measurement iterations and their three phases of removal (Sect. 2.6, Eqs. 16 and 20)."""

from functools import partial

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Detections, Observer, Plane, Sources
from gpusources.method.flags import Doubt, Flag, set_flags
from gpusources.method.footprints import annuli, is_covered, paint_active
from gpusources.method.paper.deblending import deblend
from gpusources.method.paper.parameters import PaperParameters
from gpusources.method.quality import goodness, strength
from gpusources.sky.constants import GAUSSIAN_AREA

MOST_COUNTED = 1.64  # so one strong band confirms a source among two, and two do among five


def measure(
    backend: Backend,
    planes: list[Plane],
    found: Detections,
    detect: np.ndarray,
    parameters: PaperParameters,
    observer: Observer,
    keep_all: bool = False,
) -> Sources:
    """Measure in every plane, and remove the spurious sources unless `keep_all`."""
    sources = Sources.unmeasured(found)
    sources.footprint *= parameters.footprint**2
    for band, plane in enumerate(planes):
        sources.active[:, band] = is_covered(backend, plane, found.x, found.y)
    sources.significance[~sources.active] = np.nan
    used = np.zeros(len(planes), int)
    for phase in (1, 2, 3):
        if not keep_all:
            sources = sources[_survivors(sources, phase, detect, parameters, min(plane.beam for plane in planes))]
        if phase > 1:
            sources.active &= (sources.significance >= parameters.depth.detected(detect)) & (
                sources.peak >= sources.peak_err
            )
        most = parameters.iterations * phase // 3 - used
        converge = partial(_converge, backend, planes, sources, most, parameters)
        for band, changes in enumerate(backend.each(converge, range(len(planes)), planes[0].image.size)):
            for change in changes:
                used[band] += 1
                observer.note("convergence", band=planes[band].name, iteration=int(used[band]), change=change)
        observer.advance(1 / 3)
    if not keep_all:
        sources = sources[goodness(sources, detect, parameters.depth) >= parameters.least_goodness]
    sources.goodness, sources.body = goodness(sources, detect, parameters.depth), sources.size
    sources.doubt[~is_confirmed(sources.significance[:, detect], parameters)] = Doubt.UNCONFIRMED
    sources.doubt[~parameters.depth.is_reliable(sources.significance, detect)] = Doubt.FAINT
    sources.doubt[np.isnan(sources.significance[:, detect]).all(axis=1)] = Doubt.UNCOVERED
    set_flags(backend, planes, sources, parameters.depth.detected(detect))
    return sources


def is_confirmed(significance: np.ndarray, parameters: PaperParameters) -> np.ndarray:
    """Every band gives a fluctuation another chance, so with many bands one of them is not enough."""
    least, bands = parameters.confirmation, np.isfinite(significance).sum(axis=1)
    return (np.nansum(np.clip(significance, 0, MOST_COUNTED * least) ** 2, axis=1) >= least**2 * bands) | (bands == 1)


def next_footprint(size: np.ndarray, scale: np.ndarray, beam: float, factor: float) -> np.ndarray:
    """Eq. 20, with neither axis below that of an unresolved source."""
    major, minor, angle = ellipses.axes(size)
    return factor**2 * ellipses.from_eigen(scale**2, np.maximum(scale * minor / major, beam) ** 2, angle)


def _survivors(
    sources: Sources, phase: int, detect: np.ndarray, parameters: PaperParameters, beam: float
) -> np.ndarray:
    kept = parameters.depth.is_kept(sources.significance, detect)
    if phase >= 2:
        kept &= goodness(sources, detect, parameters.depth) >= parameters.least_goodness
    if phase == 3:
        i, k = ellipses.neighbours(sources.x, sources.y, np.full(len(sources), max(1.5, beam / 3)))
        size, power = sources.scale[:, detect].min(axis=1), strength(sources, detect)
        weaker = (power[i] < power[k]) | ((power[i] == power[k]) & (i > k))
        # Fractions cannot part two at one place, so one of another size goes too if it is far less significant.
        best = np.nan_to_num(sources.significance[:, detect]).max(axis=1)
        kept[i[kept[k] & weaker & ((abs(np.log2(size[i] / size[k])) <= 1) | (4 * best[i] < best[k]))]] = False
    return kept


def _converge(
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
    area = int(covered.sum())
    for _ in range(most[band]):
        footprint = sources.footprint[rows, band]
        subtracted = plane.image - backend.background(plane.image, plane.valid, covered)
        result = deblend(backend, subtracted, plane.valid, x, y, sources.size[rows, band], footprint)
        sources.size[rows, band] = result.size
        sources.footprint[rows, band] = next_footprint(
            result.size, sources.scale[rows, band], plane.beam, parameters.footprint
        )
        covered = paint_active(backend, plane, sources, band) > 0
        previous, area = area, int(covered.sum())  # one sync per iteration
        changes.append(change := abs(area - previous) / max(previous, 1))
        if change < parameters.area_tolerance:
            break
    width = ellipses.width(sources.footprint[rows, band])
    restless = (change >= parameters.area_tolerance) & (abs(width / ellipses.width(footprint) - 1) > 0.01)
    sources.flags[rows, band] = np.where(restless | ~result.converged, Flag.UNCONVERGED, 0)
    sigma, _ = annuli(backend, plane, plane.valid & ~covered, x, y, sources.footprint[rows, band], parameters.annulus)
    sources.peak[rows, band], sources.flux[rows, band] = result.peak * plane.unit, result.flux * plane.unit
    sources.peak_err[rows, band] = sigma * plane.unit
    beam_area = GAUSSIAN_AREA * plane.beam**2
    sources.flux_err[rows, band] = (
        sigma * plane.unit * beam_area * width / (parameters.footprint * plane.beam)
    )  # Eq. 16
    return changes
