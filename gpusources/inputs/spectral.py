"""The wavelength of one plane of a cube."""

import warnings
from contextlib import suppress

from astropy import units
from astropy.io.fits import Header
from astropy.wcs import WCS

#: Cards that only the header in memory has: the plane's wavelength in microns, and whether the file has others.
PLANE_WAVELENGTH, SEVERAL_PLANES = "PLANEWAV", "SPECCUBE"
_DOPPLER = {"VRAD": units.doppler_radio, "VOPT": units.doppler_optical, "VELO": units.doppler_relativistic}


def refer_to_plane(header: Header, shape: tuple[int, ...], index: tuple[int, ...]) -> None:
    """Add those cards, if the header has a spectral axis. A plane that was cut out of its cube keeps the axis."""
    kinds = {axis: str(header.get(f"CTYPE{axis}", ""))[:4].upper() for axis in (3, 4, 5)}
    axis = next((axis for axis, kind in kinds.items() if kind in ("FREQ", "WAVE", "AWAV", *_DOPPLER)), None)
    if axis is None:
        return
    in_data = axis <= len(shape)
    with suppress(ValueError, TypeError, ZeroDivisionError, MemoryError), warnings.catch_warnings(action="ignore"):
        wcs = WCS(_one_axis(header, axis))
        value = float(wcs.wcs_pix2world([[index[2 - axis] if in_data else 0]], 0)[0, 0]) * wcs.wcs.cunit[0]
        if kinds[axis] == "FREQ" and not header.get(f"CUNIT{axis}") and value < 1e5 * units.Hz:
            value *= 1e9  # no map is at so low a frequency, so these are GHz
        rest = wcs.wcs.restfrq * units.Hz if wcs.wcs.restfrq else wcs.wcs.restwav * units.m
        equivalence = _DOPPLER[kinds[axis]](rest) if kinds[axis] in _DOPPLER else units.spectral()
        microns = value.to_value(units.um, equivalence)
        if 0 < microns < 1e9:
            header.update({PLANE_WAVELENGTH: microns, SEVERAL_PLANES: in_data and shape[-axis] > 1})


def _one_axis(header: Header, axis: int) -> Header:
    keys = {f"{key}{axis}": f"{key}1" for key in ("CTYPE", "CRVAL", "CRPIX", "CDELT", "CUNIT")}
    keys |= {f"{key}{axis}_{axis}": f"{key}1_1" for key in ("PC", "CD")} | {f"PC0{axis}_0{axis}": "PC1_1"}
    keys |= {"RESTFRQ": "RESTFRQ", "RESTFREQ": "RESTFRQ", "RESTWAV": "RESTWAV"}
    return Header({"WCSAXES": 1, "CRPIX1": 1.0} | {new: header[old] for old, new in keys.items() if old in header})
