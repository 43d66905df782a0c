"""Plain sums in the footprints, to set beside the fitted fluxes and beside other people's catalogs.

The fits only say what light is a neighbour's. The background is the mean of a ring round the footprint, and nothing is
added for the light that lies outside it.
"""

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, Sources
from gpusources.method.default import profiles

RING = 1.25  # the outer axes of the ring, over those of the footprint
#: In major axes of the footprint: the source's own place, and the empty ones whose sums give the error.
PLACES = np.r_[0, RING * np.exp(2j * np.pi * np.arange(8) / 8)]
LEAST_COVER = 0.5  # of a footprint or a ring that must have data


async def aperture_fluxes(backend: Backend, plane: Plane, sources: Sources, band: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's sum in its footprint in one band, and the rms of such sums in the places round it.

    Both have the shape (sources,), and are in the band's unit times pixels. They are NaN where data are lacking.
    """
    fluxes, footprint = sources.parts[:, band] / plane.unit, sources.footprint[:, band]
    residual = profiles.residual(backend, plane, sources, fluxes)
    centres = (sources.x + 1j * sources.y)[:, None] + ellipses.axes(footprint)[0][:, None] * PLACES
    inner, outer = footprint[:, None], RING**2 * footprint[:, None]
    discs = ellipses.table(centres.real, centres.imag, inner)
    rings = ellipses.table(centres.real, centres.imag, outer, shape=inner)
    table = plane.lattice.ellipses(np.array([discs, rings]))
    count, total, _, lost = (await backend.ring_sums(residual, plane.valid, table.reshape(-1, 10))).T
    means = (total / np.where(count > LEAST_COVER * (count + lost), count, np.nan)).reshape(table.shape[:-1])
    left = (means[0] - means[1]) * np.pi / 4 * ellipses.width(inner) ** 2

    # The source's own model was taken out with the others, so its sums are put back.
    inside, within_ring = (profiles.flux_within(plane, sources, fluxes, size[:, 0]) for size in (inner, outer))
    own = inside - (within_ring - inside) / (RING**2 - 1)
    empty = np.isfinite(left[:, 1:])
    rms = np.sqrt(np.nansum(left[:, 1:] ** 2, axis=1) / np.where(empty.any(axis=1), empty.sum(axis=1), np.nan))
    return plane.unit * (left[:, 0] + own), plane.unit * rms
