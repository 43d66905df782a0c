"""Shapes and fluxes, as the peaks, sizes and flags that both presets report."""

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method.data import Detections, Plane, Shapes, Sources
from gpusources.method.default import profiles
from gpusources.method.default.apertures import aperture_fluxes
from gpusources.method.default.fluxes import Fluxes
from gpusources.method.flags import Doubt, Flag, set_flags
from gpusources.method.footprints import FOOTPRINT_FACTOR, is_covered
from gpusources.method.quality import FINAL


def as_sources(
    backend: Backend,
    planes: list[Plane],
    detect: np.ndarray,
    shapes: Shapes,
    fluxes: Fluxes,
    width: np.ndarray,
    flags: np.ndarray,
) -> Sources:
    """Return the sources with their peaks, fluxes, sizes, footprints and flags in every band.

    Parameters
    ----------
    detect : (bands,) bool array
        Whether each of the `planes` is a detection band.
    fluxes : Fluxes
        Those of the `shapes`, in the planes' normalised units. What is returned is in the bands' own units.
    width : (sources,) array
        The width of the scale in which each source was found, in pixels.
    flags : (sources,) int array
        The flags that hold for all bands of a source.
    """
    scale = np.hypot(width[:, None], [plane.beam for plane in planes])
    detections = Detections(shapes.x, shapes.y, scale, fluxes.significance, np.ones(len(shapes)))
    sources = Sources.unmeasured(detections)
    sources.put(slice(None), shapes)
    has_flux = is_covered(backend, planes, shapes.x, shapes.y) & np.isfinite(fluxes.total)

    async def measure(band: int) -> None:
        plane, is_measured = planes[band], has_flux[:, band]
        parts, total = fluxes.parts[:, band], fluxes.total[:, band]
        unit = np.where(is_measured, plane.unit, np.nan)
        mixture = profiles.mixture(parts)
        per_flux = (mixture * profiles.peak_per_flux(plane, shapes)).sum(axis=1)
        size = profiles.half_maximum(plane, shapes, parts)
        sources.significance[np.isnan(unit), band] = np.nan
        sources.flux[:, band] = total * unit
        sources.flux_err[:, band] = fluxes.error[:, band] * unit
        sources.peak[:, band] = total * per_flux * unit
        sources.peak_err[:, band] = fluxes.peak_error[:, band] * per_flux * unit
        sources.shared[:, band] = np.where(np.isnan(unit), np.nan, fluxes.shared[:, band])
        sources.parts[:, band] = parts * np.nan_to_num(unit)[:, None]
        sources.wing_factor[:, band] = profiles.wing_factor(plane, shapes, parts)
        sources.size[:, band] = size
        extent = np.where(mixture[:, 0, None, None] > 0, shapes.model + plane.beam_size, size)
        sources.footprint[:, band] = FOOTPRINT_FACTOR**2 * extent
        summed, error = await aperture_fluxes(backend, plane, sources, band)
        sources.aperture[:, band], sources.aperture_err[:, band] = np.where(is_measured, [summed, error], np.nan)

    backend.in_turns(measure, range(len(planes)), max(plane.image.size for plane in planes))
    sources.active = sources.significance >= FINAL.detected(detect)
    sources.flags |= flags[:, None] | Flag.SIZE_ASSUMED * ~sources.active
    sources.flags |= Flag.ENVELOPE * (sources.parts[..., 1] > 0)
    sources.doubt[np.isnan(sources.significance[:, detect]).all(axis=1)] = Doubt.UNCOVERED
    set_flags(backend, planes, sources, FINAL.detected(detect))
    return sources
