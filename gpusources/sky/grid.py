"""The working grid, and the local geometry of the sky on it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.io.fits import Header
from astropy.wcs import WCS

Window = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Grid:
    wcs: WCS
    shape: tuple[int, int]

    @cached_property
    def pixel(self) -> float:
        """Return the side of the central pixel, in arcsec."""
        return math.sqrt(abs(np.linalg.det(central_jacobian(self.wcs, self.shape, icrs=False))))

    @property
    def galactic(self) -> bool:
        """Return whether its axes are Galactic."""
        return self.wcs.wcs.lngtyp == "GLON"

    def nearest(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest positions that are on it."""
        return np.clip(x, 0, self.shape[1] - 1), np.clip(y, 0, self.shape[0] - 1)

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return which positions are on it, to within half a pixel of the outermost centres."""
        return np.hypot(*np.subtract(self.nearest(x, y), (x, y))) <= 0.5

    def part(self, window: Window) -> "Grid":
        """Return a window of the same pixel lattice. It may reach beyond the grid."""
        wcs = self.wcs.deepcopy()
        wcs.wcs.crpix -= (window[1].start, window[0].start)
        return Grid(wcs, (window[0].stop - window[0].start, window[1].stop - window[1].start))

    def rescaled(self, factor: float) -> "Grid":
        """Return the same sky in pixels `factor` times as wide."""
        wcs = self.wcs.deepcopy()
        wcs.wcs.pc = wcs.wcs.get_pc() * factor
        wcs.wcs.crpix = (wcs.wcs.crpix - 0.5) / factor + 0.5
        return Grid(wcs, (math.ceil(self.shape[0] / factor - 1e-6), math.ceil(self.shape[1] / factor - 1e-6)))

    def header(self) -> Header:
        """Return its WCS as a header, with CDELT as the pixel size, which old programs expect, and all the digits that
        fit.
        """
        header = self.wcs.to_header()
        del header["OBSGEO*"]  # one map's observatory is not the grid's
        matrix = self.wcs.pixel_scale_matrix
        scales = np.hypot(*matrix.T) * (-1 if np.linalg.det(matrix) < 0 else 1, 1)
        for i in (1, 2):
            header[f"CDELT{i}"] = scales[i - 1]
            for k in (1, 2):
                header.set(f"PC{i}_{k}", matrix[i - 1, k - 1] / scales[i - 1] + 0.0, before="CDELT1")
        return header


def jacobian(wcs: WCS, x: np.ndarray, y: np.ndarray, *, icrs: bool = True) -> np.ndarray:
    """Return the matrices from pixel offsets (x, y) to arcsec (east, north), in ICRS or in the map's own frame."""
    points = wcs.pixel_to_world(x[:, None] + [0, -0.5, 0.5, 0, 0], y[:, None] + [0, 0, 0, -0.5, 0.5])
    sphere = (points.icrs if icrs else points).represent_as("unitspherical")
    vectors = sphere.to_cartesian().xyz.value
    lon, lat = sphere.lon.rad[:, 0], sphere.lat.rad[:, 0]
    east = np.array([-np.sin(lon), np.cos(lon), 0 * lon])
    north = np.array([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
    steps = vectors[..., [2, 4]] - vectors[..., [1, 3]]
    return np.degrees(3600) * np.einsum("dkn,knp->ndp", np.array([east, north]), steps)


def relative_areas(wcs: WCS, shape: tuple[int, int]) -> np.ndarray:
    """Return the area of a pixel over that of the central one, on an even mesh from corner to corner. 1 off the sky."""
    x, y = np.meshgrid(*(np.linspace(0, n - 1, 17) for n in shape[::-1]))
    with np.errstate(invalid="ignore"):
        areas = abs(np.linalg.det(jacobian(wcs, x.ravel(), y.ravel(), icrs=False))).reshape(x.shape)
    return np.nan_to_num(areas / areas[8, 8], nan=1.0)


def central_jacobian(wcs: WCS, shape: tuple[int, int], *, icrs: bool = True) -> np.ndarray:
    """Return the `jacobian` at the centre of an image."""
    return jacobian(wcs, np.array([(shape[1] - 1) / 2]), np.array([(shape[0] - 1) / 2]), icrs=icrs)[0]
