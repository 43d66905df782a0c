"""Images and samples that follow from sources' footprints (Sects. 2.6-2.7)."""

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.backends.protocol.images import SIGMA_FLOOR
from gpusources.method import ellipses
from gpusources.method.data import Plane, Sources
from gpusources.sky.constants import GAUSSIAN_AREA

FOOTPRINT_FACTOR = 2.3  # full axis of a footprint, in FWHM


def is_covered(backend: Backend, planes: list[Plane], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return, by position and plane, whether the plane has data within a quarter of a beam."""
    discs = (max(plane.beam / 2, 1.5 * plane.lattice.step) ** 2 * np.eye(2) for plane in planes)
    asked = [plane.ring_sums(backend, ellipses.table(x, y, disc)) for plane, disc in zip(planes, discs, strict=True)]
    return np.column_stack([sums.get()[:, 0] > 0 for sums in asked])


def paint_active(
    backend: Backend, plane: Plane, sources: Sources, band: int, values: np.ndarray | float = 1.0, grow: float = 0.0
) -> Array:
    """Return the sum of `values` over the footprints that count in a band, as an image.

    Each footprint is widened by `grow` pixels in quadrature.
    """
    rows = ellipses.table(sources.x, sources.y, sources.footprint[:, band] + grow**2 * np.eye(2), values)
    return backend.paint(plane.image.shape, rows[sources.active[:, band]])


async def annuli(
    backend: Backend,
    plane: Plane,
    usable: Array,
    x: np.ndarray,
    y: np.ndarray,
    footprint: np.ndarray,
    beams: float = 50,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard deviation in a ring round each footprint, and the ring's outer size matrix.

    A ring grows until it has `beams` beam areas of usable pixels, or holds the whole image.

    Parameters
    ----------
    usable : (rows, columns) mask
        The pixels of the plane that may count.
    x, y : (sources,) arrays
        The centres, in pixels.
    footprint : (sources, 2, 2) array
        The size matrices of the rings' inner rims, in square pixels.

    Returns
    -------
    sigma : (sources,) array
        In the plane's normalised unit.
    outer : (sources, 2, 2) array
        In square pixels.
    """
    wanted = beams * GAUSSIAN_AREA * plane.beam**2
    area = np.pi / 4 * ellipses.width(footprint) ** 2
    ring_area = np.full(len(x), 1.02 * wanted)
    whole = area * (2 * np.hypot(*plane.image.shape) / ellipses.axes(footprint)[1]) ** 2
    sums, todo = np.zeros((len(x), 4)), np.arange(len(x))
    outer = footprint.copy()
    while len(todo):
        outer[todo] = footprint[todo] * (1 + ring_area[todo] / area[todo])[:, None, None]
        rings = ellipses.table(x[todo], y[todo], outer[todo], shape=footprint[todo])
        sums[todo] = await backend.ring_sums(plane.image, usable, rings)
        todo = todo[(sums[todo, 0] < wanted) & (ring_area[todo] < whole[todo])]
        ring_area[todo] *= np.clip(wanted / np.maximum(sums[todo, 0], 1), 1.05, 2)
    count = np.where(sums[:, 0] > 1, sums[:, 0], np.nan)
    variance = sums[:, 2] / count - (sums[:, 1] / count) ** 2
    return np.sqrt(np.maximum(variance, SIGMA_FLOOR**2)), outer
