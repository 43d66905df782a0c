"""What people call the columns of their tables, which of them are the coordinates, and in which frame."""

import re
from collections.abc import Sequence
from typing import NamedTuple

ICRS, GALACTIC = ("icrs", ""), ("galactic", "")
#: The names of coordinates, in lower case and with letters and digits only, less any frame.
_PLAIN = {
    "ra": r"ra(deg|hms|hhmmss)?|rightascension",
    "dec": r"(de|dec|decl)(deg|dms|ddmmss)?|declination",
    "glon": r"glon(deg)?|lii",
    "glat": r"glat(deg)?|bii",
}
#: These are also the names of spectral indices, virial parameters, luminosities and axes.
_AMBIGUOUS = {"ra": "alpha", "dec": "delta", "glon": "l", "glat": "b"}
_NAME = r"name|source(name)?|designation|object|label|core(name)?|target"
#: As the CDS splits a position.
PARTS = {"ra": ("rah", "ram", "ras"), "dec": ("de-", "ded", "dem", "des")}
_FRAME = r"icrs|fk[45]|[bj]?(?:19|20)[0-9]{2}(?:\.[0-9])?"
_MINUS = dict.fromkeys(map(ord, "\u2212\u2013\u2014\u2010\u2011"), "-")
_MINUS |= dict.fromkeys(map(ord, "\u00a0\u2009\u202f"), " ")


def plain_signs(text: str) -> str:
    """Return a text with the minus signs and spaces of typeset text as ASCII."""
    return text if text.isascii() else text.translate(_MINUS)


def _bare(name: str) -> str:
    """Return the letters and digits of a name in lower case, without brackets and a coordinate's frame."""
    bare = re.sub(r"[^a-z0-9]", "", re.sub(r"\[.*\]|\(.*\)", "", name.lower()))
    return re.sub(_FRAME, "", bare) if re.match("ra|de|alpha|right", bare) else bare


def column_key(name: str) -> str:
    """Return what a column may be, by its name alone: a coordinate, `name`, or else its own name in lower case."""
    if name.strip() == "DE-":  # the sign, in tables of the CDS
        return "de-"
    bare = _bare(name)
    for key, pattern in _PLAIN.items():
        if re.fullmatch(pattern, bare) or bare == _AMBIGUOUS[key]:
            return key
    return "name" if re.fullmatch(_NAME, bare) else name.strip().lower()


def stated_frame(text: str) -> tuple[str, str] | None:
    """Return the frame and the equinox that a name or a description states, such as ("fk4", "B1950"), or None."""
    text = text.lower()
    year = re.search(r"(?<![0-9.])([bj]?)((?:19|20)[0-9]{2}(?:\.[0-9]+)?)(?![0-9])", text)
    if "icrs" in text:
        return ICRS
    if "fk4" in text or (year and "fk5" not in text and (year[1] == "b" or (not year[1] and float(year[2]) < 1984))):
        return "fk4", f"B{year[2] if year else 1950}"
    if year and float(year[2]) != 2000:
        return "fk5", f"J{year[2]}"
    return ICRS if year or "fk5" in text else None  # J2000 is within 0.03 arcsec of it


class _Pair(NamedTuple):
    """Columns that may give the positions. Of several, the least in the order of these fields is taken."""

    ambiguous: int  # how many of its names may mean something else
    galactic: bool
    precessed: bool
    unlike: bool  # its two names are not of one form, as `RA_peak` and `_DEJ2000`
    decorated: bool  # its names are not simply the keys
    place: int  # of its first column in the table
    keys: tuple[tuple[str, str], ...]  # each key, with the name of its column


def _form(name: str) -> str:
    """Return a coordinate's name without the word for its axis."""
    return re.sub(r"right.?ascension|declination|decl|dec|de(?!g)|ra|alpha|delta|glon|glat", "", name.lower(), count=1)


def _is_ambiguous(name: str) -> bool:
    """Return whether a coordinate's name may mean something else. `ALPHA_J2000` cannot."""
    return _bare(name) in _AMBIGUOUS.values() and stated_frame(name) is None


def coordinate_columns(names: Sequence[str]) -> dict[str, str]:
    """Return the columns that give a table's positions, by their keys. There are none unless they make a pair."""
    by_key: dict[str, list[str]] = {}
    for name in names:
        by_key.setdefault(column_key(name), []).append(name)
    pairs = []
    for lon_key, lat_key in (("ra", "dec"), ("glon", "glat")):
        for lon, lat in ((lon, lat) for lon in by_key.get(lon_key, ()) for lat in by_key.get(lat_key, ())):
            frames = {stated_frame(lon), stated_frame(lat)} - {None}
            if len(frames) < 2:
                pair = _Pair(
                    ambiguous=_is_ambiguous(lon) + _is_ambiguous(lat),
                    galactic=lon_key == "glon",
                    precessed=bool(frames - {ICRS}),
                    unlike=_form(lon) != _form(lat),
                    decorated=lon.strip().lower() != lon_key,
                    place=names.index(lon),
                    keys=((lon_key, lon), (lat_key, lat)),
                )
                pairs.append(pair)
    parts = [*PARTS["ra"], *PARTS["dec"]]
    if all(key in by_key for key in parts):
        pairs.append(_Pair(0, False, False, False, True, len(names), tuple((key, by_key[key][0]) for key in parts)))
    return dict(min(pairs).keys) if pairs else {}
