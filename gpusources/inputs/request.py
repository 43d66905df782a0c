"""The maps that the user names, and how they are to be read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from gpusources.inputs.band_options import BAND_PARSERS
from gpusources.inputs.parsing import checked

if TYPE_CHECKING:
    from astropy.nddata import NDData

Pixels: TypeAlias = "np.ndarray | NDData | fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU | fits.HDUList"
Image: TypeAlias = "str | os.PathLike[str] | Pixels | tuple[np.ndarray, WCS | fits.Header]"
#: A number in the usual unit, a text such as "0.3arcmin", or a quantity.
Amount: TypeAlias = float | str | units.Quantity


@dataclass(frozen=True, eq=False, init=False)
class Band:
    """One map, and whatever its header lacks or has wrong. The keywords are the keys of `[[band]]` in a config file.

    `image` is a path, an HDU, an `HDUList`, an `NDData`, or an array with `wcs`. Masks and the detection image take
    the same forms; a bare array is on the image's grid. Angles are in arcsec and wavelengths in microns, unless they
    carry a unit. `offset` is what to add for the true zero level, in MJy/sr, or the path of a calibrated map.
    `psf` is an image of the whole beam, and `beam_profile` that beam as pairs of a share and a FWHM.
    `noise`, `variance` or `weight` (or hits) tells where the map is noisy, and must have its shape.
    `primary_beam` is an interferometer's, or "none", and `pb_corrected` says whether the map has been divided by it.
    """

    image: Image
    name: str | None
    wavelength: float | None
    unit: str | None
    telescope: str | None
    hdu: int | str | None
    plane: int | None
    beam: tuple[float, float, float] | None
    beam_area: float | None
    psf: "Image | None"
    beam_profile: tuple[tuple[float, float], ...] | None
    max_size: float | None
    offset: float | Path | None
    detect: bool
    mask: "Image | None"
    detection_image: "Image | None"
    detection_mask: "Image | None"
    noise: "Image | None"
    variance: "Image | None"
    weight: "Image | None"
    primary_beam: "Image | None"
    pb_corrected: bool | None
    wcs: WCS | fits.Header | None

    def __init__(
        self,
        image: Image,
        *,
        name: str | float | None = None,
        wavelength: "Amount | None" = None,
        unit: str | units.UnitBase | None = None,
        telescope: str | None = None,
        hdu: int | str | None = None,
        plane: int | None = None,
        beam: "Amount | Sequence[Amount] | None" = None,
        beam_area: "Amount | None" = None,
        psf: "Image | None" = None,
        beam_profile: "str | Sequence[tuple[float, Amount]] | None" = None,
        max_size: "Amount | None" = None,
        offset: "Amount | os.PathLike[str] | None" = None,
        detect: bool = True,
        mask: "Image | None" = None,
        detection_image: "Image | None" = None,
        detection_mask: "Image | None" = None,
        noise: "Image | None" = None,
        variance: "Image | None" = None,
        weight: "Image | None" = None,
        primary_beam: "Image | None" = None,
        pb_corrected: bool | None = None,
        wcs: WCS | fits.Header | None = None,
    ) -> None:
        given = locals()
        for key in (item.name for item in fields(self)):
            value = checked(key, given[key], BAND_PARSERS[key]) if key in BAND_PARSERS else given[key]
            object.__setattr__(self, key, value)


@dataclass(frozen=True, eq=False)
class FieldRequest:
    """The maps of one field, and its grid. Angles are in arcsec.

    `per_band` maps a key of `Band` to values by band or file name, with "" for all, and beats `bands`.
    """

    bands: tuple[Band, ...]
    per_band: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    detect: tuple[str, ...] | None = None
    positions: str | os.PathLike[str] | Table | None = None
    aperture_correction: bool = True  # without it, known beams are taken for Gaussians
    pixel: float | None = None
    reference: str | None = None
    center: str | None = None
    size: tuple[float, float] | None = None
