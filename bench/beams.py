"""Fits the Gaussians of each camera's beam to its point-spread function, for `inputs/beams.py`."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from bench.common import DATA
from gpusources.inputs.files import open_raster
from gpusources.inputs.headers import NOMINAL_PACS_BEAMS, PARALLEL_BEAMS, SPIRE_AREAS
from gpusources.inputs.psf import read_psf
from gpusources.sky.constants import JY_PER_ARCSEC2

FILES = {
    250: "whole-spire-250.fits.gz",
    350: "psf_0350.fits",
    500: "psf_0500.fits",
    "PACS": "whole-pacs-100.fits.gz",
    "MIPS": "whole-mips-24.fits.gz",
}


def parts_of(name: int | str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the shares and the FWHM of a beam's Gaussians. SPIRE's shares count the light beyond its files."""
    _, profile = read_psf(open_raster(DATA / "psf" / FILES[name], ""), map_matrix=1e-3 * np.eye(2))
    in_the_file = profile.area / SPIRE_AREAS[name] if name in SPIRE_AREAS else 1.0
    shares = tuple(round(share * in_the_file, 4) for share in profile.shares)
    return shares, tuple(float(f"{width:.4g}") for width in profile.widths)


def point_spread(band: int) -> np.ndarray:
    """Of unit sum, in pixels of 1 arcsec."""
    psf = np.nan_to_num(np.squeeze(fits.getdata(DATA / f"psf/psf_{band:04d}.fits"))).astype(float)
    return psf / psf.sum()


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
    for name in FILES:
        print(f"{name}: {parts_of(name)},")
