"""What people call the columns of their tables, and what the names say of the frame."""

import re

#: In lower case and with letters and digits only, less any frame. The first that a table has is taken.
ALIASES = {
    "ra": r"ra(deg)?|alpha|rightascension|ra(hms|hhmmss)",
    "dec": r"(de|dec|decl)(deg)?|delta|declination|dec?(dms|ddmmss)",
    "glon": r"glon(deg)?|l|lii",
    "glat": r"glat(deg)?|b|bii",
    "name": r"name|source(name)?|designation|object|label|core(name)?|target",
}
_FRAME = r"icrs|fk[45]|[bj]?(?:19|20)[0-9]{2}(?:\.[0-9])?"
_MINUS = dict.fromkeys(map(ord, "\u2212\u2013\u2014\u2010\u2011"), "-")
_MINUS |= dict.fromkeys(map(ord, "\u00a0\u2009\u202f"), " ")


def plain_signs(text: str) -> str:
    """With the minus signs and spaces of typeset text as ASCII."""
    return text.translate(_MINUS)


def column_key(name: str) -> str:
    if name.strip() == "DE-":  # the sign, in tables of the CDS
        return "de-"
    bare = re.sub(r"[^a-z0-9]", "", re.sub(r"\[.*\]|\(.*\)", "", name.lower()))
    bare = re.sub(_FRAME, "", bare) if re.match("ra|de|alpha|right", bare) else bare
    return next((key for key, pattern in ALIASES.items() if re.fullmatch(pattern, bare)), name.strip().lower())


def stated_frame(text: str) -> tuple[str, str] | None:
    """The frame and the equinox that a name or a description states, such as ("fk4", "B1950"). ICRS has none."""
    text = text.lower()
    year = re.search(r"(?<![0-9.])([bj]?)((?:19|20)[0-9]{2}(?:\.[0-9]+)?)(?![0-9])", text)
    if "icrs" in text:
        return "icrs", ""
    if "fk4" in text or (year and "fk5" not in text and (year[1] == "b" or (not year[1] and float(year[2]) < 1984))):
        return "fk4", f"B{year[2] if year else 1950}"
    if year and float(year[2]) != 2000:
        return "fk5", f"J{year[2]}"
    return ("icrs", "") if year or "fk5" in text else None  # J2000 is within 0.03 arcsec of it
