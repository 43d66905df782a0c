"""The FWHM ellipses as a region file for DS9 and CARTA."""

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gpusources.outputs.catalog import filled

HEADER = "# Region file format: DS9 astropy/regions\nicrs\n"


def region_text(catalog: Table, galactic: bool) -> str:
    """One ellipse a source, from the detection band where it is most significant. Tentative sources are yellow."""
    from regions import EllipseSkyRegion, Regions  # slow to import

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
    shapes = [
        EllipseSkyRegion(
            centres[row],
            major[band, row] * units.arcsec,
            minor[band, row] * units.arcsec,
            angle=(angle[band, row] + 90) % 180 * units.deg,  # regions count from west, through north
            meta={"text": str(catalog["id"][row]), "tag": [bands[band]]},
            visual={"edgecolor": "green" if catalog["reliable"][row] else "yellow"},
        )
        for row, band in enumerate(best)
        if np.isfinite(major[band, row])
    ]
    return Regions(shapes).serialize(format="ds9") if shapes else HEADER
