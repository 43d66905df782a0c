"""Fits a core and a wing to each of Herschel's point-spread functions, for `inputs/beams.py`."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage
from scipy.optimize import least_squares

from bench.common import DATA, print_table
from gpusources.inputs.headers import NOMINAL_PACS_BEAMS, PARALLEL_BEAMS
from gpusources.sky.constants import FWHM_PER_SIGMA, GAUSSIAN_AREA, JY_PER_ARCSEC2

SIZES = (0.5, 1.5, 3.0)  # beams: the FWHM of the sources on which the two are compared


def point_spread(band: int) -> np.ndarray:
    """Of unit sum, in pixels of 1 arcsec."""
    psf = np.nan_to_num(np.squeeze(fits.getdata(DATA / f"psf/psf_{band:04d}.fits"))).astype(float)
    return psf / psf.sum()


def core_and_wing(band: int) -> np.ndarray:
    """Their FWHM, and the core's share of the flux."""
    psf, beam = point_spread(band), NOMINAL_PACS_BEAMS.get(band, PARALLEL_BEAMS[band])
    centre = np.unravel_index(ndimage.gaussian_filter(psf, beam / FWHM_PER_SIGMA).argmax(), psf.shape)
    squares = ((np.indices(psf.shape) - np.reshape(centre, (2, 1, 1))) ** 2).sum(axis=0)
    seen = {size * beam: ndimage.gaussian_filter(psf, size * beam / FWHM_PER_SIGMA) for size in SIZES}

    def gaussian(fwhm: float) -> np.ndarray:
        return np.exp2(-4 * squares / fwhm**2) / (GAUSSIAN_AREA * fwhm**2)

    def misfits(parts: np.ndarray) -> np.ndarray:
        core, wing, share = parts
        models = {s: share * gaussian(np.hypot(core, s)) + (1 - share) * gaussian(np.hypot(wing, s)) for s in seen}
        return np.ravel([(models[size] - seen[size]) * np.hypot(size, beam) for size in seen])

    return least_squares(misfits, [beam, 3 * beam, 0.75]).x


def real_beam_map(band: int, contrast: float, seed: int = 0) -> fits.PrimaryHDU:
    """Nine points of 1 Jy, as an archive would deliver them. `contrast` is their peak over the noise of a pixel."""
    pixel = max(round(NOMINAL_PACS_BEAMS.get(band, PARALLEL_BEAMS[band]) / 4), 1)
    stamp = np.pad(point_spread(band), 100)
    stamp = np.pad(stamp, (0, -len(stamp) % pixel))
    stamp = stamp.reshape(len(stamp) // pixel, pixel, -1, pixel).mean(axis=(1, 3)) / JY_PER_ARCSEC2
    image, gap = np.zeros((len(stamp) + 360,) * 2), 90
    for top in range(gap, 4 * gap, gap):
        for left in range(gap, 4 * gap, gap):
            image[top : top + len(stamp), left : left + len(stamp)] += stamp
    margin = max(len(stamp) // 2 - 10, 1)
    image = image[margin:-margin, margin:-margin]
    image += np.random.default_rng(seed).normal(0, stamp.max() / contrast, image.shape)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crval = ("RA---TAN", "DEC--TAN"), (-pixel / 3600, pixel / 3600), (10, 10)
    header = wcs.to_header()
    header.update(TELESCOP="Herschel", WAVELNTH=band, BUNIT="MJy/sr", SCANVELO=20)
    return fits.PrimaryHDU(image, header)


if __name__ == "__main__":
    rows = [(band, *(f"{value:.4g}" for value in core_and_wing(band))) for band in PARALLEL_BEAMS]
    print_table([("Band", "Core", "Wing", "Share of the core"), *rows])
