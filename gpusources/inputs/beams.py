"""A map's beam: the user's, the header's, or that of the camera."""

import math
import re
from pathlib import Path

import numpy as np
from astropy.wcs import WCS

from gpusources.errors import InputError, Warn
from gpusources.inputs import headers
from gpusources.inputs.files import Raster
from gpusources.inputs.request import Band
from gpusources.method import ellipses
from gpusources.sky.frame import Wings
from gpusources.sky.grid import relative_areas

NO_TELESCOPE = (
    "no telescope is named, so Herschel is assumed, with its beams. If that is wrong, give --beam and --telescope."
)


#: By band: the nominal FWHM in arcsec, those of a core and a wing, the core's share of the flux, and the height of the
#: beam's lobes. `python -m bench.beams` fits them to the point-spread functions.
HERSCHEL_BEAMS = {
    70: (5.6, 6.92, 19.1, 0.691, 0.08),
    100: (6.8, 5.69, 27.7, 0.757, 0.08),
    160: (11.3, 11.47, 31.9, 0.680, 0.08),
    250: (18.2, 17.05, 69.5, 0.791, 0.03),
    350: (24.9, 23.16, 89.0, 0.820, 0.03),
    500: (36.3, 33.82, 117.5, 0.826, 0.03),
}
#: By band, the measured area of the whole beam in square arcsec (Mairs et al. 2021).
SCUBA_2_AREAS = {450: 114.0, 850: 234.0}
#: By band: the core's FWHM in arcsec and its height, as measured by Mairs et al. (2021) and by Dempsey et al. (2013).
#: Their two Gaussians have less than the measured area. These have it, and follow theirs as closely as that allows.
SCUBA_2_CORES = {450: ((6.36, 0.889), (7.92, 0.94)), 850: ((11.04, 0.9815), (13.0, 0.98))}
SCUBA_2_LOBES = 0.03


def herschel_wings(band: int) -> Wings:
    """Return a Herschel band's real beam. One that is wider than nominal, as in fast scans, widens both its parts."""
    nominal, core, wing, share, lobes = HERSCHEL_BEAMS[band]
    return Wings("Herschel", share, core**2 - nominal**2, wing**2 - nominal**2, lobes)


def camera_wings(camera: str, wavelength: float, stated: float) -> Wings | None:
    """Return the real beam of a camera on the ground, for a map whose `stated` FWHM is its own. None if not known."""
    for band, area in SCUBA_2_AREAS.items() if camera == "SCUBA-2" else ():
        if abs(wavelength / band - 1) < 0.05:
            present, earlier = (
                Wings.of_area(camera, stated, *core, area, SCUBA_2_LOBES) for core in SCUBA_2_CORES[band]
            )
            return present._replace(earlier=earlier)
    return None


def beam_off_axis(beam: headers.Beam, wcs: WCS, matrix: np.ndarray, raster: Raster, warn: Warn) -> headers.Beam:
    """At the map's centre. A synthesised beam is constant in the pixels of SIN, and is stated at the tangent point."""
    stretch = matrix @ np.linalg.inv(3600 * wcs.pixel_scale_matrix)
    growth = abs(np.linalg.det(stretch)) * relative_areas(wcs, raster.shape)
    if growth.max() > 1.02:
        warn(
            f"{raster.label}: lies far from its tangent point, so its beam is taken to be constant in pixels, and up to"
            f" {growth.max() - 1:.0%} larger in area than the header's. If it is a mosaic with one beam on the sky,"
            " fluxes are too low by as much: convert it to MJy/sr."
        )
    if abs(np.linalg.det(stretch)) < 1.002:
        return beam
    size = stretch @ ellipses.from_eigen(np.square(beam[0]), np.square(beam[1]), np.radians(90 - beam[2])) @ stretch.T
    major, minor, angle = map(float, ellipses.axes(size))
    return round(major, 4), round(minor, 4), round(90 - math.degrees(angle), 2) % 180


def beam_of(
    band: Band, raster: Raster, name: str, wavelength: float | None, is_flux: bool, warn: Warn
) -> tuple[headers.Beam, str, Wings | None]:
    """The beam, where it came from, and its wings if it is a known camera's own."""
    label, remedy = raster.label, f"Give its FWHM in arcsec with --beam {name}=FWHM."
    try:
        stated = (band.beam, "given") if band.beam else headers.find_beam(raster.header, wavelength)
    except ValueError as error:
        raise InputError(f"{label}: its beam (BMAJ, BMIN) cannot be used: {error}. {remedy}") from None
    telescope = band.telescope or headers.find_telescope(raster.header)
    assumed = not telescope and "BMAJ" not in raster.header and (stated is None or stated[1] == "given")
    herschel = headers.herschel_band(wavelength) if assumed or telescope.lower() == "herschel" else None
    camera = headers.camera_beam(raster.header, telescope, wavelength)
    if stated is None and herschel:
        fwhm, origin = headers.herschel_beam(herschel, raster.header)
        if origin == headers.SLOW_PARALLEL:
            warn(
                f"{label}: was scanned slowly in parallel mode, so its beam is uncertain: between"
                f" {headers.NOMINAL_PACS_BEAMS[herschel]:g} arcsec and the {fwhm:g} of fast scans, which is assumed."
                f" Compare `measured_beam` in the catalog's metadata, and give it with --beam {name}=FWHM."
            )
        stated = (fwhm, fwhm, 0.0), origin + (", assumed" if assumed else "")
    elif stated is None and camera:
        stated = (camera[0], camera[0], 0.0), f"{camera[1]}, assumed"
        warn(f"{label}: states no beam, so that of {camera[1]} is assumed, {camera[0]:g} arcsec. --beam overrides it.")
    elif stated is None and not wavelength and is_flux:
        file = Path(label).name
        guess = next(
            (w for w in map(int, re.findall("[0-9]+", file)[::-1]) if w in (*headers.PARALLEL_BEAMS, 450, 850)), None
        )
        raise InputError(
            f"{label}: states no wavelength and no beam. Give --wavelength {file}={guess or 'MICRONS'}"
            f"{', as its name suggests' if guess else ''}: a known camera's beam follows."
            f" Otherwise give --beam {name}=FWHM."
        )
    elif stated is None:
        whose = f" of {telescope}" if telescope else ""
        raise InputError(f"{label}: states no beam (BMAJ), and that{whose} in this band is not known. {remedy}")
    if herschel and not headers.is_herschel_beam(herschel, math.sqrt(stated[0][0] * stated[0][1])):
        herschel = None
    if herschel and assumed:
        warn(f"{label}: {NO_TELESCOPE}")
    if herschel:
        return *stated, herschel_wings(herschel)
    # A FWHM that the user gives for a ground-based map is that of a Gaussian, unless the camera is given too.
    if camera and wavelength and (stated[1] != "given" or (band.telescope or "").upper() == camera[1]):
        fwhm = math.sqrt(stated[0][0] * stated[0][1])
        return *stated, camera_wings(camera[1], wavelength, fwhm) if abs(fwhm / camera[0] - 1) < 0.05 else None
    return *stated, None
