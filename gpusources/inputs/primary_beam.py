"""An interferometer's primary beam: where its file is, and whether a map has been corrected for it."""

import re
from pathlib import Path

import numpy as np

from gpusources.errors import InputError, Warn
from gpusources.inputs import own_noise
from gpusources.inputs.files import Raster

#: Words that say that a map is not corrected.
_DENIAL = r"(?:no|non|not|un|without)[-_.]?pb[-_.]?corr?(?:ected)?|pb[-_.]?uncorr?(?:ected)?"
#: CASA's names of a map: NAME.image.fits, NAME.image.tt0.pbcor.fits, NAME.pbcor.fits and so on.
_MAP_NAME = re.compile(rf"(?i)(?P<stem>.+?)(?P<kind>(\.(image|tt0|pbcor|{_DENIAL}))+)\.fits(\.gz)?")
_BEAM_ENDINGS = (".pb.fits", ".pb.tt0.fits", ".tt0.pb.fits", ".flux.fits")
#: What CASA and WSClean write beside a map, by the word in its name.
_OTHER_PRODUCTS = {
    "tt[1-9]": "a term of the spectrum",
    "alpha|beta": "a spectral index",
    "pb|flux": "a primary beam",
    "psf": "a point-spread function",
    "residual": "what cleaning left",
    "model": "the clean components",
    "mask|weight|sumwt": "a mask or a weight",
}
#: The dishes of interferometers, in metres, and the FWHM of their primary beams in wavelengths over that.
DISHES = {"ALMA": 12.0, "ACA": 7.0, "NOEMA": 15.0, "PDBI": 15.0, "SMA": 6.0, "ATCA": 22.0}
DISHES |= dict.fromkeys(("VLA", "EVLA", "JVLA"), 25.0)
BEAM_WIDTH = 1.13
COMPACT_ARRAY = 0.12  # of ALMA's primary beam: a wider synthesised beam is that of its 7 m dishes
WELL_BEYOND = 0.35  # the response where a map reaches well beyond the half-power radius
BLIND = 0.001  # no imager maps one pointing so far out, so a map with no blank rim there is cut from a mosaic
MOST_RESPONSE = 1.1
FLAT_RISE = 1.2  # of the noise toward the rim: with less, it is flat
LEAST_RANGE = 1.3  # of the beam over the cells that show noise: with less, the noise cannot tell what the map is
#: The noise goes as the beam to minus this power: 0 in a flat-noise map, and 1 in a corrected one.
FLAT_BELOW, CORRECTED_ABOVE = 0.3, 0.7


def beside(path: Path | None, any_name: bool = False) -> Path | None:
    """Return the file of a map's primary beam, if one lies beside it under CASA's name.

    With `any_name`, the map's own name need not be CASA's.
    """
    if path is None or not ((match := _MAP_NAME.fullmatch(path.name)) or any_name):
        return None
    stems = [field_name(path), re.sub(rf"(?i)[-_.](?:{_DENIAL}|pbcor)", "", field_name(path))]
    if match:  # as the name stands, with less and less of its kind
        words = match["kind"].split(".")
        stems += [match["stem"] + ".".join(words[:count]) for count in range(len(words), 1, -1)]
    endings = sorted(_BEAM_ENDINGS, key=lambda ending: (".tt0" in ending) != (".tt0" in path.name.lower()))
    names = (stem + ending + packed for stem in stems for ending in endings for packed in ("", ".gz"))
    return next((found for name in names if (found := path.with_name(name)).is_file()), None)


def other_product(path: Path | None) -> str:
    """Return what an interferometer's file is by its name, with the word that says so, if it is no map of flux."""
    words = field_name(path).lower().split(".")[1:] if path else []
    last = [word for word in words if not re.fullmatch("tt0|pbcor|image|error", word)][-1:]
    found = (
        f"{what} ({word})" for pattern, what in _OTHER_PRODUCTS.items() for word in last if re.fullmatch(pattern, word)
    )
    return next(found, "")


def field_name(path: Path) -> str:
    """Return the name of a map's file without its endings, and without those of CASA."""
    match = _MAP_NAME.fullmatch(path.name)
    return match["stem"] if match else re.sub(r"(?i)(\.(fits?|fts|fz|gz|bz2))*(\[.*\])?$", "", path.name)


def corrected_by_name(path: Path | None) -> bool | None:
    """Return what CASA's name of a map says of it, or None if it has no such name."""
    if path is not None and re.search(f"(?i){_DENIAL}|pbcor", path.name):
        return not re.search(f"(?i){_DENIAL}", path.name)
    match = _MAP_NAME.fullmatch(path.name) if path else None
    return False if match and "image" in match["kind"].lower() else None


def check_response(response: np.ndarray, label: str) -> None:
    """Refuse a sample of an image that is no primary beam."""
    known = response[np.isfinite(response)]
    if not len(known) or known.max() > MOST_RESPONSE:
        found = f"its values reach {known.max():.3g}" if len(known) else "it has no positive value on the map"
        raise InputError(
            f"{label}: is no primary beam of this map, as {found}. Give CASA's .pb, which is 1 at the centre."
        )


def _powers(raster: Raster, response: np.ndarray, beam: float) -> tuple[float, float]:
    """Return the power of one over the primary beam that the map's noise goes as, or NaN if the map cannot tell.

    The second value leaves out the inner third, where bright emission may add to the noise.
    """
    noise = own_noise.probe(raster.read, raster.shape, beam).noise
    known = np.isfinite(noise + response)
    if known.sum() < own_noise.LEAST_CELLS:
        return np.nan, np.nan
    order = np.argsort(response[known])
    rim, *inner = (
        np.median(third, axis=0) for third in np.array_split(np.log([response[known], noise[known]]).T[order], 3)
    )
    outer, whole = (float(-rise[1] / rise[0]) if rise[0] > np.log(LEAST_RANGE) else np.nan for rise in inner - rim)
    return whole, outer


def is_corrected(raster: Raster, response: np.ndarray, beam: float, band: str, warn: Warn) -> bool:
    """Return whether a map has been divided by its primary beam: by how its noise rises, or else by its name.

    `response` is the primary beam at `own_noise.probed_centres`, and `beam` is in the map's pixels.
    """
    named, (power, outer_power) = corrected_by_name(raster.path), _powers(raster, response, beam)
    remedy = f"Give --pb-corrected {band}=yes if its fluxes are true, or {band}=no if its noise is flat."
    is_flat, rises = power < FLAT_BELOW and not (named and outer_power > CORRECTED_ABOVE), power > CORRECTED_ABOVE
    if named is None and not (is_flat or rises):
        raise InputError(f"{raster.label}: nothing shows whether it is corrected for the primary beam. {remedy}")
    if named and is_flat:
        warn(f"{raster.label}: is named as corrected, but its noise is flat, so it is taken as uncorrected. {remedy}")
    if named is False and rises:
        warn(
            f"{raster.label}: is named as a flat-noise map, but its noise rises, so it is taken as corrected. {remedy}"
        )
    return rises or (bool(named) and not is_flat)


def check_flat_noise(raster: Raster, wavelength: float, pixel: float, beam: float, band: str, warn: Warn) -> None:
    """Refuse a map with no primary beam that has flat noise well beyond the half-power radius of its dishes.

    `wavelength` is in microns, and `pixel` and `beam` are in arcsec.
    """
    telescope = str(raster.header.get("TELESCOP", "")).strip().upper()
    if telescope not in DISHES:
        return
    fwhm = BEAM_WIDTH * np.degrees(3600) * 1e-6 * wavelength / DISHES[telescope]
    if telescope == "ALMA" and beam > COMPACT_ARRAY * fwhm:
        fwhm *= DISHES["ALMA"] / DISHES["ACA"]
    rows, columns = own_noise.probed_centres(raster.shape, beam / pixel)
    probed = own_noise.probe(raster.read, raster.shape, beam / pixel)
    radius = pixel * np.hypot(rows[:, None] - raster.shape[0] / 2, columns - raster.shape[1] / 2)
    response, known = np.exp2(-4 * (radius / fwhm) ** 2), np.isfinite(probed.noise)
    if known.sum() < own_noise.LEAST_CELLS or response[known].min() > WELL_BEYOND:
        return
    outermost = radius[known] >= np.percentile(radius[known], 85)
    rise = np.median(probed.noise[known][outermost]) / np.median(probed.noise[known][~outermost])
    if rise >= FLAT_RISE or own_noise.typical_if_uneven(probed) is not None:
        return
    found = f"{raster.label}: has flat noise well beyond the half-power radius of its dishes"
    remedy = f"Give --primary-beam {band}=FILE, or {band}=none if its fluxes are true as they are."
    if not (probed.has_data.all() and response.min() < BLIND):
        raise InputError(f"{found}, so its fluxes there are far too low. {remedy}")
    warn(f"{found}. It is taken as the inside of a mosaic. If it is one pointing, its fluxes are too low. {remedy}")
