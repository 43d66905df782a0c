"""The celestial WCS of an image, and positions as people write them."""

import re
import warnings

import numpy as np
from astropy import units
from astropy.coordinates import ICRS, SkyCoord
from astropy.io.fits import Header
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from gpusources.errors import InputError
from gpusources.inputs.files import Raster

SIP = r"[AB]P?_(ORDER|DMAX|[0-9]+_[0-9]+)$"


def celestial_wcs(raster: Raster) -> WCS:
    """Return the two sky axes, with the whole linear transform in one PC matrix."""
    remedy = "Add a celestial WCS to its header, or in Python give wcs=."
    try:
        with warnings.catch_warnings(action="ignore"):
            whole = raster.wcs if raster.wcs is not None else _from_header(raster.header)
            if not isinstance(whole, WCS) or sorted((whole.wcs.lng, whole.wcs.lat)) != [0, 1]:
                raise ValueError("its first two axes are not sky coordinates")
            wcs = whole.deepcopy() if whole.naxis == 2 else whole.sub([1, 2])
            wcs.wcs.set()
            matrix = wcs.pixel_scale_matrix
            _require_known_axes(wcs, raster.label)
            wcs_to_celestial_frame(wcs)
            if not abs(np.linalg.det(matrix)) > 0:
                raise ValueError("its pixels have no area")
            if wcs.wcs.has_cd():
                del wcs.wcs.cd
            if wcs.wcs.has_crota():
                del wcs.wcs.crota
            wcs.wcs.pc, wcs.wcs.cdelt = matrix, (1.0, 1.0)
            wcs.wcs.set()
            return wcs
    except InputError:
        raise
    except (ValueError, KeyError, MemoryError, RuntimeError, TypeError, AttributeError) as error:
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(f"{raster.label}: has no usable WCS ({cause}). {remedy}") from None


def _require_known_axes(wcs: WCS, label: str) -> None:
    """Refuse axes that are neither equatorial nor Galactic. astropy would take some of them for equatorial ones."""
    if (longitude := wcs.wcs.lngtyp) not in ("RA", "GLON"):
        kind = {"ELON": "ecliptic", "HLON": "helioecliptic", "SLON": "supergalactic"}.get(longitude, "other")
        raise InputError(
            f"{label}: has {kind} axes ({longitude}, {wcs.wcs.lattyp}). Reproject it onto an equatorial or a Galactic"
            " grid first, as with reproject.reproject_interp."
        )


def with_colons(text: str) -> str:
    """Return a text with CASA's declinations, like -005.24.19.900, written as -005:24:19.900."""
    return re.sub(r"(?<![0-9.:])([0-9]{1,3})\.([0-5]?[0-9])\.(?=[0-9])", r"\1:\2:", text)


def undeclared_distortion(header: Header) -> str:
    """Return what is done with distortion cards that CTYPE does not declare, if there are any."""
    projection = str(header.get("CTYPE1", "")).strip()
    if any(re.match(SIP, key) for key in header) and not projection.endswith("-SIP"):
        return "has SIP distortion cards, but CTYPE lacks -SIP, so they are ignored. If they hold, add -SIP to CTYPE."
    if projection.endswith("TAN") and any(re.match(r"PV[12]_([5-9]|[0-9]{2})", key) and header[key] for key in header):
        return "has PV distortion cards on a plain TAN. They are applied, as SCAMP means them. Delete them if stale."
    return ""


def _from_header(header: Header) -> WCS:
    def matches(pattern: str) -> list[str]:
        return [key for key in header if re.match(pattern, key)]

    def without(pattern: str) -> WCS:
        # Axes beyond the second are left out: a faulty frequency or Stokes axis must not spoil the sky's.
        extra = r"C(TYPE|RVAL|RPIX|DELT|UNIT|ROTA)[3-9]|(PC|CD|PV)0*([3-9]|[12]_?0*[3-9]$)|WCSAXES|NAXIS|HISTORY"
        dropped = set(matches(pattern)) | {key for key in matches(extra) if not re.match(r"PV[12]", key)}
        if not str(header["CTYPE1"]).strip().endswith("-SIP"):
            dropped |= set(matches(SIP))
        return WCS(Header([card for card in header.cards if card.keyword not in dropped]))

    has_cd, has_pc = matches(r"CD0*[12]_?0*[12]$"), matches(r"PC0*[12]_?0*[12]$")
    if not matches("CTYPE[12]$"):
        raise ValueError("CTYPE1 and CTYPE2 are missing")
    if (
        not has_cd
        and len(matches("CDELT[12]$")) < 2
        and not any(abs(header[key]) < 0.1 and header[key] for key in has_pc)
    ):
        raise ValueError("neither CD nor CDELT gives the pixel size")
    if len(matches("CRVAL[12]$|CRPIX[12]$")) < 4:
        raise ValueError("CRVAL or CRPIX is missing")
    if not has_cd:
        return without("$")
    wcs = without(r"PC[0-9]|CDELT|CROTA")
    if has_pc and matches("CDELT[12]$"):
        other, size = without(r"CD[0-9]").pixel_scale_matrix, abs(wcs.pixel_scale_matrix).max()
        if abs(other - wcs.pixel_scale_matrix).max() > 1e-3 * size and not np.allclose(other, np.diag(np.diag(other))):
            raise ValueError("its CD and PC matrices disagree: delete the wrong one")
    return wcs


def parse_center(center: str, option: str = "--center") -> SkyCoord:
    """Return a position given in ICRS degrees or sexagesimal, or in Galactic degrees after the word `galactic`."""
    words = re.sub(r"(?i)^\s*(ICRS|J2000)\b", "", with_colons(center)).replace(",", " ").split()
    try:
        if words[0].lower() == "galactic":
            return SkyCoord(" ".join(words[1:]), unit="deg", frame="galactic")
        hours = ":" in words[0] or "h" in words[0] or len(words) > 2
        return SkyCoord(" ".join(words), unit=(units.hourangle if hours else units.deg, units.deg), frame=ICRS)
    except (ValueError, IndexError, units.UnitsError):
        examples = "'277.5 -2.05', '18:30:00 -2:03:00' or 'galactic 28.7 3.8'"
        raise InputError(f"{option} {center!r} is not a position. Write it like {examples}.") from None
