"""Sources in pixels become a catalog on the sky, and the catalog becomes files."""

import csv
import json
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.wcs import WCS

from gpusources import __version__
from gpusources.errors import InputError
from gpusources.method import ellipses, quality
from gpusources.method.data import Sources
from gpusources.method.flags import Doubt, global_flag
from gpusources.method.presets import preset_named
from gpusources.outputs.columns import BAND_COLUMNS, COLUMNS, declaration
from gpusources.outputs.images import header_text
from gpusources.sky.beams import Profile
from gpusources.sky.constants import JY_PER_ARCSEC2
from gpusources.sky.frame import BandFacts, Correction, Frame
from gpusources.sky.grid import central_jacobian, jacobian

CATALOG_FORMAT = 1
EQUATION_16 = (
    ". By Eq. 16 of Men'shchikov et al. (2012) it has the fluctuations alone, and covers a fifth of true fluxes: it"
    " leaves out the 12% that a footprint loses, and the errors of the background and of deblending"
)


@cache
def known_unit(text: str) -> units.UnitBase | None:
    """Return the unit, if FITS can state it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return units.Unit(units.Unit(text).to_string("fits"), format="fits")
    except (ValueError, TypeError):
        return None


def column(values: np.ndarray, unit: Any, description: str) -> Column:
    """Return a column that is masked where the values are NaN."""
    if not np.isnan(values).any():
        return Column(values, unit=unit, description=description)
    return MaskedColumn(values, mask=np.isnan(values), unit=unit, description=description, fill_value=np.nan)


def declared(name: str, values: np.ndarray) -> Column:
    """Return a column with its declared unit and description. NaN and empty text are masked."""
    about = COLUMNS[name]
    if isinstance(values, Column):
        values.description = about.description
        return values
    if values.dtype.kind == "U":
        return MaskedColumn(values, mask=values == "", description=about.description, fill_value="")
    return column(values, about.unit, about.description)


def ranking(sources: Sources, detect: np.ndarray) -> np.ndarray:
    """Return the rows in order of falling significance."""
    return np.lexsort((sources.x, -quality.in_quadrature(sources.significance, detect)))


def build_catalog(frame: Frame, sources: Sources, ids: np.ndarray, fitted: bool, meta: dict[str, Any]) -> Table:
    """Return the catalog of some sources. `meta` has the device and the settings."""
    detect, wcs = frame.detect, frame.grid.wcs
    place = wcs.pixel_to_world(sources.x, sources.y)
    values = {"id": ids, "x": sources.x, "y": sources.y, "ra": place.icrs.ra.deg, "dec": place.icrs.dec.deg}
    if frame.galactic:
        values |= {"glon": place.galactic.l.deg, "glat": place.galactic.b.deg}
    values |= {"significance": quality.in_quadrature(sources.significance, detect), "goodness": sources.goodness}
    values |= {"flag": global_flag(sources.flags).astype(np.int16), "reliable": sources.reliable}
    values["doubt"] = np.array(["", *(doubt.name.lower() for doubt in Doubt)])[sources.doubt]
    columns = {name: declared(name, value) for name, value in values.items()}
    to_sky = jacobian(wcs, sources.x, sources.y)
    for band, item in enumerate(frame.bands):
        columns |= _band_columns(item, sources, band, to_sky, fitted)
    columns |= _model_columns(sources, to_sky)
    if not fitted:
        for item in frame.bands:
            columns[f"flux_err_{item.name}"].description += EQUATION_16
    meta = {"creator": "gpusources", "version": __version__, "format": CATALOG_FORMAT} | meta
    bands, at_centre = [band_facts(item) for item in frame.bands], central_jacobian(wcs, frame.grid.shape)
    for facts, item in zip(bands, frame.bands, strict=True):
        if item.beam[0] != item.beam[1]:  # `beam` has the angle in the map's own frame, and the columns that in ICRS
            facts["beam_pa"] = float(_on_sky(item.beam_size, at_centre)[2])
    return Table(columns, meta=meta | {"bands": bands})


def _on_sky(size: np.ndarray, to_sky: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the axes in arcsec and the position angle in degrees."""
    major, minor, from_east = ellipses.axes(to_sky @ size @ to_sky.mT)
    return major, minor, np.round(90 - np.degrees(from_east), 6) % 180


def _model_columns(sources: Sources, to_sky: np.ndarray) -> dict[str, Column]:
    """Return the columns of the sources' models. With these, `--positions` gives the catalog again."""
    major, minor, angle = _on_sky(sources.model, to_sky)
    values = {"major": major, "minor": minor, "pa": angle, "edge": sources.profile[:, 0], "cusp": sources.profile[:, 1]}
    return {f"model_{key}": declared(f"model_{key}", v) for key, v in (values | {"point": sources.enveloped}).items()}


def _band_columns(item: BandFacts, sources: Sources, band: int, to_sky: np.ndarray, fitted: bool) -> dict[str, Column]:
    flux_err = np.hypot(sources.flux_err[:, band], fitted * item.profile.error * np.nan_to_num(sources.flux[:, band]))
    measured = np.where(np.isnan(sources.peak[:, band]), np.nan, 1.0)
    major, minor, angle = _on_sky(sources.size[:, band], to_sky) * measured
    area = abs(np.linalg.det(to_sky))
    correction, per_pixel = sources.wing_factor[:, band] * measured, area
    peak_unit: Any
    if item.is_flux or item.times:
        per_beam, per_pixel, note = JY_PER_ARCSEC2 * item.beam_area, per_pixel * JY_PER_ARCSEC2, ""
        flux_unit = units.Jy * units.Unit(item.times)
        peak_unit = flux_unit / units.beam
    else:
        per_beam, peak_unit = 1.0, known_unit(item.unit)
        flux_unit, note = peak_unit and peak_unit * units.arcsec**2, f", in {item.unit}"
    peak_note, flux_note = (
        note or f", per beam of {item.beam_area:.5g} square arcsec",
        note and f"{note} times square arcsec",
    )
    values = {
        "significance": sources.significance[:, band],
        "flag": sources.flags[:, band],
        "peak": sources.peak[:, band] * per_beam,
        "peak_err": sources.peak_err[:, band] * per_beam,
        "flux": sources.flux[:, band] * per_pixel,
        "flux_err": flux_err * per_pixel,
        "shared_err": sources.shared[:, band] * sources.flux_err[:, band] / flux_err,
        "fwhm_major": major,
        "fwhm_minor": minor,
        "pa": angle,
        "aperture_correction": correction,
        "aperture_flux": sources.aperture[:, band] * per_pixel,
        "aperture_flux_err": sources.aperture_err[:, band] * per_pixel,
    }
    own = {"peak": (peak_unit, peak_note), "flux": (flux_unit, flux_note), "aperture_flux": (flux_unit, flux_note)}
    columns = {}
    for key in values:
        about = BAND_COLUMNS[key]
        unit, note = own.get(key.removesuffix("_err"), (about.unit, ""))
        columns[f"{key}_{item.name}"] = column(values[key], unit, about.description + note)
    return columns


def add_primary_beam(catalog: Table, band: str, values: np.ndarray) -> None:
    """Put a band's primary beam at the sources after its other columns."""
    place = catalog.colnames.index(f"aperture_flux_err_{band}") + 1
    catalog.add_column(column(values, None, BAND_COLUMNS["primary_beam"].description), place, f"primary_beam_{band}")


def band_facts(item: BandFacts) -> dict[str, Any]:
    """Return what the catalog's metadata says of a band. Angles are in arcsec and the wavelength is in microns."""
    facts: dict[str, Any] = {"name": item.name, "title": item.title, "wavelength": item.wavelength, "unit": item.unit}
    facts |= {"is_flux": item.is_flux, "beam": list(item.beam), "beam_area": item.beam_area, "detect": item.detect}
    if item.beam_share != 1:
        facts["used_beam"] = [item.beam_share * item.beam[0], item.beam_share * item.beam[1], item.beam[2]]
    facts["profile"] = item.profile.plain()
    if any(item.shift):
        facts["shift"] = list(item.shift)
    if "OPACITY" in item.cards:  # a column density that the run made
        facts["dust"] = {key: item.cards[key.upper()][0] for key in ("opacity", "beta", "mu")}
    return facts | {"file": Path(item.label).name, "origins": dict(item.origins)}


def used_beam(band: dict[str, Any]) -> list[float]:
    """Return the axes and the angle of the beam that a band's sources were fitted under, given its `band_facts`."""
    return band.get("used_beam", band["beam"])


def stored_correction(band: dict[str, Any], stated: BandFacts) -> Correction:
    """Return what a run made of a band as it is `stated`, given the `band_facts` that the run stored."""
    share = used_beam(band)[0] / band["beam"][0]
    if "profile" in band:
        return Correction(share, Profile.restore(**band["profile"]), tuple(band.get("shift", (0.0, 0.0))))
    profile = stated.profile if share == 1 else Profile.gaussian(share * stated.fwhm)
    return Correction(share, replace(profile, area=stated.beam_area, error=0.0))


def is_fitted(catalog: Table) -> bool:
    """Return whether a catalog's fluxes are of fitted profiles, and not sums over footprints."""
    return preset_named(catalog.meta["settings"]["preset"]).fitted


def filled(table: Table, name: str) -> np.ndarray:
    """Return a column as plain floats, with NaN where it is masked."""
    values = table[name]
    values = values.astype(float).filled(np.nan) if hasattr(values, "mask") else values
    return np.array(getattr(values, "value", values), float)


def words(table: Table, name: str) -> np.ndarray:
    """Return a column as plain text, with "" where it is masked."""
    return np.ma.filled(np.ma.asarray(table[name]).astype(str), "")


def was_edited(catalog: Table, word: str) -> np.ndarray:
    """Return, by row, whether the column `edited` has this word."""
    texts = words(catalog, "edited") if "edited" in catalog.colnames else [""] * len(catalog)
    return np.array([word in text.split(",") for text in texts], bool)


def in_order(table: Table, ids: Any) -> np.ndarray:
    """Return the rows of a table that have these ids."""
    order = np.argsort(table["id"])
    return order[np.searchsorted(np.asarray(table["id"])[order], ids)]


def put(table: Table, name: str, values: Any, rows: np.ndarray) -> None:
    """Give some rows of a column new values, which may be masked, or longer texts."""
    old, values = table[name], np.ma.asarray(values)
    data = np.ma.array(old, dtype=np.result_type(old.dtype, values.dtype), mask=np.ma.getmaskarray(old), copy=True)
    data[rows] = values
    fill = {"f": np.nan, "U": ""}.get(data.dtype.kind, 0)
    new = MaskedColumn(np.asarray(data), mask=data.mask, unit=old.unit, description=old.description, fill_value=fill)
    table[name] = new if new.mask.any() else new.filled()


def ranked(catalog: Table) -> Table:
    """Return a catalog whose bands' columns have changed with its global significance and flag, and in their order."""
    bands = catalog.meta["bands"]
    significance = np.array([filled(catalog, f"significance_{band['name']}") for band in bands]).T
    catalog["significance"][:] = quality.in_quadrature(significance, np.array([band["detect"] for band in bands]))
    catalog["flag"][:] = global_flag(np.array([catalog[f"flag_{band['name']}"] for band in bands]).T)
    return catalog[np.lexsort((filled(catalog, "x"), -filled(catalog, "significance")))]


def on_pixels(major: np.ndarray, minor: np.ndarray, angle: np.ndarray, to_sky: np.ndarray) -> np.ndarray:
    """Return the size matrices on the grid of ellipses in arcsec, with angles in degrees east of north."""
    to_pixels = np.linalg.inv(to_sky)
    return to_pixels @ ellipses.from_eigen(major**2, minor**2, np.radians(90 - angle)) @ to_pixels.mT


def pixel_sizes(catalog: Table, band: str, to_sky: np.ndarray) -> np.ndarray:
    """Return a band's FWHM ellipses as size matrices on the grid."""
    major, minor, angle = (filled(catalog, f"{key}_{band}") for key in ("fwhm_major", "fwhm_minor", "pa"))
    return on_pixels(major, minor, angle, to_sky)


def source_jacobians(catalog: Table, wcs: WCS) -> np.ndarray:
    """Return, for each source, the matrix from offsets in pixels to arcsec east and north."""
    return jacobian(wcs, filled(catalog, "x"), filled(catalog, "y"))


def write_table(table: Table, path: Path, kind: str) -> None:
    """Write a table as ecsv, fits, csv or xml. FITS and VOTable get nested metadata as JSON text, which is ASCII."""
    if kind == "fits" or isinstance(table, QTable):
        table = Table(table, copy=False)
    flat = {key: json.dumps(value) if isinstance(value, dict | list) else value for key, value in table.meta.items()}
    for name in {"name", "comment", "field"} & set(table.colnames) if kind == "fits" else ():  # FITS has only ASCII
        texts = [header_text(text) for text in words(table, name)]
        table[name] = Column(texts, dtype=str, description=COLUMNS[name].description)
    with warnings.catch_warnings(action="ignore"):
        if kind == "xml":
            from astropy.io.votable import from_table, tree

            document = from_table(table)
            _describe(document, [band["name"] for band in table.meta.get("bands", [])])
            document.infos.extend(tree.Info(name=key, value=str(value)) for key, value in flat.items())
            document.to_xml(str(path))
        elif kind == "fits":
            table.meta = {"LONGSTRN": "OGIP 1.0"} | {key.upper(): value for key, value in flat.items()}
            table.write(path, format="fits")
        else:
            with path.open("w", encoding="utf-8", newline="") as file:
                # astropy writes the header. For its rows, see `python -m bench.plumbing`.
                _without_rows(table).write(file, format=f"ascii.{kind}", delimiter=",")
                columns = [
                    _as_text(c) if kind == "csv" and c.dtype.kind == "U" else c.tolist() for c in table.itercols()
                ]
                # astropy's reader would take a row for a comment if it started with a bare #.
                marked = bool(columns) and any(str(cell).lstrip().startswith("#") for cell in columns[0])
                quoting: Any = csv.QUOTE_NONNUMERIC if marked else csv.QUOTE_MINIMAL
                csv.writer(file, lineterminator="\n", quoting=quoting).writerows(zip(*columns, strict=True))


def _without_rows(table: Table) -> Table:
    """Return a table's columns with no rows. Those of Python's own texts become plain ones, as ECSV states them."""
    empty = table[:0]
    for name in (name for name in empty.colnames if empty[name].dtype.kind == "O"):
        empty[name] = empty[name].astype(str)
    return empty


def _as_text(texts: Column) -> list[str | None]:
    """Return the cells, with an apostrophe before any that a spreadsheet would run as a formula."""
    return [f"'{text}" if text and text.lstrip()[:1] in ("=", "+", "-", "@") else text for text in texts.tolist()]


def _describe(document: Any, bands: list[str]) -> None:
    """Give a VOTable's fields their UCDs, and its coordinates their systems."""
    from astropy.io.votable import tree

    table, systems = document.get_first_table(), {"ra": "ICRS", "dec": "ICRS", "glon": "galactic", "glat": "galactic"}
    for item in table.fields:
        item.ucd = getattr(declaration(item.name, bands), "ucd", None)
        item.ref = systems.get(item.name)
    for name in dict.fromkeys(item.ref for item in table.fields if item.ref):
        document.resources[0].coordinate_systems.append(tree.CooSys(ID=name, system=name))


def read_catalog(path: Path) -> Table:
    """Return the catalog in an ECSV file, unless that is no catalog or has a later format."""
    try:
        catalog = Table.read(path.read_text(encoding="utf-8").splitlines(), format="ascii.ecsv")
        version = catalog.meta["format"]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: is no catalog of gpusources ({error}). Give the folder of a finished run.") from None
    if version != CATALOG_FORMAT:
        raise InputError(f"{path}: has format {version}, from a later gpusources. Upgrade to read it.")
    return catalog
