"""What each map is: the user's word first, then the header's, then the instrument's. No pixel is read here."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.wcs import WCS

from gpusources.errors import InputError, Warn
from gpusources.inputs import headers, primary_beam
from gpusources.inputs.band_options import BAND_IMAGES, is_none
from gpusources.inputs.beams import GUESS_ERROR, GUESS_ERROR_PER_BEAM, beam_of, beam_off_axis
from gpusources.inputs.celestial import celestial_wcs, undeclared_distortion
from gpusources.inputs.files import Raster, open_map, open_raster
from gpusources.inputs.request import Band, FieldRequest
from gpusources.inputs.units import Unit, parse_unit
from gpusources.sky.beams import Profile
from gpusources.sky.constants import GAUSSIAN_AREA
from gpusources.sky.frame import DENSITY, is_density_unit
from gpusources.sky.grid import central_jacobian

DEFAULT_MAX_SIZE = 6.0  # beams
INTERFEROMETERS = ("INTERFEROMETER", "ALMA", "ACA", "NOEMA", "PDBI", "SMA", "CARMA", "VLA", "EVLA", "JVLA", "ATCA")
#: The noise goes as this power of each kind of plane.
POWERS = {"weight": -0.5, "noise": 1.0, "variance": 0.5}


@dataclass(frozen=True, eq=False)
class Layer:
    """An image with its place on the sky."""

    raster: Raster
    wcs: WCS


@dataclass(frozen=True, eq=False)
class Map:
    """One band, understood. Angles are in arcsec."""

    name: str  # safe in column and file names
    title: str  # as the user wrote it
    layers: dict[str, Layer]  # by the keys of BAND_IMAGES
    wavelength: float | None
    unit: Unit
    beam: headers.Beam
    beam_area: float  # that peaks are per
    profile: Profile
    max_size: float
    detect: bool
    pixel_matrix: np.ndarray  # from pixels to arcsec east and north, in the map's frame
    origins: dict[str, str]  # where the wavelength, unit and beam came from
    offset: float | Path | None = None  # see `Band`
    by_area: bool = False  # its unit is per something that grows with its pixels
    pb_corrected: bool | None = None  # it has been divided by its primary beam. The field settles it, if it has one.
    interferometer: bool = False  # it lacks the large scales
    camera: str = ""  # see `BandFacts`
    earlier_profile: Profile | None = None

    @property
    def image(self) -> Layer:
        return self.layers["image"]

    @property
    def fwhm(self) -> float:
        return math.sqrt(self.beam[0] * self.beam[1])

    @property
    def pixel(self) -> float:
        return math.sqrt(abs(np.linalg.det(self.pixel_matrix)))


def slug(title: str) -> str:
    """Return a name in letters, digits and underscores, which FITS columns and every file system take."""
    plain = (
        unicodedata.normalize("NFKD", re.sub(r"(?<=[0-9])\.(?=[0-9])", "p", title)).encode("ascii", "ignore").decode()
    )
    return re.sub(r"[^A-Za-z0-9]+", "_", plain)[:40].strip("_")


class _Options:
    """Hands out the per-band options, and remembers the band names that were asked for in vain."""

    def __init__(self, request: FieldRequest) -> None:
        self.tables = request.per_band
        self.unused = {(key, name) for key, table in self.tables.items() for name in table if name}

    def apply(self, band: Band, names: set[str], label: str) -> Band:
        """Return a band with the options that name it applied."""
        changes: dict[str, Any] = {}
        for key, table in self.tables.items():
            matched = [name for name in table if name and _bare(name) in names]
            self.unused -= {(key, name) for name in matched}
            if matched or "" in table:
                changes[key] = table[matched[-1] if matched else ""]
        try:
            return replace(band, **changes)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None


def _bare(name: str) -> str:
    """Return a band's name in its shortest form, so that `070` and `70.0` name the band 70."""
    return f"{float(name):g}" if re.fullmatch(r"[0-9]{1,6}(\.[0-9]*)?", name) else name


def describe(request: FieldRequest, warn: Warn) -> list[Map]:
    """Return what is understood of every band, or raise the first InputError."""
    options, maps, aliases = _Options(request), [], []
    said: list[str] = []
    for number, band in enumerate(request.bands, 1):
        path = Path(band.image) if isinstance(band.image, str | Path) else None
        label = str(path or (f"band {band.name}" if band.name else f"image {number}"))
        stem = re.sub(r"(?i)(\.(fits?|fts|fz|gz|bz2))*(\[.*\])?$", "", path.name) if path else f"band{number}"
        names = {_bare(name) for name in (label, path.name if path else stem, stem, band.name or stem)}
        band = options.apply(band, names, label)
        raster = open_map(band.image, label, band.hdu, band.plane, band.wcs)
        names |= {_bare(_title(band, raster, stem))}
        band = options.apply(band, names, label)
        title = _title(band, raster, stem)
        aliases.append(names | {_bare(title), slug(title)})
        band = options.apply(band, aliases[-1], label)
        raster = open_map(band.image, label, band.hdu, band.plane, band.wcs) if "hdu" in options.tables else raster
        maps.append(_understand(band, raster, title, slug(title) or f"band{number}", said.append))
    for message in merged(said, [item.image.raster.label for item in maps]):
        warn(message)
    asked = [(key.replace("_", "-"), name) for key, name in sorted(options.unused)]
    named = [("detect", name) for name in request.detect or () if name != DENSITY] + [("reference", request.reference)]
    asked += [(key, name) for key, name in named if name and not any(_bare(name) in known for known in aliases)]
    if asked:
        raise InputError(
            f"--{asked[0][0]} names {asked[0][1]!r}, but the bands are: {', '.join(m.name for m in maps)}."
        )
    if request.detect is not None:
        wanted = {_bare(name) for name in request.detect}
        maps = [replace(m, detect=bool(wanted & known)) for m, known in zip(maps, aliases, strict=True)]
    for item, known in zip(maps, aliases, strict=True):
        if request.reference and _bare(request.reference) in known:
            item.origins["grid"] = "reference"
    if not any(item.detect for item in maps) and DENSITY not in (request.detect or ()):
        raise InputError("No band is used for detection. Give --detect a band, or set detect = true for one.")
    _check_together(maps)
    return maps


def merged(messages: list[str], labels: list[str]) -> list[str]:
    """Return the messages, with one for all the files of which the same is said."""
    files: dict[str, list[str]] = {}
    for message in messages:
        label = next((label for label in labels if message.startswith(f"{label}: ")), "")
        files.setdefault(message.removeprefix(f"{label}: "), []).append(label)
    return [f"{', '.join(names)}: {text}".removeprefix(": ") for text, names in files.items()]


def _check_together(maps: list[Map]) -> None:
    seen: dict[str, Map] = {}
    for item in maps:
        for name in (item.name.lower(), f"err_{item.name.lower()}"):  # flux_err_B is a column too
            if (other := seen.setdefault(name, item)) is not item:
                first, second = other.image.raster.label, item.image.raster.label
                raise InputError(
                    f"{first} and {second} would both be the band {item.name!r}. Name one of them with"
                    f" --name {Path(second).name}=NAME, or with name = in a config file."
                )


def _is_flux(band: Band, raster: Raster) -> bool:
    return "jy" in _unit_text(band, raster)[0].lower().replace("jansk", "jy") or not _unit_text(band, raster)[0]


def _unit_text(band: Band, raster: Raster) -> tuple[str, str]:
    stated = [(band.unit, "given"), *((raster.header.get(key), key) for key in ("BUNIT", "SIGUNIT", "ZUNITS", "UNIT"))]
    text, origin = next(((text, origin) for text, origin in stated if isinstance(text, str) and text.strip()), ("", ""))
    # A map of dust temperature may keep the wavelength of one that it was made from, so a frequency is needed.
    wavelength, key = (
        (band.wavelength, "CRVAL") if band.wavelength else headers.find_wavelength(raster.header) or (0, "")
    )
    if (
        wavelength
        and key.startswith(("CRVAL", *headers.FREQUENCY_KEYS))
        and (janskys := headers.brightness_unit(text, wavelength))
    ):
        return janskys, f"{origin}, from {text.strip()}"
    return text, origin


def _wavelength(band: Band, raster: Raster) -> tuple[float | None, str]:
    if band.wavelength:
        return band.wavelength, "given"
    if not _is_flux(band, raster):  # a derived map keeps the header of one that it was made from
        return None, "no flux image"
    if found := headers.find_wavelength(raster.header):
        return found
    return (
        (float(band.name), "name") if band.name and band.name.isdecimal() and float(band.name) else (None, "not stated")
    )


def _title(band: Band, raster: Raster, stem: str) -> str:
    wavelength = _wavelength(band, raster)[0]
    return band.name or (np.format_float_positional(wavelength, 4, fractional=False, trim="-") if wavelength else stem)


def _understand(band: Band, raster: Raster, title: str, name: str, warn: Warn) -> Map:
    _require_a_map(band, raster, name)
    label, wcs = raster.label, celestial_wcs(raster)
    if raster.wcs is None and (doubt := undeclared_distortion(raster.header)):
        warn(f"{label}: {doubt}")
    text, unit_origin = _unit_text(band, raster)
    try:
        if not text:
            raise ValueError("there is no BUNIT")
        unit = parse_unit(text)
    except ValueError as error:
        raise InputError(
            f"{label}: its unit {text!r} cannot be used: {error}. Give it like --unit {name}=Jy/beam."
        ) from None
    if not unit.per and unit_origin != "given" and not is_density_unit(unit.text):
        warn(f"{label}: {unit.text!r} is not a flux unit, so this band is measured in that unit. --unit overrides it.")
    wavelength, wavelength_origin = _wavelength(band, raster)
    matrix = central_jacobian(wcs, raster.shape, icrs=False)
    if not np.isfinite(matrix).all():
        raise InputError(f"{label}: its WCS puts the centre of the image off the sky. Correct CRPIX, CRVAL or CDELT.")
    pixel = math.sqrt(abs(np.linalg.det(matrix)))
    beam, beam_origin, profile, camera, earlier = beam_of(band, raster, name, wavelength, bool(unit.per), matrix, warn)
    if not 0.2 * pixel <= beam[1] <= beam[0] <= pixel * max(raster.shape) / 2:
        raise InputError(
            f"{label}: a beam of {beam[0]:.4g} arcsec ({beam_origin}) does not suit"
            f" {raster.shape[1]} x {raster.shape[0]} pixels of {pixel:.4g} arcsec."
            f" Give it in arcsec with --beam {name}=FWHM."
        )
    synthesised = unit.per == "beam" and wcs.wcs.ctype[0].endswith("SIN")
    if synthesised and beam_origin != "given" and band.psf is None:
        beam = beam_off_axis(beam, wcs, matrix, raster, warn)
    is_interferometer = _is_interferometer(band, raster, synthesised and not camera)
    if profile is None:
        # An interferometer's map is restored with a Gaussian, and what is no flux was made with one.
        doubt_of_flux = GUESS_ERROR_PER_BEAM if unit.per == "beam" else GUESS_ERROR
        profile = Profile.gaussian(
            math.sqrt(beam[0] * beam[1]), doubt_of_flux * (unit.is_flux and not is_interferometer)
        )
        profile = replace(profile, area=GAUSSIAN_AREA * beam[0] * beam[1])
    area, area_origin = (band.beam_area, "given") if band.beam_area else (profile.area, profile.origin)
    max_size = band.max_size or float(f"{DEFAULT_MAX_SIZE * math.sqrt(beam[0] * beam[1]):.7g}")
    if max_size < beam[0]:
        raise InputError(
            f"{label}: the maximum size {max_size:g} is below the beam, {beam[0]:g} arcsec. Raise --max-size."
        )
    layers = {"image": Layer(raster, wcs)}
    companions = {key: getattr(band, key) for key in BAND_IMAGES[1:]}
    check_noise = partial(primary_beam.check_flat_noise, raster, wavelength or math.inf, pixel, beam[1], name, warn)
    companions["primary_beam"], beam_file_origin = _primary_beam(
        band, raster, name, check_noise if synthesised else None, warn
    )
    layers |= {key: _companion(given, key, layers["image"]) for key, given in companions.items() if given is not None}
    for kind in layers.keys() & POWERS.keys():
        if layers[kind].raster.shape != raster.shape:
            raise InputError(f"{layers[kind].raster.label}: has not the shape of {label}. Give the {kind} on its grid.")
        layers["image"] = Layer(replace(raster, quality=(kind, layers[kind].raster)), wcs)
    by_area = synthesised or unit.per == "pixel"
    origins = {"wavelength": wavelength_origin, "unit": unit_origin, "beam": beam_origin, "beam_area": area_origin}
    if beam_file_origin:
        origins["primary_beam"] = beam_file_origin
    return Map(
        name,
        title,
        layers,
        wavelength,
        unit,
        beam,
        area,
        profile,
        max_size,
        band.detect,
        matrix,
        origins,
        band.offset,
        by_area,
        band.pb_corrected,
        is_interferometer,
        camera,
        earlier,
    )


def _is_interferometer(band: Band, raster: Raster, synthesised: bool) -> bool:
    """Return whether a map is an interferometer's: by the user's word, else by its telescope or by its form."""
    if band.telescope:
        return band.telescope.upper() in INTERFEROMETERS
    return synthesised or str(raster.header.get("TELESCOP", "")).strip().upper() in INTERFEROMETERS


def _require_a_map(band: Band, raster: Raster, name: str) -> None:
    """Refuse what an interferometer's imager writes beside its map, unless the user says what unit it has."""
    is_imaged = _is_interferometer(band, raster, str(raster.header.get("CTYPE1", "")).strip().endswith("SIN"))
    if is_imaged and not band.unit and (what := primary_beam.other_product(raster.path)):
        raise InputError(
            f"{raster.label}: is named as {what}, and no map of flux. Give the file with image or tt0 in its name."
            f" If it is such a map, give --unit {name}=Jy/beam."
        )


def _primary_beam(
    band: Band, raster: Raster, name: str, check_noise: Callable[[], None] | None, warn: Warn
) -> tuple[Any, str]:
    """Return a band's primary beam or None, and how that was decided. The text is empty if nothing speaks of one.

    Only a synthesised map has `check_noise`, which refuses one that plainly needs its primary beam.
    """
    if is_none(band.primary_beam):
        found, origin = None, "none"
    elif band.primary_beam is not None:
        found, origin = band.primary_beam, "given"
    else:
        found = primary_beam.beside(raster.path, any_name=check_noise is not None)
        origin = "beside the map" if found else ""
    if found is None and band.pb_corrected is False:
        raise InputError(
            f"{raster.label}: cannot be corrected without its primary beam. Give --primary-beam {name}=FILE."
        )
    if origin or check_noise is None or band.pb_corrected is not None:
        return found, origin
    remedy = f"Give --primary-beam {name}=FILE, or {name}=none to take it as it is."
    check_noise()
    if primary_beam.corrected_by_name(raster.path) is False:
        warn(f"{raster.label}: is named as a flat-noise map, so its fluxes are too low away from the centre. {remedy}")
    return found, origin


def _companion(source: Any, key: str, image: Layer) -> Layer:
    """Return a mask or detection image. One with no WCS of its own must have the map's shape."""
    raster = open_raster(source, f"the {key.replace('_', ' ')} of {image.raster.label}")
    if key == "psf":  # it has no place on the sky
        return Layer(raster, image.wcs)
    if raster.wcs is not None or "CTYPE1" in raster.header:
        return Layer(raster, celestial_wcs(raster))
    if raster.shape != image.raster.shape:
        raise InputError(
            f"{raster.label}: has no WCS, and not the shape of {image.raster.label}. Give it one or the other."
        )
    return Layer(raster, image.wcs)
