"""Fits the Gaussians of each camera's beam to its point-spread function, for `inputs/beams.py`."""

import numpy as np

from bench.common import DATA
from gpusources.inputs.files import open_raster
from gpusources.inputs.headers import SPIRE_AREAS
from gpusources.inputs.psf import read_psf

FILES = {
    250: "whole-spire-250.fits.gz",
    350: "psf_0350.fits",
    500: "psf_0500.fits",
    "PACS": "whole-pacs-100.fits.gz",
    "MIPS": "whole-mips-24.fits.gz",
}


def parts_of(name: int | str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the shares and the FWHM of a beam's Gaussians. SPIRE's shares count the light beyond its files."""
    _, profile = read_psf(open_raster(DATA / "psf" / FILES[name], ""), 1e-3 * np.eye(2))
    in_the_file = profile.area / SPIRE_AREAS[name] if name in SPIRE_AREAS else 1.0
    shares = tuple(round(share * in_the_file, 4) for share in profile.shares)
    return shares, tuple(float(f"{width:.4g}") for width in profile.widths)


if __name__ == "__main__":
    for name in FILES:
        print(f"{name}: {parts_of(name)},")
