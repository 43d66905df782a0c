"""A map's beam: the user's, the header's, or that of the camera."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.wcs import WCS

from gpusources.errors import InputError, Warn
from gpusources.inputs import headers
from gpusources.inputs.files import Raster, open_raster
from gpusources.inputs.psf import LOBES, read_psf
from gpusources.inputs.request import Band
from gpusources.method import ellipses
from gpusources.sky.beams import Profile
from gpusources.sky.constants import GAUSSIAN_AREA
from gpusources.sky.grid import relative_areas

NO_TELESCOPE = (
    "no telescope is named, so Herschel is assumed, with its beams. If that is wrong, give --beam and --telescope."
)

#: The whole beams of cameras: the shares of their parts, and those parts' FWHM in arcsec. `python -m bench.beams` fits
#: them to the point-spread functions of Aniano et al. (2011), and SPIRE's to the areas that calibrate its maps.
SPIRE_PARTS = {
    250: ((1.5246, -1.2968, 0.6131, 0.0702), (19.64, 25.11, 34.54, 114.7)),
    350: ((1.7278, -1.5564, 0.6948, 0.0584), (26.82, 34.1, 46.04, 147.5)),
    500: ((1.5479, -1.2727, 0.571, 0.0427), (38.83, 49.7, 68.51, 173.7)),
}
#: These are of one band, whose nominal FWHM comes last. The other bands have the same form, in proportion to theirs.
PACS_PARTS = (1.0864, -0.8745, 0.5976, 0.1123), (7.092, 9.118, 12.97, 43.96), 6.8
MIPS_PARTS = (2.0248, -2.9215, 1.7667, 0.0938), (7.074, 8.933, 11.95, 66.83), 6.0
#: By band: the radius in arcsec of the aperture that calibrates PACS, and the share of a point's flux within it.
PACS_APERTURES = {70: (12.0, 0.802), 100: (12.0, 0.776), 160: (22.0, 0.817)}
#: How far the beams depart from ellipses, as shares of their peaks.
PACS_LOBES, SPIRE_LOBES, MIPS_LOBES, SCUBA_2_LOBES = 0.08, 0.03, 0.05, 0.03
#: By band, the measured area of the whole beam in square arcsec (Mairs et al. 2021).
SCUBA_2_AREAS = {450: 114.0, 850: 234.0}
#: By band: the core's FWHM in arcsec and its height, as measured by Mairs et al. (2021) and by Dempsey et al. (2013).
#: Their two Gaussians have less than the measured area. These have it, and follow theirs as closely as that allows.
SCUBA_2_CORES = {450: ((6.36, 0.889), (7.92, 0.94)), 850: ((11.04, 0.9815), (13.0, 0.98))}
#: The error of a flux under a Gaussian that stands in for an unknown beam. SPIRE, PACS and MIPS have 1.25, 1.4 and 1.6
#: times a Gaussian's area. In Jy/beam a point's flux is its peak whatever the wings, and only a wide source's is wrong.
GUESS_ERROR, GUESS_ERROR_PER_BEAM = 0.25, 0.1
BORROWED_ERROR = 0.1  # of a flux under the form that the same camera has in another band


class MapBeam(NamedTuple):
    """All that is known of a map's beam before its pixels are read."""

    ellipse: headers.Beam
    origin: str  # of the ellipse
    profile: Profile | None = None  # where more is known than the ellipse
    camera: str = ""  # whose own beam it is
    earlier: Profile | None = None  # that camera's beam as it was once measured, which older maps may have


def _in_proportion(parts: tuple, nominal: float, **more: Any) -> Profile:
    """Return a camera's beam in the band of this `nominal` FWHM, given its parts in another."""
    shares, widths, own_nominal = parts
    return Profile.of_parts(shares, widths, **more).scaled(nominal / own_nominal)


def herschel_profile(band: int, stated: float) -> Profile:
    """Return a Herschel band's whole beam. One that is wider than nominal, as in fast scans, is smoothed to suit."""
    if band in SPIRE_PARTS:
        profile = Profile(*SPIRE_PARTS[band], headers.SPIRE_AREAS[band], "Herschel SPIRE", SPIRE_LOBES)
        return profile.smoothed(max(stated**2 - headers.PARALLEL_BEAMS[band] ** 2, 0))
    nominal = headers.NOMINAL_PACS_BEAMS[band]
    slow, (radius, share) = _in_proportion(PACS_PARTS, nominal), PACS_APERTURES[band]
    within = np.dot(slow.shares, 1 - np.exp2(-((2 * radius / np.array(slow.widths)) ** 2)))
    shares = tuple((np.array(slow.shares) * share / within).tolist())
    return Profile.of_parts(
        shares, slow.smoothed(max(stated**2 - nominal**2, 0)).widths, origin="Herschel PACS", lobes=PACS_LOBES
    )


def _scuba_2_profile(core: float, height: float, area: float) -> Profile:
    """Return the beam of unit peak and this `area` whose core has this FWHM and `height`."""
    share = height * GAUSSIAN_AREA * core**2 / area
    wing = math.sqrt((1 - share) * area / GAUSSIAN_AREA / (1 - height))
    return Profile((share, 1 - share), (core, wing), area, "SCUBA-2", SCUBA_2_LOBES)


def camera_profiles(camera: str, wavelength: float, nominal: float) -> list[Profile]:
    """Return the whole beam of another camera, and then any earlier one. The list is empty if none is known."""
    if camera == "MIPS":
        error = BORROWED_ERROR * (nominal != MIPS_PARTS[-1])
        return [_in_proportion(MIPS_PARTS, nominal, origin=camera, lobes=MIPS_LOBES, error=error)]
    bands = [band for band in SCUBA_2_AREAS if camera == "SCUBA-2" and abs(wavelength / band - 1) < 0.05]
    return [_scuba_2_profile(*core, SCUBA_2_AREAS[band]) for band in bands for core in SCUBA_2_CORES[band]]


def beam_off_axis(beam: headers.Beam, wcs: WCS, matrix: np.ndarray, raster: Raster, warn: Warn) -> headers.Beam:
    """Return the beam at the map's centre.

    A synthesised beam is constant in SIN's pixels, and stated at the tangent point.
    """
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
    band: Band, raster: Raster, name: str, wavelength: float | None, is_flux: bool, matrix: np.ndarray, warn: Warn
) -> MapBeam:
    """Return a map's beam: the user's whole one, or else the stated ellipse, with its camera's profile if it has that.

    `matrix` takes the map's pixels to arcsec east and north.
    """
    if band.psf is not None and band.beam_profile:
        raise InputError(f"{raster.label}: has both a --psf and a --beam-profile. Give only one of them.")
    if band.psf is not None:
        ellipse, profile = read_psf(open_raster(band.psf, f"the point-spread function of {raster.label}"), matrix)
    elif band.beam_profile:
        shares, widths = zip(*band.beam_profile, strict=True)
        profile = Profile.of_parts(shares, widths, origin="given", lobes=LOBES * (len(shares) > 1))
        ellipse = (fwhm := float(f"{profile.fwhm:.4g}")), fwhm, 0.0
    else:
        beam, pixel = _stated_beam(band, raster, name, wavelength, is_flux, warn), math.sqrt(abs(np.linalg.det(matrix)))
        shown = (profile and profile.in_pixels(pixel) for profile in (beam.profile, beam.earlier))
        return beam._replace(profile=next(shown), earlier=next(shown))
    is_herschel = (band.telescope or headers.find_telescope(raster.header)).lower() == "herschel"
    return MapBeam(band.beam or ellipse, "given" if band.beam else profile.origin, profile, "Herschel" * is_herschel)


def _stated_beam(band: Band, raster: Raster, name: str, wavelength: float | None, is_flux: bool, warn: Warn) -> MapBeam:
    """Return the ellipse that the user, the header or the camera gives, with a known camera's profile on the sky."""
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
    fwhm = math.sqrt(stated[0][0] * stated[0][1])
    if herschel and headers.is_herschel_beam(herschel, fwhm):
        if assumed:
            warn(f"{label}: {NO_TELESCOPE}")
        return MapBeam(*stated, herschel_profile(herschel, fwhm), "Herschel")
    if not camera or not wavelength or (band.telescope or camera[1]).upper() != camera[1]:
        return MapBeam(*stated)
    # A FWHM that the user gives for a ground-based map is that of a Gaussian, unless the camera is given too.
    is_own = abs(fwhm / camera[0] - 1) < 0.05 and (stated[1] != "given" or bool(band.telescope))
    is_own |= camera[1] == "MIPS" and abs(fwhm / camera[0] - 1) < 0.1
    if is_own and (profiles := camera_profiles(camera[1], wavelength, camera[0])):
        return MapBeam(*stated, profiles[0], camera[1], *profiles[1:])
    return MapBeam(*stated)
