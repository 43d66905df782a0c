"""The reliable sources of real ALMA fields that had no part in the score's fit, and of their maps with the sign turned.

A negative map holds no true source, so its rows show how many come from noise and artefacts.
"""

import warnings
from pathlib import Path

from astropy.io import fits

from bench.common import DATA, print_table
from gpusources import Band, extract

#: Microns. The headers give no frequency, and the counts do not depend on it.
WAVELENGTH = 1380


def reliable_rows(primary_beam: Path, sign: int) -> int:
    """Return the count of reliable sources in the corrected map beside a primary beam, multiplied by a sign."""
    image = primary_beam.with_name(primary_beam.name.replace(".pb.", ".image.pbcor."))
    data, header = fits.getdata(image, header=True)
    signed = fits.PrimaryHDU(sign * data, header)
    band = Band(signed, wavelength=WAVELENGTH, primary_beam=primary_beam, pb_corrected=True)
    return int(extract([band]).catalog["reliable"].sum())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    beams = sorted(DATA.glob("alma/*.pb.fits"))
    rows = [(beam.name, reliable_rows(beam, sign=1), reliable_rows(beam, sign=-1)) for beam in beams]
    total = "All", sum(row[1] for row in rows), sum(row[2] for row in rows)
    print_table([("Primary beam", "Rows", "Rows with the sign turned"), *rows, total])
