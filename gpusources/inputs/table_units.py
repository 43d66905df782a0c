"""The units of a table's columns, as people spell them."""

import re
import warnings
from contextlib import suppress

from astropy import units

from gpusources.inputs.quantities import ARCSEC, MICRONS
from gpusources.inputs.units import PREFIXES, parse_unit

_WORDS = {"h": "hourangle", "hr": "hourangle", "hour": "hourangle", "hours": "hourangle"}
_WORDS |= dict.fromkeys(("msun", "m_sun", "msol", "m_sol", "m\u2609", "solmass"), "solMass")
_WORDS |= dict.fromkeys(("lsun", "l_sun", "lsol", "l_sol", "l\u2609", "sollum"), "solLum")
_WORDS |= dict.fromkeys(("arcsecond", "arcseconds"), "arcsec") | {"k": "K", "kelvin": "K"}
_WORDS |= {word: word for word in ("pc", "kpc", "mag", "km/s", "pix")} | {"pixels": "pix", "au": "AU"}
#: These say how a position is written, or that there is no unit.
_NO_UNIT = re.compile(r"(?i)[bj]?[0-9.]+|icrs|fk[45]|[-.]*|[hd]+[: ]?m+[: ]?s+(\.s*)?|none|n/a")


def is_understood(unit: units.UnitBase | None) -> bool:
    """Return whether a column has no unit, or one that can be converted."""
    return not isinstance(unit, units.UnrecognizedUnit)


def table_unit(text: str) -> units.UnitBase | None:
    """Return the unit that a text states, None if it states none, or else an `UnrecognizedUnit` with that text."""
    text = text.strip().strip("[]() ")
    text = text[1:-1] if len(text) > 2 and text[0] == text[-1] == '"' else text
    if _NO_UNIT.fullmatch(text):
        return None
    word = text.lower()
    if word in _WORDS:
        return units.Unit(_WORDS[word])
    with warnings.catch_warnings(action="ignore"), suppress(ValueError, TypeError, OverflowError, RecursionError):
        return units.Unit(text)
    if word in ARCSEC:
        return _named(ARCSEC[word] * units.arcsec, "arcsec", "arcmin", "deg", "mas")
    if word in MICRONS:
        return _named(MICRONS[word] * units.um, "um", "mm", "cm", "m", "nm")
    # In capitals, M is milli: no source has megajanskys.
    if (flux := re.fullmatch(r"(\w*?)[\s-]*(?:jy|jansk(?:y|ys|ies))", word)) and flux[1] in (*PREFIXES, "m"):
        return _named(PREFIXES.get(flux[1], 1e-3) * units.Jy, "Jy", "mJy", "uJy", "nJy")
    with suppress(ValueError):
        if (brightness := parse_unit(text)).per:
            janskys = _named(brightness.janskys * units.Jy, "Jy", "mJy", "uJy", "MJy")
            return janskys / units.Unit(brightness.per) * units.Unit(brightness.times)
    return units.UnrecognizedUnit(text)


def _named(amount: units.Quantity, *names: str) -> units.UnitBase:
    """Return an amount as a unit, by one of some names if it is one of them."""
    return next((units.Unit(name) for name in names if units.Unit(name) == units.Unit(amount)), units.Unit(amount))


def unit_in_name(name: str) -> tuple[str, units.UnitBase | None]:
    """Return a column's name and unit, given a heading like `flux (mJy)`. One like `N(H2)` stays whole, with none."""
    found = re.fullmatch(r"(.*?[^\s\[(])\s*([\[(])(.+)[\])]", name.strip())
    if not found or (unit := table_unit(found[3])) is None:
        return name, None
    if not is_understood(unit):  # square brackets always hold a unit, and round ones may hold any remark
        return (found[1], unit) if found[2] == "[" else (name, None)
    is_electric = isinstance(unit, units.UnitBase) and units.A in unit.decompose().bases  # H2, CO and C are molecules
    return (name, None) if is_electric else (found[1], unit)
