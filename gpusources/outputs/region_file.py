"""The FWHM ellipses as a region file for DS9 and CARTA."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gpusources.outputs.catalog import filled


def region_text(catalog: Table, galactic: bool) -> str:
    """Return a region file with each source's ellipse in its best detection band. Tentative sources are yellow."""
    bands = [band["name"] for band in sorted(catalog.meta["bands"], key=lambda band: not band["detect"])]
    detecting = sum(band["detect"] for band in catalog.meta["bands"])
    significance, major, minor, angle = (
        np.array([filled(catalog, f"{key}_{band}") for band in bands])
        for key in ("significance", "fwhm_major", "fwhm_minor", "pa")
    )
    significance[detecting:] -= 1e9
    best = np.argmax(np.where(np.isfinite(major + significance), significance, -np.inf), axis=0)
    centres = SkyCoord(filled(catalog, "ra"), filled(catalog, "dec"), unit="deg")
    if galactic:  # some readers take an angle in the map's frame, whatever the file's is
        angle -= centres.position_angle(SkyCoord(0, 90, unit="deg", frame="galactic")).deg
        centres = centres.galactic
    # The regions package would take longer over these lines than the fits take. Angles count from west, through north.
    sizes = (v[best, np.arange(len(best))] for v in (major / 7200, minor / 7200, (angle + 90) % 180))
    shapes, lines = np.c_[centres.data.lon.deg, centres.data.lat.deg, *sizes], []
    for shape, number, band, reliable in zip(shapes.tolist(), catalog["id"], best, catalog["reliable"], strict=True):
        if shape[2] > 0:
            look = f"text={{{number}}} tag={{{bands[band]}}} color={'green' if reliable else 'yellow'}"
            lines.append(f"ellipse({','.join(f'{value:.11f}' for value in shape)}) # {look}")
    return "\n".join(["# Region file format: DS9", "galactic" if galactic else "icrs", *lines]) + "\n"
