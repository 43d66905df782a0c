"""The catalog in the text layout of the original getsources, which users' scripts read."""

import numpy as np
from astropy.table import Table
from astropy.wcs import WCS

from gpusources.method import ellipses
from gpusources.method.flags import Flag
from gpusources.outputs.catalog import filled, pixel_sizes, source_jacobians

MISSING = 9.999e-31
FM_TERMS = {
    Flag.ABOVE_SCALE: 1,
    Flag.ABOVE_MAXIMUM: 2,
    Flag.FAINT_PEAK: 10,
    Flag.FAINT_FLUX: 20,
    Flag.SUBSTRUCTURED: 100,
    Flag.INSIGNIFICANT: 200,
}
NOTES = """\
Pixels count from 1. WCS_ACOOR and WCS_DCOOR are ICRS degrees. Peaks are in Jy/beam, fluxes in Jy, sizes in arcsec.
THEP is in degrees from the image's vertical toward east. A missing value is 9.999E-31.
FM adds 1 (larger than its scale), 2 (larger than the maximum), 10 (peak S/N under 1), 20 (flux S/N under 1),
100 (sub-structured) and 200 (low significance). It is negative if deblending did not converge.
Where definitions differ from those of the original program:
- An FM of 0 cannot be negative, so there -1 stands for no convergence. A band with no data has FM 230.
- Tentative sources are listed too. This layout has no column for them: see `reliable` in catalog.ecsv.
- A band that is no flux image is in its own unit, and its flux in that unit times square arcsec."""
DEFAULT_NOTES = """\
- Peaks, fluxes and sizes are of a fitted profile, not sums and moments over a footprint.
- Errors come from the local single-scale fluctuations, not from an annulus.
- SIG_MONO is at the source's best scale, over a local sigma, with its neighbours subtracted.
- Fluxes include the aperture correction that catalog.ecsv records."""


def legacy_text(catalog: Table, wcs: WCS, fitted: bool) -> str:
    """Return a catalog as the text table that getsources writes."""
    meta, to_sky = catalog.meta, source_jacobians(catalog, wcs)
    comments = [
        f"Catalog of gpusources {meta['version']}, preset {meta['settings']['preset']}, in the layout of getsources."
    ]
    comments += NOTES.splitlines() + (DEFAULT_NOTES.splitlines() if fitted else [])
    columns = {
        "NO": (catalog["id"], "d"),
        "XCO_P": (filled(catalog, "x") + 1, ".2f"),
        "YCO_P": (filled(catalog, "y") + 1, ".2f"),
    }
    columns |= {"WCS_ACOOR": (filled(catalog, "ra"), ".7f"), "WCS_DCOOR": (filled(catalog, "dec"), ".7f")}
    columns |= {
        "SIG_GLOB": (filled(catalog, "significance"), ".3E"),
        "FG": (catalog["flag"], "d"),
        "GOOD": (filled(catalog, "goodness"), ".3E"),
    }
    for number, band in enumerate(meta["bands"], 1):
        name, nn = band["name"], f"{number:02d}"
        comments.append(
            f"Band {nn}: {name}, beam {band['beam'][0]:g} arcsec, peaks per {band['beam_area']:.2f} square arcsec."
        )
        flags = np.asarray(catalog[f"flag_{name}"])
        fm = np.where(flags & Flag.UNCOVERED, 230, sum((flags & bit > 0) * term for bit, term in FM_TERMS.items()))
        columns[f"SIG_MONO{nn}"] = filled(catalog, f"significance_{name}"), ".3E"
        columns[f"FM{nn}"] = np.where(flags & Flag.UNCONVERGED, -np.maximum(fm, 1), fm), "d"
        for old, new in (
            ("FXP_BEST", "peak"),
            ("FXP_ERRO", "peak_err"),
            ("FXT_BEST", "flux"),
            ("FXT_ERRO", "flux_err"),
        ):
            columns[old + nn] = filled(catalog, f"{new}_{name}"), ".3E"
        columns[f"AFWH{nn}"], columns[f"BFWH{nn}"] = (
            (filled(catalog, f"fwhm_{k}_{name}"), ".3E") for k in ("major", "minor")
        )
        from_vertical = np.degrees(ellipses.axes(pixel_sizes(catalog, name, to_sky))[2]) - 90
        columns[f"THEP{nn}"] = (
            from_vertical * -np.sign(np.linalg.det(to_sky)) % 180,
            ".3E",
        )  # east is left unless flipped
    cells = [
        [f"{MISSING:.3E}" if v != v else format(v, form) for v in np.asarray(values).tolist()]
        for values, form in columns.values()
    ]
    lines = [f"! {line}" for line in comments] + ["!", "!" + " ".join(name.rjust(12) for name in columns)]
    return (
        "\n".join(lines + [" " + " ".join(cell.rjust(12) for cell in row) for row in zip(*cells, strict=True)]) + "\n"
    )
