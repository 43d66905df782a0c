"""What the user asked for, checked once. Options, config files and the Python function all come through here."""

import difflib
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from gpusources import quantities
from gpusources.backends import device_index
from gpusources.errors import InputError

MOST_BANDS = 32
PRESETS = ("default", "paper")
FORMATS = ("csv", "votable", "getsources")
#: What --save can add, and the presets that have it.
SAVES = {
    **dict.fromkeys(("observed", "detection", "shapes", "errors", "cutouts"), PRESETS),
    **dict.fromkeys(("single", "clean", "accumulated"), PRESETS),
    **dict.fromkeys(("flattened", "scaling", "annuli", "combined", "segmentation"), ("paper",)),
}
#: Of those, the kinds that come from the single scales, and those that the method hands over as it works.
SCALE_SAVES = {"single", "clean", "accumulated", "combined", "segmentation"}
STREAMED_SAVES = SCALE_SAVES | {"detection", "flattened", "scaling"}


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or all of them."""
    known = list(known)
    close = difflib.get_close_matches(word.lower().replace("-", "_"), known, 1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known)}."


def checked(name: str, value: Any, parse: Callable[[Any], Any]) -> Any:
    """Parse a setting, or say which one is wrong."""
    try:
        return None if value is None else parse(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} = {value!r} cannot be used: {str(error).rstrip('.')}.".replace("?.", "?")) from None


def _switch(value: Any) -> bool:
    if not (isinstance(value, bool) or type(value).__name__ in ("bool", "bool_")):
        raise ValueError("it must be true or false, without quotes")
    return bool(value)


def _whole(least: int, most: int = 10**6) -> Callable[[Any], int]:
    def parse(value: Any) -> int:
        text = isinstance(value, str) and value.strip().isdecimal()
        if (
            isinstance(value, bool)
            or not (text or isinstance(value, numbers.Integral))
            or not least <= int(value) <= most
        ):
            raise ValueError(f"it must be a whole number from {least} to {most}")
        return int(value)

    return parse


def _text(value: Any) -> str:
    if isinstance(value, bool | list | dict) or not str(value).strip():
        raise ValueError("it must be a text that is not empty")
    return f"{value:g}" if isinstance(value, float) else str(value).strip()


def _words(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(word.strip() for item in items for word in _text(item).split(",") if word.strip())


def _choices(known: Iterable[str]) -> Callable[[Any], tuple[str, ...]]:
    def parse(value: Any) -> tuple[str, ...]:
        for word in (words := tuple(word.lower() for word in _words(value))):
            if word not in known:
                raise ValueError(f"{word!r} is not known. {suggest(word, known)}")
        return words

    return parse


def _preset(value: Any) -> str:
    if (word := _text(value).lower()) not in PRESETS:
        raise ValueError(suggest(word, PRESETS))
    return word


def _hdu(value: Any) -> int | str:
    return _whole(0)(value) if _text(value).lstrip("-").isdecimal() else _text(value)


def _extent(value: Any) -> tuple[float, float]:
    sides = [quantities.angle(side) for side in _words(value)]
    if len(sides) not in (1, 2):
        raise ValueError("give a width, or a width and a height, like 20arcmin,10arcmin")
    return sides[0], sides[-1]


def _center(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(str, value))
    return f"{value.icrs.ra.deg} {value.icrs.dec.deg}" if hasattr(value, "icrs") else _text(value)


BAND_PARSERS: dict[str, Callable[[Any], Any]] = {
    "name": _text,
    "wavelength": quantities.wavelength,
    "unit": _text,
    "telescope": _text,
    "hdu": _hdu,
    "plane": _whole(0),
    "beam": quantities.beam,
    "beam_area": quantities.area,
    "max_size": quantities.angle,
    "detect": _switch,
}
BAND_IMAGES = ("image", "mask", "detection_image", "detection_mask")
#: Settings that can be given for all bands at once, or by band name.
PER_BAND = (*(key for key in BAND_PARSERS if key != "detect"), *BAND_IMAGES[1:])


@dataclass(frozen=True, eq=False)
class Band:
    """One map, and whatever its header lacks or has wrong. The keywords are the keys of `[[band]]` in a config file.

    `image` is a path, an HDU, an `HDUList`, an `NDData`, or an array with `wcs`. Masks and the detection image take
    the same forms; a bare array is on the image's grid. Angles are in arcsec and wavelengths in microns, unless they
    carry a unit.
    """

    image: Any
    _: KW_ONLY
    name: Any = None
    wavelength: Any = None
    unit: Any = None
    telescope: Any = None
    hdu: Any = None
    plane: Any = None
    beam: Any = None
    beam_area: Any = None
    max_size: Any = None
    detect: bool = True
    mask: Any = None
    detection_image: Any = None
    detection_mask: Any = None
    wcs: Any = None

    def __post_init__(self) -> None:
        for key, parse in BAND_PARSERS.items():
            object.__setattr__(self, key, checked(key, getattr(self, key), parse))


RUN_PARSERS: dict[str, Callable[[Any], Any]] = {
    "preset": _preset,
    "detect": _words,
    "aperture_correction": _switch,
    "pixel": quantities.angle,
    "reference": _text,
    "center": _center,
    "size": _extent,
    "device": lambda value: _text(value).lower(),
    "threads": _whole(1, 1024),
    "save": _choices((*SAVES, "all")),
    "formats": _choices(FORMATS),
    "report": _switch,
    "tile": _whole(64),
    "workers": _whole(1, 1024),
    "scheduler": _text,
    "overwrite": _switch,
}


@dataclass(frozen=True, eq=False)
class Settings:
    """A whole run.

    `per_band` maps a key of `Band` to values by band or file name, with "" for all, and beats `bands`.
    """

    bands: tuple[Band, ...]
    per_band: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    preset: str = "default"
    detect: Any = None
    aperture_correction: bool = True
    positions: Any = None
    pixel: Any = None
    reference: Any = None
    center: Any = None
    size: Any = None
    device: str = "auto"
    threads: int | None = None
    save: tuple[str, ...] = ()
    formats: tuple[str, ...] = ()
    report: bool = True
    tile: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    output: str | os.PathLike[str] | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        for key, parse in RUN_PARSERS.items():
            object.__setattr__(self, key, checked(key, getattr(self, key), parse))
        device_index(self.device)
        if not 1 <= len(self.bands) <= MOST_BANDS:
            raise InputError(f"There are {len(self.bands)} maps. Give 1 to {MOST_BANDS}, as files or with --config.")
        if (self.center is None) != (self.size is None):
            raise InputError("A cut-out needs both --center and --size. Give both, or neither.")
        if "all" in self.save:
            object.__setattr__(self, "save", tuple(kind for kind, presets in SAVES.items() if self.preset in presets))
        if lacking := [kind for kind in self.save if self.preset not in SAVES[kind]]:
            raise InputError(
                f"The default preset makes no {lacking[0]} images. Leave that out, or give --preset paper."
            )


RUN_KEYS = tuple(item.name for item in fields(Settings) if item.name not in ("bands", "per_band"))


def with_options(base: Mapping[str, Any], options: Mapping[str, Any]) -> Settings:
    """Settings from a config file's values, overridden by the options that are not None."""
    values, per_band = dict(base), {key: dict(table) for key, table in base.get("per_band", {}).items()}
    for key, value in options.items():
        if key not in (*RUN_KEYS, *PER_BAND, "bands"):
            raise InputError(f"The option {key!r} is not known. {suggest(key, (*RUN_KEYS, *PER_BAND))}")
        if value is not None and key in PER_BAND:
            table = (
                {_text(k) if k != "" else "": v for k, v in value.items()}
                if isinstance(value, Mapping)
                else {"": value}
            )
            per_band[key] = table if "" in table else per_band.get(key, {}) | table
        elif value is not None:
            values[key] = value
    return Settings(**{"bands": (), **values, "per_band": per_band})
