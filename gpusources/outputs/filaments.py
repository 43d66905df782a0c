"""The tables and regions of the filaments, and the filament of each source."""

from collections.abc import Mapping

import numpy as np
import scipy  # its parts load on first use, which spares a plain run their time
from astropy.table import Column, MaskedColumn, Table

from gpusources.dust.census import Physics, column_scale, dust_bands
from gpusources.dust.cores import RADIAN, critical_line_mass
from gpusources.method import ellipses
from gpusources.method.filaments.profiles import RADII, Filament
from gpusources.outputs.catalog import band_facts, column, declared, filled, known_unit
from gpusources.outputs.kinds import FILAMENT_TABLES
from gpusources.sky.frame import BandFacts, Frame, is_density_unit
from gpusources.sky.grid import jacobian

FILAMENT_COLUMNS = {
    "id": "Number of the filament, in order of falling crest times length",
    "ra": "ICRS right ascension of the middle of its crest",
    "dec": "ICRS declination of that",
    "length": "Along the crest",
    "width": "FWHM of the mean profile above the background, with the beam",
    "crest": "Mean height above the background, without the sources",
    "background": "Mean level under the crest, between the levels 3 FWHM to either side",
    "contrast": "The crest over the background, which rests on the zero level",
    "integral": "Of the mean profile, across the filament",
    "pa": "Position angle of its long axis, east of ICRS north",
    "significance": "Median height in its clearest single scales, over sigma",
    "cut": "An edge or a hole cuts it",
    "line_mass": "Mass per length, without the sources",
    "mass": "The line mass times the length",
    "supercritical": "The line mass is above 2 cs^2 / G",
}


def filament_tables(frame: Frame, band: BandFacts, filaments: list[Filament]) -> dict[str, Table]:
    """Return the tables of the filaments, by the keys of FILAMENT_TABLES."""
    pixel, unit, ids = frame.grid.pixel, known_unit(band.unit), np.arange(1, len(filaments) + 1)

    def each(name: str) -> np.ndarray:
        return np.array([getattr(filament, name) for filament in filaments], float)

    counts = np.array([len(filament.places) for filament in filaments], int)
    x, y = np.concatenate([np.empty((0, 2)), *(filament.places for filament in filaments)]).T
    sky, middle = frame.grid.wcs.pixel_to_world(x, y).icrs, counts.cumsum() - (counts + 1) // 2
    to_sky = jacobian(frame.grid.wcs, x[middle], y[middle])
    spread = np.reshape([np.cov(filament.places.T) for filament in filaments], (-1, 2, 2))
    length = [np.hypot(*m @ np.diff(f.places, axis=0).T).sum() for m, f in zip(to_sky, filaments, strict=True)]
    values = {
        "ra": (sky.ra.deg[middle], "deg"),
        "dec": (sky.dec.deg[middle], "deg"),
        "length": (np.array(length), "arcsec"),
        "width": (pixel * each("width"), "arcsec"),
        "crest": (each("crest"), unit),
        "background": (each("background"), unit),
        "contrast": (each("crest") / np.where(each("background") > 0, each("background"), np.nan), None),
        "integral": (pixel * each("integral"), unit and unit * known_unit("arcsec")),
        "pa": ((90 - np.degrees(ellipses.axes(to_sky @ spread @ to_sky.mT)[2])) % 180, "deg"),
        "significance": (each("significance"), None),
    }
    table = Table([Column(ids, "id", description=FILAMENT_COLUMNS["id"])], meta={"format": 1, "band": band_facts(band)})
    for name, (value, own) in values.items():
        table[name] = column(value, own, FILAMENT_COLUMNS[name])
    table["cut"] = Column(each("cut") > 0, description=FILAMENT_COLUMNS["cut"])
    heights = np.concatenate([[], *(filament.heights for filament in filaments)])
    crests = Table({"filament": ids.repeat(counts), "x": x, "y": y, "ra": sky.ra.deg, "dec": sky.dec.deg})
    crests["height"] = column(heights, unit, "Above the background")
    profiles = Table({"filament": ids.repeat(len(RADII)), "offset": pixel * np.outer(each("reach"), RADII).ravel()})
    profiles["height"] = column(each("profile").ravel(), unit, "Mean above the background")
    crests["x"].unit = crests["y"].unit = "pix"
    crests["ra"].unit, crests["dec"].unit, profiles["offset"].unit = "deg", "deg", "arcsec"
    return dict(zip(FILAMENT_TABLES, (table, crests, profiles), strict=True))


def with_line_masses(filaments: Table, physics: Physics, temperature: float | None) -> Table:
    """Return a copy with line masses. A flux band needs a `temperature`, and without one those are masked."""
    filaments, band, dust = filaments.copy(), filaments.meta["band"], physics.dust
    per_molecule = 1 / column_scale(band, dust) if is_density_unit(band["unit"]) else np.nan
    if dust_bands([band]) and temperature:
        per_molecule, filaments.meta["temperature"] = (
            float(dust.brightness(band["wavelength"], temperature)),
            temperature,
        )
    per_arcsec = np.asarray(dust.mass(filled(filaments, "integral") / per_molecule, physics.distance))
    line_mass = per_arcsec * RADIAN / physics.distance
    filaments["line_mass"] = column(line_mass, "solMass / pc", FILAMENT_COLUMNS["line_mass"])
    filaments["mass"] = column(per_arcsec * filled(filaments, "length"), "solMass", FILAMENT_COLUMNS["mass"])
    above = line_mass > critical_line_mass(physics.gas_temperature)
    filaments["supercritical"] = MaskedColumn(
        above, mask=np.isnan(line_mass), description=FILAMENT_COLUMNS["supercritical"]
    )
    filaments.meta["distance"] = physics.distance
    return filaments


def add_filaments(catalog: Table, tables: Mapping[str, Table], pixel: float) -> None:
    """Give the catalog the columns ON_FILAMENT."""
    crests = tables["crests"]
    gap, nearest = scipy.spatial.KDTree(np.c_[crests["x"], crests["y"]]).query(
        np.c_[filled(catalog, "x"), filled(catalog, "y")]
    )
    owner = np.r_[np.asarray(crests["filament"]), 0][nearest]
    apart = ~(pixel * gap <= np.r_[0, filled(tables["filaments"], "width")][owner])
    catalog["filament"] = declared("filament", MaskedColumn(owner, mask=apart, fill_value=0))
    catalog["filament_offset"] = declared("filament_offset", np.where(apart, np.nan, pixel * gap))


def crest_lines(crests: Table, columns: tuple[str, str], every: int) -> dict[int, np.ndarray]:
    """Return, by filament, its ends and `every` so many points between them."""
    ids, starts, counts = np.unique(np.asarray(crests["filament"]), return_index=True, return_counts=True)
    points = np.c_[filled(crests, columns[0]), filled(crests, columns[1])]
    return {
        int(n): points[start + np.r_[0 : count - 1 : every, count - 1]]
        for n, start, count in zip(ids, starts, counts, strict=True)
    }


def crest_regions(crests: Table) -> str:
    """Return a region file of the crests as plain lines, which DS9, CARTA and the regions package all read."""
    text = ["# Region file format: DS9", "global color=cyan", "icrs"]
    for number, line in crest_lines(crests, ("ra", "dec"), 5).items():
        for k, ends in enumerate(np.c_[line[:-1], line[1:]].tolist()):
            label = f" text={{F{number}}}" * (k == len(line) // 2 - 1)
            text.append(f"line({','.join(f'{value:.7f}' for value in ends)}) # tag={{F{number}}}{label}")
    return "\n".join(text) + "\n"
