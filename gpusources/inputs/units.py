"""The unit of a map. Flux units become MJy/sr; any other is measured as it is."""

import re
from dataclasses import dataclass

from gpusources.sky.constants import JY_PER_ARCSEC2

_PREFIXES = {"": 1.0, "k": 1e3, "mega": 1e6, "milli": 1e-3, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "micro": 1e-6}
_PREFIXES |= {"n": 1e-9}
_AREAS = {"sr": 1e6 / JY_PER_ARCSEC2, "arcsec2": 1.0, "arcmin2": 3600.0, "deg2": 3600.0**2}
_SPELLINGS = {"ster": "sr", "sterad": "sr", "steradian": "sr", "str": "sr", "bm": "beam", "pix": "pixel", "px": "pixel"}
_SPELLINGS |= {"sqarcsec": "arcsec2", "squarearcsec": "arcsec2", "asec2": "arcsec2", "pixels": "pixel"}


@dataclass(frozen=True)
class Unit:
    """`janskys` per `per` (beam, pixel or a solid angle). `per` is empty for a unit that is no flux."""

    text: str
    janskys: float = 1.0
    per: str = ""

    def to_working(self, beam_area: float, pixel_area: float) -> float:
        """The factor to MJy/sr, or 1 for a unit that is no flux. Areas are in square arcsec."""
        if not self.per:
            return 1.0
        if self.per == "sr":
            return self.janskys / 1e6
        return self.janskys / (_AREAS | {"beam": beam_area, "pixel": pixel_area})[self.per] / JY_PER_ARCSEC2


def parse_unit(text: str) -> Unit:
    """Raises ValueError for a flux unit that cannot be read with certainty."""
    plain = re.sub(r"(?i)jansk(ys|ies|y)", "Jy", text.strip().strip("[]'\""))
    if "jy" not in plain.lower():
        return Unit(re.split(r"\s+/\s+(?=\w+\s+\w)|\s{2,}/", plain)[0].strip())
    plain = re.sub(r"\^|\*\*|[(){}]", "", plain.replace("\u00b2", "2"))
    words = r"(?:sq(?:uare)?\s*)?[a-z]+"
    match = re.fullmatch(
        rf"(?:([0-9.]+(?:e[-+]?[0-9]+)?)\s*)?([a-z\u00b5\u03bc]*)\s*jy"
        rf"(?:\s*(?:/|\bper\b)\s*({words}2?)|[\s.*]+({words})-([12]))\s*(?:[/#!]\s+\S+.*|\s/.*)?",
        plain,
        re.IGNORECASE,
    )
    if not match:
        raise ValueError("it does not say per what (beam, pixel or solid angle)")
    number, prefix, below, negative, power = match.groups()
    per = re.sub(r"\s", "", below or negative + ("2" if power == "2" else "")).lower()
    per = _SPELLINGS.get(per, per)
    if per not in (*_AREAS, "beam", "pixel") or prefix.lower() not in (*_PREFIXES, "m"):
        raise ValueError("it is not a known flux unit")
    if prefix.lower() != "m":
        factor = _PREFIXES[prefix.lower()]
    elif f"{prefix}Jy" in plain:
        factor = 1e6 if prefix == "M" else 1e-3
    else:  # the letter case says nothing: maps come in mega per steradian, and in milli per anything smaller
        factor = 1e6 if per == "sr" else 1e-3
    if per in ("beam", "pixel", "arcsec2") and factor == 1e6:
        raise ValueError("megajanskys on so small an area are not credible: it may mean mJy")
    janskys = factor * float(number or 1)
    if janskys <= 0:
        raise ValueError("its factor is zero")
    name = {1.0: "Jy", 1e6: "MJy", 1e-3: "mJy"}.get(janskys, f"{janskys!r} Jy")
    return Unit(f"{name}/{per}", janskys, per)
