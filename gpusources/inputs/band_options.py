"""What can be said of one map, each declared once. This module imports nothing heavy, so that --help is quick."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from gpusources.inputs import quantities
from gpusources.inputs.parsing import as_switch, as_text, as_whole


class BandOption(NamedTuple):
    metavar: str
    help: str
    parse: Callable[[object], object] | None = None  # None for an image


def is_file_name(text: str) -> bool:
    """Return whether a text names a FITS file, and not a number or a table of text."""
    return bool(re.search(r"(?i)\.(fits?|fts|fz|gz)\b", re.sub(r"(?i)\.(e?csv|tsv|txt|dat|xml|vot)\.gz$", "", text)))


def is_none(value: object) -> bool:
    """Return whether the word `none` stands in the place of a file."""
    return isinstance(value, str) and value.strip().lower() == "none"


def _yes_or_no(value: object) -> bool:
    words = dict.fromkeys(("yes", "true"), True) | dict.fromkeys(("no", "false"), False)
    if (word := str(value).strip().lower()) not in words:
        raise ValueError("it must be yes or no")
    return words[word]


def _hdu(value: object) -> int | str:
    return as_whole(0)(value) if as_text(value).lstrip("-").isdecimal() else as_text(value)


def _offset(value: object) -> float | Path:
    if isinstance(value, os.PathLike) or (isinstance(value, str) and is_file_name(value)):
        return Path(value)
    number, unit = quantities.split(value)
    if unit.replace(" ", "") not in ("", "mjy/sr"):
        raise ValueError("give it in MJy/sr, or name a calibrated FITS map")
    return number


def _beam_profile(value: Any) -> tuple[tuple[float, float], ...]:
    """Return the share of the flux and the FWHM in arcsec of each Gaussian, with the narrowest first."""
    pairs = [part.split("@") for part in value.split(",")] if isinstance(value, str) else value
    if not 0 < len(pairs) <= 4 or any(len(pair) != 2 for pair in pairs):
        raise ValueError("it must be one to four shares of the flux, each with its FWHM, like 0.8@11,0.2@45")
    parts = sorted(((float(share), quantities.angle(fwhm)) for share, fwhm in pairs), key=lambda part: part[1])
    if not (parts[0][0] > 0 and 0.5 <= sum(share for share, _ in parts) <= 1.1):
        raise ValueError("its shares are of the flux, and not of the peak, so they must add up to about 1")
    if not sum(share / fwhm**2 for share, fwhm in parts) > 0:
        raise ValueError("its parts must add up to a peak")
    return tuple(parts)


#: Each can be given for all bands at once, or by band name.
BAND_OPTIONS = {
    "name": BandOption("[FILE=]NAME", "The band's name. Default: its wavelength.", as_text),
    "wavelength": BandOption("[FILE=]MICRONS", "Or with a unit: 1.1mm, 230GHz.", quantities.wavelength),
    "unit": BandOption("[BAND=]UNIT", "Such as MJy/sr, Jy/beam or Jy/pixel.", as_text),
    "telescope": BandOption(
        "[BAND=]NAME",
        "Herschel, SCUBA-2 or MIPS gives its beams; any other name stops that. ALMA or interferometer sets the score.",
        as_text,
    ),
    "hdu": BandOption("[FILE=]HDU", "The HDU with the map, by number or name.", _hdu),
    "plane": BandOption("[FILE=]N", "The plane of a cube, from 0.", as_whole(0)),
    "beam": BandOption(
        "[BAND=]FWHM", "Arcsec, or MAJORxMINOR@PA. Repeatable; a bare value sets every band.", quantities.beam
    ),
    "beam_area": BandOption("[BAND=]AREA", "Square arcsec, for Jy/beam.", quantities.area),
    "psf": BandOption("[BAND=]FILE", "The whole point-spread function, on any pixels, which its header gives."),
    "beam_profile": BandOption(
        "[BAND=]SHARE@FWHM,...", "Or the beam in the map as up to four Gaussians, such as 0.8@11,0.2@45.", _beam_profile
    ),
    "max_size": BandOption("[BAND=]FWHM", "The largest source, in arcsec. Default: 6 beams.", quantities.angle),
    "offset": BandOption("[BAND=]MJy/sr|FILE", "What a map lacks of its zero level, or a calibrated map.", _offset),
    "mask": BandOption("[BAND=]FILE", "Observational mask: non-zero is good."),
    "detection_image": BandOption("[BAND=]FILE", "An image to detect in, in place of the map."),
    "detection_mask": BandOption("[BAND=]FILE", "A mask for detection only."),
    "noise": BandOption("[BAND=]FILE", "The rms of each pixel, if no HDU of the map has it."),
    "variance": BandOption("[BAND=]FILE", "Or its variance."),
    "weight": BandOption("[BAND=]FILE", "Or its weight, or its count of hits."),
    "primary_beam": BandOption("[BAND=]FILE|none", "Default: the file beside the map under CASA's name."),
    "pb_corrected": BandOption(
        "[BAND=]yes|no", "Whether the map is divided by that. Default: by its name, or its noise.", _yes_or_no
    ),
}
PER_BAND = tuple(BAND_OPTIONS)
BAND_PARSERS = {name: option.parse for name, option in BAND_OPTIONS.items() if option.parse} | {"detect": as_switch}
BAND_IMAGES = ("image", *(name for name, option in BAND_OPTIONS.items() if not option.parse))
