"""The unit of a map. Flux units become MJy/sr; any other is measured as it is."""

import re
import warnings
from dataclasses import dataclass

from astropy import units

from gpusources.sky.constants import JY_PER_ARCSEC2

PREFIXES = {"": 1.0, "k": 1e3, "mega": 1e6, "milli": 1e-3, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "micro": 1e-6}
PREFIXES |= {"n": 1e-9, "nano": 1e-9}
_AREAS = {"sr": 1e6 / JY_PER_ARCSEC2, "arcsec2": 1.0, "arcmin2": 3600.0, "deg2": 3600.0**2}
_SPELLINGS = {"ster": "sr", "sterad": "sr", "steradian": "sr", "str": "sr", "bm": "beam", "pix": "pixel", "px": "pixel"}
_SPELLINGS |= {"sqarcsec": "arcsec2", "squarearcsec": "arcsec2", "asec2": "arcsec2", "pixels": "pixel"}
#: As radio packages append it. astropy would put it under the bar of Jy/beam.
_VELOCITY = re.compile(r"(?i)(?<=\S)[\s.*]+(k?m)\s*(?:/\s*s|[\s.*]s(?:\^|\*\*)?-1)\s*$")
VELOCITY = "km / s"


@dataclass(frozen=True)
class Unit:
    """`janskys` per `per` (beam, pixel or a solid angle), `times` km / s in a moment map.

    `per` is empty for a unit of any other kind.
    """

    text: str
    janskys: float = 1.0
    per: str = ""
    times: str = ""

    @property
    def is_flux(self) -> bool:
        """Return whether it is a unit of flux, with no further factor as a moment map has."""
        return bool(self.per) and not self.times

    @property
    def working(self) -> str:
        """Return the unit that the map has after `to_working`."""
        return self.text if not self.per else "MJy km / (sr s)" if self.times else "MJy/sr"

    def to_working(self, beam_area: float, pixel_area: float) -> float:
        """Return the factor to the working unit. Areas are in square arcsec."""
        if not self.per:
            return 1.0
        if self.per == "sr":
            return self.janskys / 1e6
        return self.janskys / (_AREAS | {"beam": beam_area, "pixel": pixel_area})[self.per] / JY_PER_ARCSEC2


def parse_unit(text: str) -> Unit:
    """Return the unit that a text names, or raise ValueError for a flux unit that cannot be read with certainty."""
    plain = re.sub(r"(?i)jansk(ys|ies|y)", "Jy", text.strip().strip("[]'\""))
    velocity = _VELOCITY.search(plain) if re.search(r"(?i)jy\s*/", plain) else None
    flux = plain[: velocity.start()] if velocity else plain
    found = _by_astropy(flux) or (_by_spelling(flux) if "jy" in flux.lower() else None)
    if found is None:
        return Unit(re.split(r"\s+/\s+(?=\w+\s+\w)|\s{2,}/", plain)[0].strip())
    janskys, per, times = found
    if velocity:
        janskys, times = janskys * (1 if len(velocity[1]) == 2 else 1e-3), VELOCITY
    if not 0 < janskys < 1e300:
        raise ValueError("its factor is zero, or out of all range")
    if per in ("beam", "pixel", "arcsec2") and re.search(r"MJy|(?i:megajy)", plain):
        raise ValueError("megajanskys on so small an area are not credible: it may mean mJy")
    janskys = float(f"{janskys:.14g}")
    name = {1.0: "Jy", 1e6: "MJy", 1e-3: "mJy"}.get(janskys) if janskys != 1e6 or per == "sr" else None
    return Unit(f"{name or f'{janskys!r} Jy'}/{per}{' km/s' * bool(times)}", janskys, per, times)


def _by_astropy(text: str) -> tuple[float, str, str] | None:
    """Return the parts of a unit that astropy knows, in any order and at any scale."""
    try:
        with warnings.catch_warnings(action="ignore"):
            unit = units.Unit(text)
    except (ValueError, TypeError, OverflowError, RecursionError):
        return None
    areas = sorted((*_AREAS, "beam", "pixel"), key=lambda per: units.Unit(per).bases[0] not in unit.bases)
    for per in areas:
        for times in ("", VELOCITY):
            if unit.is_equivalent(wanted := units.Jy / units.Unit(per) * units.Unit(times)):
                return unit.to(wanted), per, times
    return None


def _by_spelling(text: str) -> tuple[float, str, str]:
    """Return the parts of a unit that astropy does not know: other letter cases, words, or a comment after it."""
    text = re.sub(r"^10\s*(?:\^|\*\*)\s*[({]?([-+]?[0-9]+)[)}]?", r"1e\1", text.replace("\u00b2", "2"))
    text = re.sub(r"(?i)(?<=[a-z])(?:\^|\*\*)[({]?(-?[12])[)}]?", r"\1", text)
    text = re.sub(r"(?i)\(([a-z0-9 ]+)\)", r"\1", text)
    words = r"(?:sq(?:uare)?\s*)?[a-z]+"
    match = re.fullmatch(
        rf"(?:([0-9.]+(?:e[-+]?[0-9]+)?)\s*)?([a-z\u00b5\u03bc]*)\s*jy"
        rf"(?:\s*(?:/|\bper\b)\s*({words}2?)|[\s.*]+({words})-([12]))\s*(?:[/#!]\s+\S+.*|\s/.*)?",
        text,
        re.IGNORECASE,
    )
    if not match:
        raise ValueError("it does not say per what (beam, pixel or solid angle)")
    number, prefix, below, negative, power = match.groups()
    per = re.sub(r"\s", "", below or negative + ("2" if power == "2" else "")).lower()
    per = _SPELLINGS.get(per, per)
    if per not in (*_AREAS, "beam", "pixel") or prefix.lower() not in (*PREFIXES, "m"):
        raise ValueError("it is not a known flux unit")
    if prefix.lower() != "m":
        factor = PREFIXES[prefix.lower()]
    elif f"{prefix}Jy" in text:
        factor = 1e6 if prefix == "M" else 1e-3
    else:  # the letter case says nothing: maps come in mega per steradian, and in milli per anything smaller
        factor = 1e6 if per == "sr" else 1e-3
    return factor * float(number or 1), per, ""
