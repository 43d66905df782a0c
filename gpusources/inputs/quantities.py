"""Numbers with units, as people type them in options, config files and headers."""

import math
import re

SPEED_OF_LIGHT = 2.99792458e14  # micron Hz
ARCSEC = {"": 1.0, "arcsec": 1.0, "arcsecs": 1.0, "asec": 1.0, "as": 1.0, '"': 1.0, "''": 1.0, "\u2033": 1.0}
ARCSEC |= {"\u201d": 1.0, "mas": 1e-3, "arcmin": 60.0, "amin": 60.0, "'": 60.0, "\u2032": 60.0, "\u2019": 60.0}
ARCSEC |= dict.fromkeys(("deg", "degree", "degrees", "d", "\u00b0"), 3600.0) | {"rad": math.degrees(3600)}
MICRONS = dict.fromkeys(("um", "\u00b5m", "\u03bcm", "mu", "micron", "microns", "micrometer", "micrometre"), 1.0)
MICRONS |= {"nm": 1e-3, "angstrom": 1e-4, "mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6, "metre": 1e6}
MICRONS |= {"millimeter": 1e3, "millimetre": 1e3}
PARSECS = dict.fromkeys(("", "pc", "parsec", "parsecs"), 1.0) | dict.fromkeys(("kpc", "kiloparsec", "kiloparsecs"), 1e3)
PARSECS |= {"mpc": 1e6, "kly": 306.601} | dict.fromkeys(("ly", "lyr", "light years", "light-years"), 0.306601)
NEAREST = 30.0  # pc: no cloud is nearer
PARSECS |= {"au": math.radians(1 / 3600), "km": 3.240779e-14, "m": 3.240779e-17, "cm": 3.240779e-19}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}


def split(value: object) -> tuple[float, str]:
    """Return the number, and the unit in lower case, of a number, a text or an astropy quantity."""
    match = re.fullmatch(r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(.*?)\s*", str(value))
    if not match or not math.isfinite(float(match[1])):
        raise ValueError("it is not a number")
    return float(match[1]), match[2].lower()


def _positive(number: float) -> float:
    if not 1e-9 < number < 1e16:
        raise ValueError("it must be above 0" if number <= 0 else "it is out of all range")
    return number


def angle(value: object) -> float:
    """Return a positive angle in arcsec."""
    number, unit = split(value)
    if unit not in ARCSEC:
        raise ValueError(f"{unit!r} is not a unit of angle; write it like 18.2, 18.2arcsec or 0.3arcmin")
    return _positive(number * ARCSEC[unit])


def area(value: object) -> float:
    """Return a positive solid angle in square arcsec."""
    number, unit = split(value)
    side = "rad" if unit == "sr" else re.sub(r"(\^|\*\*)?2$", "", unit)
    if side not in ARCSEC or (unit and side == unit):
        raise ValueError(f"{unit!r} is not a unit of solid angle; write it like 469.35 or 469.35arcsec2")
    return _positive(number * ARCSEC[side] ** 2)


def wavelength(value: object) -> float:
    """Return a wavelength in microns, from a length or a frequency."""
    number, unit = split(value)
    if unit in HERTZ:
        return SPEED_OF_LIGHT / _positive(number * HERTZ[unit])
    unit = unit if unit in MICRONS else unit.removesuffix("s") or unit
    if unit and unit not in MICRONS:
        raise ValueError(f"{unit!r} is not a unit of wavelength; write it like 250, 250um, 1.1mm or 230GHz")
    return _positive(number * MICRONS.get(unit, 1.0))


def beam(value: object) -> tuple[float, float, float]:
    """Return the two FWHM in arcsec and the position angle in degrees, given `18.2`, `54x25@30` or a list."""
    parts = list(value) if isinstance(value, list | tuple) else re.split(r"[x\u00d7@]", str(value))
    if len(parts) == 1:
        return angle(parts[0]), angle(parts[0]), 0.0
    if len(parts) != 3:
        raise ValueError("an elliptical beam needs its major axis, minor axis and position angle, like 54x25@30")
    major, minor, (turn, unit) = angle(parts[0]), angle(parts[1]), split(parts[2])
    if minor > major or unit not in ("", "deg"):
        raise ValueError("give the major axis first, and the position angle in degrees, like 54x25@30")
    return major, minor, turn


def distance(value: object) -> float:
    """Return a positive distance in parsecs."""
    number, unit = split(value)
    if unit not in PARSECS:
        raise ValueError(f"{unit!r} is not a unit of distance; write it like 436, 436pc or 1.4kpc")
    if isinstance(value, str) and not unit and 0 < number < NEAREST:
        raise ValueError(f"so small a distance needs its unit; write it like {number:g}kpc or {number:g}pc")
    return _positive(number * PARSECS[unit])


def temperature(value: object) -> float:
    """Return a temperature of dust or gas in K."""
    number, unit = split(value)
    if unit not in ("", "k"):
        raise ValueError(f"{unit!r} is not a unit of temperature; write it like 12.5 or 12.5K")
    if not 3 <= number <= 1000:
        raise ValueError("it must be from 3 to 1000 K")
    return number
