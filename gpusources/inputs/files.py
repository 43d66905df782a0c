"""Images in FITS files or in memory. Opening one reads headers only, and any window can be read alone."""

import math
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import wraps
from itertools import product
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from gpusources.errors import InputError, NoImage
from gpusources.inputs.spectral import refer_to_plane
from gpusources.sky.grid import Window

LONGEST_SIDE = 100_000
SHORTEST_SIDE = 8
IMAGE_NAMES = ("IMAGE", "PRIMARY IMAGE", "SCI", "SIGNAL", "SCIENCE", "DATA", "MAP", "STOKES I", "BRIGHTNESS")
#: The planes that tell a map's noise, by the key of `Band` that gives one as a file.
QUALITY_NAMES = {
    "weight": ("COVERAGE", "COV", "WHT", "WEIGHT", "WEIGHTS", "IVAR", "INVVAR", "HITS", "NHITS", "HITMAP", "EXPOSURE"),
    "noise": ("ERROR", "ERROR I", "ERR", "STDEV", "STDDEV", "UNCERT", "NOISE", "RMS", "SIGMA"),
    "variance": ("VARIANCE", "VAR"),
}
HUGE = 3e38
OF_A_WCS = r"(CD|PC|PV)[0-9]|CROTA|CDELT|CUNIT|L..POLE"
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Raster:
    """A two-dimensional image: a plane of an HDU at `path`, or `array`."""

    label: str
    header: fits.Header
    shape: tuple[int, int]
    path: Path | None = None
    hdu: int = 0
    plane: tuple[int, ...] = ()
    array: np.ndarray | None = None
    wcs: WCS | None = None  # given with an array
    quality: tuple[str, "Raster"] | None = None  # the plane that tells its noise, and its kind

    def read(self, window: Window = (slice(None), slice(None))) -> np.ndarray:
        """Return a float32 copy, with NaN for all that is not finite."""
        if self.array is not None:
            data = self.array[window]
        else:
            with _opened(Path(str(self.path))) as hdus:
                data = hdus[self.hdu].section[(*self.plane, *window)]
        with np.errstate(over="ignore", invalid="ignore"):
            image = np.array(data, np.float32, order="C")
        if np.isfinite(image).all():
            return image
        lost = ~np.isfinite(image)
        if len(beyond := np.unique(data[lost][np.isfinite(data[lost])])) > 2:
            raise InputError(f"{self.label}: has values above 3e38. Set blank pixels to NaN, or rescale the map.")
        image[lost] = np.where(np.isin(data[lost], beyond), HUGE, np.nan)  # one or two such values are fill
        return image

    def spread_rows(self) -> np.ndarray:
        """Return about 64 rows that are spread over the image, for judgements that all tiles must share."""
        return self.read((slice(0, self.shape[0], max(self.shape[0] // 64, 1)), slice(None)))


def remembered(judge: Callable[..., T]) -> Callable[..., T]:
    """Return a function of a raster and plain values that keeps its results for as long as the raster lives."""
    known: WeakKeyDictionary[Raster, dict[tuple, T]] = WeakKeyDictionary()

    @wraps(judge)
    def recall(raster: Raster, *values: object) -> T:
        own = known.setdefault(raster, {})
        if values not in own:
            own[values] = judge(raster, *values)
        return own[values]

    return recall


@contextmanager
def _opened(path: Path) -> Iterator[fits.HDUList]:
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file, fits.open(file, memmap=False) as hdus:
            yield hdus
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except (OSError, EOFError, ValueError, TypeError, KeyError, IndexError, zlib.error, fits.VerifyError) as error:
        cause = str(error).split(". ")[0].split(", ")[0].strip()
        remedy = "Give a config file with --config." if path.suffix == ".toml" else "Give a whole FITS image."
        raise InputError(f"{path}: is not FITS, or is truncated or damaged ({cause}). {remedy}") from None


def open_raster(
    source: Any, label: str, hdu: int | str | None = None, plane: int | None = None, wcs: Any = None
) -> Raster:
    """Open any form of image that `Band` takes. `label` names it in messages if it has no path."""
    if isinstance(source, tuple) and len(source) == 2 and isinstance(source[1], WCS | fits.Header):
        source, wcs = source
    if isinstance(source, str | os.PathLike):
        raster = _open_file(Path(source), hdu, plane)
    elif isinstance(source, fits.HDUList):
        raster = _from_hdus(source, label, None, hdu, plane)
    elif isinstance(source, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        raster = _from_hdus([source], label, None, None, plane)
    else:
        raster = _from_array(source, label, plane)
    if isinstance(wcs, fits.Header):
        return replace(raster, header=wcs if raster.path is None and not raster.header else _merged(raster.header, wcs))
    return raster if wcs is None else replace(raster, wcs=wcs)


def _open_file(path: Path, hdu: int | str | None, plane: int | None) -> Raster:
    if (match := re.fullmatch(r"(.+)\[([^\]]+)\]", str(path))) and not path.exists():
        path = Path(match[1])
        if hdu is None:
            hdu = int(match[2]) if match[2].isdecimal() else match[2]
    with _opened(path) as hdus:
        raster = _from_hdus(hdus, str(path), path.absolute(), hdu, plane)
        chosen = hdus[raster.hdu]
        plain = hdus.fileinfo(0)["file"].compression is None and not isinstance(chosen, fits.CompImageHDU)
        if plain and hdus.fileinfo(raster.hdu)["datLoc"] + chosen.size > path.stat().st_size:
            raise InputError(f"{path}: is truncated: it is shorter than its header says. Copy or download it again.")
    return raster


def _from_hdus(hdus: Any, label: str, path: Path | None, wanted: int | str | None, plane: int | None) -> Raster:
    images = {}
    for number, hdu in enumerate(hdus):
        if hdu.is_image and len(hdu.shape) >= 2 and 0 not in hdu.shape:
            _check_sides(hdu.shape[-2:], label, least=1)  # before the next header is sought beyond the data
            images[number] = str(hdu.name).upper()
    if wanted is not None:
        found = [number for number, name in images.items() if wanted == number or str(wanted).upper() == name]
    else:
        named = [number for number, name in images.items() if name in IMAGE_NAMES]
        named = named or [number for number, name in images.items() if _kind_and_band(name)[0] in IMAGE_NAMES]
        found = named or ([0] if 0 in images else list(images))
    if len(found) != 1:
        listing = ", ".join(f"{number} ({name})" for number, name in images.items())
        if not images and any("HEALPIX" in str(hdu.header.get("PIXTYPE", "")).upper() for hdu in hdus):
            raise InputError(
                f"{label}: is a HEALPix table, and no image. Reproject the field onto a flat grid first,"
                " as with reproject.reproject_from_healpix."
            )
        if not images:
            raise NoImage(f"{label}: has no image, or is truncated before it. Give a FITS file with a 2-D map.")
        cause = "has several images" if found else f"has no image in HDU {wanted}"
        raise InputError(f"{label}: {cause}. Choose one with --hdu or as file.fits[N], from: {listing}.")

    def raster(number: int) -> Raster:
        hdu = hdus[number]
        header = _merged(hdus[0].header, hdu.header) if number else _merged(hdu.header)
        index = _plane_index(hdu.shape, plane, label)
        refer_to_plane(header, hdu.shape, index)
        for key, value in _own_beam(hdus, header, plane or 0, math.prod(hdu.shape[:-2])).items():
            header[key] = value
        return Raster(label, header, hdu.shape[-2:], path, number, index, None if path else hdu.data[index])

    ours = str(hdus[0].header.get("CREATOR", "")).startswith("gpusources")  # its errors are those of calibration
    own_kind, own_band = _kind_and_band(images[found[0]])
    has_planes = not ours and own_kind in (*IMAGE_NAMES, "PRIMARY")
    for kind, names in QUALITY_NAMES.items() if has_planes else ():
        for number, name in images.items():
            if _kind_and_band(name) in product(names, [own_band]) and hdus[number].shape == hdus[found[0]].shape:
                return replace(raster(found[0]), quality=(kind, raster(number)))
    return raster(found[0])


def _kind_and_band(name: str) -> tuple[str, str]:
    """Return the two parts of an HDU's name. A file with several bands names them like `STDDEV_1MM` or `NHITS_2`."""
    found = re.fullmatch(r"(.+)_([0-9]\w*)", name)
    return (found[1], found[2]) if found else (name, "")


def _own_beam(hdus: Any, header: fits.Header, plane: int, planes: int) -> dict[str, tuple[Any, str]]:
    """Return the cards of a plane's own beam, from a table or from cards like BMAJ1. They beat those of the cube."""
    if tabled := _tabled_beam(hdus, plane, planes if "BMAJ" in header else None):
        return {key: (value, "[deg]") for key, value in tabled.items()}
    channels = sum(bool(re.fullmatch(r"BMAJ[1-9][0-9]*", key)) for key in header)
    if not channels or (planes % channels and "BMAJ" in header):
        return {}
    own = {key: f"{key}{plane % channels + 1}" for key in ("BMAJ", "BMIN", "BPA")}
    return {key: (header[name], header.comments[name]) for key, name in own.items() if name in header}


def _tabled_beam(hdus: Any, plane: int, planes: int | None) -> dict[str, float]:
    """Return a plane's beam in CASA's table, whose rows run over channels and then polarisations.

    With a count of `planes`, it must have a row for each. A map that was made from a cube may still carry the table.
    """
    table = next((hdu for hdu in hdus if hdu.name == "BEAMS" and isinstance(hdu, fits.BinTableHDU)), None)
    if table is None or planes not in (None, table.header["NAXIS2"]):
        return {}
    try:
        rows = table.data[
            np.lexsort(
                [table.data[key] for key in ("CHAN", "POL") if key in table.columns.names] or [table.data["BMAJ"] * 0]
            )
        ]
        usual = {"BMAJ": "arcsec", "BMIN": "arcsec", "BPA": "deg"}
        row = rows[plane if len(rows) > 1 else 0]
        return {
            key: units.Unit(table.columns[key].unit or unit).to("deg", float(row[key])) for key, unit in usual.items()
        }
    except (KeyError, IndexError, ValueError):
        return {}


def _merged(*headers: fits.Header) -> fits.Header:
    """Return the readable cards of the headers, the later winning. Only the last header with a WCS gives the WCS."""
    merged: dict[str | int, fits.Card] = {}
    with warnings.catch_warnings(action="ignore"):
        for header in headers:
            if "CTYPE1" in header:
                merged = {key: card for key, card in merged.items() if not re.match(OF_A_WCS, card.keyword)}
            for card in header.copy().cards:
                with suppress(fits.VerifyError, ValueError):
                    card.verify("silentfix")
                    if card.keyword not in ("", "COMMENT") and card.value is not None:  # reading it may raise
                        merged[id(card) if card.keyword == "HISTORY" else card.keyword] = card
    return fits.Header(merged.values())


def _from_array(source: Any, label: str, plane: int | None) -> Raster:
    is_nddata = hasattr(source, "meta") and hasattr(source, "wcs")
    pixels = source.data if is_nddata else getattr(source, "value", source)
    data = np.ma.asarray(pixels.get() if hasattr(pixels, "__cuda_array_interface__") else pixels)
    if data.ndim < 2 or data.dtype.kind not in "biuf":
        raise InputError(f"{label}: is not an image. Give a path, an HDU, an NDData, or a 2-D array with wcs=.")
    if is_nddata and source.mask is not None:
        data = np.ma.array(data, mask=source.mask)
    index = _plane_index(data.shape, plane, label)
    array = np.ma.filled(data[index].astype(float), np.nan) if np.ma.is_masked(data) else np.asarray(data[index])
    meta = source.meta if is_nddata else {}
    plain = (
        [] if isinstance(meta, fits.Header) else [(k, v) for k, v in meta.items() if isinstance(v, int | float | str)]
    )
    with warnings.catch_warnings(action="ignore"):
        cards = [(str(k).upper(), v) for k, v in plain if f"{k}{v}".isascii() and f"{k}{v}".isprintable() and v == v]
        header = _merged(meta if isinstance(meta, fits.Header) else fits.Header(cards))
    if getattr(source, "unit", None) is not None:
        header["BUNIT"] = str(source.unit)
    _check_sides(array.shape, label, least=1)
    return Raster(label, header, array.shape, plane=index, array=array, wcs=source.wcs if is_nddata else None)


def _plane_index(shape: tuple[int, ...], plane: int | None, label: str) -> tuple[int, ...]:
    count = math.prod(shape[:-2])
    if (plane is None and count > 1) or (plane or 0) >= count:
        raise InputError(f"{label}: has {count} plane(s). Name the map's with --plane, from 0 to {count - 1}.")
    return tuple(int(i) for i in np.unravel_index(plane or 0, shape[:-2])) if len(shape) > 2 else ()


def _check_sides(shape: tuple[int, ...], label: str, least: int = SHORTEST_SIDE) -> None:
    if not least <= min(shape) <= max(shape) <= LONGEST_SIDE:
        raise InputError(
            f"{label}: is {shape[1]} x {shape[0]} pixels, but a side must be {SHORTEST_SIDE} to {LONGEST_SIDE}."
            " Check its header, or cut it into several fields."
        )


def open_map(
    source: Any, label: str, hdu: int | str | None = None, plane: int | None = None, wcs: Any = None
) -> Raster:
    """Open an image that is large enough to search."""
    raster = open_raster(source, label, hdu, plane, wcs)
    _check_sides(raster.shape, raster.label)
    return raster
