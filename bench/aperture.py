"""Derives the aperture corrections: the flux of a source under a Gaussian beam over that under Herschel's own."""

import warnings
from unittest import mock

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from bench.common import DATA
from gpusources import extract
from gpusources.inputs.headers import NOMINAL_PACS_BEAMS, PARALLEL_BEAMS
from gpusources.method.default.aperture import CORRECTIONS
from gpusources.outputs.catalog import filled
from gpusources.sky.constants import FWHM_PER_SIGMA, JY_PER_ARCSEC2

PROBE = 10.0  # a factor so large that the fitted wings never use it up
SIZES = (0, 0.7, 1.4, 2.5)  # FWHM without the beam, in beams
CONTRASTS = (
    12,
    100,
)  # peak over the noise of a pixel: a faint source's wings are lost in it, and a bright one's fitted


def real_beam_map(band: int, size: float, contrast: float, seed: int = 0, real: bool = True) -> fits.PrimaryHDU:
    """Nine sources of 1 Jy, as an archive would deliver them."""
    psf = np.nan_to_num(np.squeeze(fits.getdata(next((DATA / "psf").glob(f"*{band}*"))))).astype(float)
    beam = NOMINAL_PACS_BEAMS.get(band, PARALLEL_BEAMS[band])
    if not real:
        psf = ndimage.gaussian_filter(np.pad([[1.0]], (128, 127)), beam / FWHM_PER_SIGMA)
    pixel = max(round(beam / 4), 1)
    stamp = ndimage.gaussian_filter(np.pad(psf / psf.sum(), 100), size * beam / FWHM_PER_SIGMA)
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


def measure(band: int, size: float, contrast: float, real: bool = True) -> tuple[float, float]:
    """The median FWHM in beams, and flux in Jy."""
    with warnings.catch_warnings(action="ignore"):  # of resolved sources that all have one size
        catalog = extract(real_beam_map(band, size, contrast, real=real), aperture_correction=real).catalog[:9]
    width = np.sqrt(filled(catalog, f"fwhm_major_{band}") * filled(catalog, f"fwhm_minor_{band}"))
    return float(np.median(width)) / catalog.meta["bands"][0]["beam"][0], float(
        np.median(filled(catalog, f"flux_{band}"))
    )


if __name__ == "__main__":
    for band in PARALLEL_BEAMS:
        with mock.patch.dict(CORRECTIONS, {band: ((1, 2), (PROBE, PROBE))}):
            width, flux = np.mean(
                [[measure(band, size, contrast) for contrast in CONTRASTS] for size in SIZES], axis=1
            ).T
        ideal = np.mean(
            [[measure(band, size, contrast, real=False)[1] for contrast in CONTRASTS] for size in SIZES], axis=1
        )
        points = [round(measure(band, 0, contrast)[1], 2) for contrast in CONTRASTS]
        table = tuple(width.round(2).tolist()), tuple(np.maximum(PROBE * ideal / flux, 1).round(2).tolist())
        print(f"{band}: {table},  # points of 1 Jy, with the present table: {points}", flush=True)
