"""sep, photutils and astrodendro. Each extracts the bands one by one, and the lists are merged by position."""

import warnings
from collections.abc import Callable
from itertools import product

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage
from scipy.spatial import KDTree

from gpusources.sky.constants import FWHM_PER_SIGMA, JY_PER_ARCSEC2

Found = np.ndarray  # rows of x, y and the sum of pixels


def with_sep(image: np.ndarray, beam: float, threshold: float, mesh: float) -> Found:
    import sep

    sep.set_extract_pixstack(image.size)
    mask, box = np.isnan(image), round(mesh * beam)
    background = sep.Background(np.nan_to_num(image), mask=mask, bw=box, bh=box)
    found = sep.extract(
        np.nan_to_num(image) - background,
        threshold,
        err=background.rms(),
        mask=mask,
        minarea=max(round(beam**2 / 2), 5),
        deblend_cont=1e-4,
    )
    return np.c_[found["x"], found["y"], found["flux"]]


def with_photutils(image: np.ndarray, beam: float, threshold: float, mesh: float) -> Found:
    from photutils.background import Background2D
    from photutils.segmentation import SourceCatalog, SourceFinder

    mask = np.isnan(image)
    background = Background2D(image, round(mesh * beam), mask=mask, exclude_percentile=50)
    data = np.nan_to_num(image - background.background)
    smooth = ndimage.gaussian_filter(data, 0.5 * beam / FWHM_PER_SIGMA)
    segments = SourceFinder(max(round(beam**2 / 2), 5), contrast=1e-4, progress_bar=False)(
        smooth, threshold * background.background_rms, mask=mask
    )
    if segments is None:
        return np.empty((0, 3))
    found = SourceCatalog(data, segments, convolved_data=smooth)
    return np.c_[np.atleast_2d(found.centroid), np.atleast_1d(found.segment_flux)]


def with_astrodendro(image: np.ndarray, beam: float, threshold: float, scale: float) -> Found:
    """The leaves of a band-passed image, which has no fluxes."""
    from astrodendro import Dendrogram

    valid = np.isfinite(image)
    smooth = [
        ndimage.gaussian_filter(np.array([np.nan_to_num(image), valid]), w * beam / FWHM_PER_SIGMA, axes=(1, 2))
        for w in (0.6, scale)
    ]
    passed = np.where(valid, smooth[0][0] / smooth[0][1] - smooth[1][0] / smooth[1][1], 0)
    sigma = mad_std(passed[valid])
    tree = Dendrogram.compute(
        passed, min_value=threshold * sigma, min_delta=2 * sigma, min_npix=max(round(beam**2 / 3), 4)
    )
    return np.reshape([(*leaf.get_peak()[0][::-1], np.nan) for leaf in tree.leaves], (-1, 3))


#: Each peer, and the settings that are tried: a threshold in sigma, and a mesh or scale in beams.
PEERS: dict[str, tuple[Callable[..., Found], list[tuple[float, float]]]] = {
    "sep": (with_sep, list(product((3, 5, 7, 10, 14), (3, 6, 10)))),
    "photutils": (with_photutils, list(product((3, 4, 5.5), (3, 5)))),
    "astrodendro": (with_astrodendro, list(product((4, 5, 6.5, 8), (0.9, 1.2, 2)))),
}


def run_peer(name: str, setting: tuple[float, float], maps: list[fits.PrimaryHDU]) -> Table:
    """`maps` are in order of beam, on one grid, in MJy/sr."""
    wcs = WCS(maps[0].header)
    pixel = wcs.proj_plane_pixel_scales()[0].to_value("arcsec")
    rows = np.empty((0, 2 + len(maps)))
    for band, hdu in enumerate(maps):
        beam = hdu.header["BMAJ"] * 3600 / pixel
        with warnings.catch_warnings(action="ignore"):
            found = PEERS[name][0](hdu.data.astype(np.float32), beam, *setting)
        found = found[np.isfinite(found[:, 0])]
        distance, nearest = KDTree(rows[:, :2]).query(found[:, :2])
        old, new = distance < 0.7 * beam, np.full((len(found), rows.shape[1]), np.nan)
        new[:, :2], new[:, 2 + band] = found[:, :2], found[:, 2] * pixel**2 * JY_PER_ARCSEC2
        rows[nearest[old], 2 + band] = new[old, 2 + band]
        rows = np.r_[rows, new[~old]]
    catalog = Table(rows, names=["x", "y", *(f"flux_{round(hdu.header['WAVELNTH'])}" for hdu in maps)])
    catalog["ra"], catalog["dec"] = wcs.pixel_to_world_values(rows[:, 0], rows[:, 1])
    catalog["reliable"] = np.ones(len(rows), bool)
    return catalog
