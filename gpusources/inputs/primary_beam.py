"""An interferometer's primary beam: where its file is, and whether a map has been corrected for it."""

import re
from pathlib import Path

import numpy as np

from gpusources.errors import InputError, Warn
from gpusources.inputs import own_noise
from gpusources.inputs.files import Raster

#: CASA's names of a map: NAME.image.fits, NAME.image.tt0.pbcor.fits, NAME.pbcor.fits and so on.
_MAP_NAME = re.compile(r"(?i)(?P<stem>.+?)(?P<kind>(\.(image|tt0|pbcor))+)\.fits(\.gz)?")
_BEAM_ENDINGS = (".pb.fits", ".pb.tt0.fits", ".tt0.pb.fits")
MOST_RESPONSE = 1.1
LEAST_RANGE = 1.3  # of the beam over the cells that show noise: with less, the noise cannot tell what the map is
#: The noise goes as the beam to minus this power: 0 in a flat-noise map, and 1 in a corrected one.
FLAT_BELOW, CORRECTED_ABOVE = 0.3, 0.7


def beside(path: Path | None) -> Path | None:
    """Return the file of a map's primary beam, if one lies beside it under CASA's name."""
    if path is None or not (match := _MAP_NAME.fullmatch(path.name)):
        return None
    endings = _BEAM_ENDINGS[::-1] if ".tt0" in match["kind"].lower() else _BEAM_ENDINGS
    names = (match["stem"] + ending + packed for ending in endings for packed in ("", ".gz"))
    return next((found for name in names if (found := path.with_name(name)).is_file()), None)


def field_name(path: Path) -> str:
    """Return the name of a map's file without its endings, and without those of CASA."""
    match = _MAP_NAME.fullmatch(path.name)
    return match["stem"] if match else re.sub(r"(?i)(\.(fits?|fts|fz|gz|bz2))*(\[.*\])?$", "", path.name)


def corrected_by_name(path: Path | None) -> bool | None:
    """Return what CASA's name of a map says of it, or None if it has no such name."""
    if path is not None and "pbcor" in path.name.lower():
        return True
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


def _power(raster: Raster, response: np.ndarray, beam: float) -> float:
    """Return the power of one over the primary beam that the map's noise goes as, or NaN if the map cannot tell."""
    noise = own_noise.probe(raster.read, raster.shape, beam).noise
    known = np.isfinite(noise + response)
    if known.sum() < own_noise.LEAST_CELLS:
        return np.nan
    order = np.argsort(response[known])
    thirds = np.array_split(np.log([response[known], noise[known]]).T[order], 3)
    rise_of_beam, rise_of_noise = np.median(thirds[2], axis=0) - np.median(thirds[0], axis=0)
    return float(-rise_of_noise / rise_of_beam) if rise_of_beam > np.log(LEAST_RANGE) else np.nan


def is_corrected(raster: Raster, response: np.ndarray, beam: float, band: str, warn: Warn) -> bool:
    """Return whether a map has been divided by its primary beam, by its name and by how its noise rises.

    `response` is the primary beam at `own_noise.probed_centres`, and `beam` is in the map's pixels.
    """
    named, power = corrected_by_name(raster.path), _power(raster, response, beam)
    remedy = f"Give --pb-corrected {band}=yes if its fluxes are true, or {band}=no if its noise is flat."
    if named and power < FLAT_BELOW:  # bright emission in the centre can do that too
        warn(
            f"{raster.label}: its name says that it is corrected for the primary beam, but its noise is flat. {remedy}"
        )
    if named is False and power > CORRECTED_ABOVE:
        raise InputError(f"{raster.label}: is named as a flat-noise map, but its noise rises toward the rim. {remedy}")
    if named is None and not (power < FLAT_BELOW or power > CORRECTED_ABOVE):
        raise InputError(f"{raster.label}: nothing shows whether it is corrected for the primary beam. {remedy}")
    return power > CORRECTED_ABOVE if named is None else named
