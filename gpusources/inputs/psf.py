"""A point-spread function from an image, as the ellipse and the profile of a beam."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gpusources.errors import InputError
from gpusources.inputs.celestial import celestial_wcs
from gpusources.inputs.files import Raster
from gpusources.inputs.headers import Beam
from gpusources.method import ellipses
from gpusources.sky.beams import Profile, fit_profile

#: Cards that give the side of a pixel, with their units in arcsec.
PIXEL_CARDS = {"PIXSCALE": 1, "PIXELSCL": 1, "PXSCAL2": 1, "SECPIX": 1, "CD2_2": 3600, "CDELT2": 3600, "CDELT1": 3600}
ROUND = 1.03  # a beam whose axes differ by less than this ratio counts as round
RINGS_PER_FWHM = 100
#: Gaussians with one centre have no lobes. A real beam's are taken to be as high as Herschel's.
LOBES = 0.05


def _to_sky(raster: Raster, like_the_map: np.ndarray) -> np.ndarray:
    """Return the matrix from an image's pixels to arcsec east and north. With no sky axes, it lies as the map does."""
    header = raster.header
    if raster.wcs is not None or str(header.get("CTYPE1", "")).startswith(("RA--", "GLON")):
        return 3600 * celestial_wcs(raster).pixel_scale_matrix
    for card, arcsec in PIXEL_CARDS.items():
        if isinstance(value := header.get(card), int | float) and value:
            is_in_arcsec = str(header.get("CUNIT1", "")).strip().lower() == "arcsec"
            side = abs(value) * (1 if is_in_arcsec else arcsec)
            return side * like_the_map / math.sqrt(abs(np.linalg.det(like_the_map)))
    raise InputError(f"{raster.label}: does not state its pixel. Put its side in arcsec into the card PIXSCALE.")


def _core(image: np.ndarray, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre (x, y) and the size matrix, in pixels, of the Gaussian that fits the top of an image."""
    row, column = np.unravel_index(image.argmax(), image.shape)
    labels, _ = ndimage.label(image > 0.3 * image.max())
    top = labels == labels[row, column]
    is_at_an_edge = top[[0, -1]].any() or top[:, [0, -1]].any()
    top[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2] = True
    rows, columns = np.nonzero(top & (image > 0))
    x, y, heights = columns - column, rows - row, image[rows, columns] / image.max()
    powers = np.column_stack([np.ones(len(x)), x, y, x * x, 2 * x * y, y * y])
    terms = np.linalg.lstsq(powers * heights[:, None], -np.log2(heights) * heights)[0]
    curvature = ellipses.symmetric(*terms[3:])
    if is_at_an_edge or len(x) < 6 or np.linalg.eigvalsh(curvature)[0] <= 0:
        raise InputError(
            f"{label}: has no whole peak of several pixels, so it is no point-spread function. Give an image of one"
            " point, with its wings, on pixels of at most half its FWHM."
        )
    return [column, row] - np.linalg.solve(2 * curvature, terms[1:3]), 4 * np.linalg.inv(curvature)


def read_psf(raster: Raster, map_matrix: np.ndarray) -> tuple[Beam, Profile]:
    """Return the ellipse of a point-spread function, and its profile as a map shows it.

    `map_matrix` takes the map's pixels to arcsec east and north. All of a point's light must be in the image, on a
    background of 0. Its scale does not matter.
    """
    to_sky = _to_sky(raster, map_matrix)
    image = np.nan_to_num(raster.read((slice(None), slice(None))).astype(float), posinf=0, neginf=0)
    if not image.sum() > 0:
        raise InputError(f"{raster.label}: has no light. Give a point-spread function on a background of 0.")
    centre, size = _core(image, raster.label)
    major, minor, from_east = map(float, ellipses.axes(to_sky @ size @ to_sky.T))
    fwhm, pixel = math.sqrt(major * minor), math.sqrt(abs(np.linalg.det(to_sky)))
    major, minor, angle = (major, minor, 90 - math.degrees(from_east)) if major > ROUND * minor else (fwhm, fwhm, 0.0)

    offsets = np.indices(image.shape)[::-1].reshape(2, -1) - centre[:, None]
    rings = np.rint(np.hypot(*to_sky @ offsets) / fwhm * RINGS_PER_FWHM).astype(int)
    shares = np.bincount(rings, image.ravel()) / image.sum()
    profile = fit_profile(np.arange(len(shares)) * fwhm / RINGS_PER_FWHM, shares, major, minor)
    # A coarse image has no pixel at the very peak.
    nearest = offsets[:, image.argmax()]
    peak = image.max() * 2 ** float(ellipses.distance_squared(size, *nearest))
    profile = replace(profile, area=float(image.sum() * pixel**2 / peak), origin="psf", lobes=LOBES)
    map_pixel = math.sqrt(abs(np.linalg.det(map_matrix)))
    return (float(f"{major:.4g}"), float(f"{minor:.4g}"), round(angle, 1) % 180), profile.in_pixels(map_pixel, pixel)
