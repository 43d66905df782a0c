"""A finished run's column density, made again for another dust model, with all that was measured in it."""

from dataclasses import asdict, replace

import numpy as np
from astropy.table import Table

from gpusources.dust.model import Dust
from gpusources.errors import NoDensity
from gpusources.outputs.catalog import in_order, put, ranked
from gpusources.outputs.columns import BAND_COLUMNS, ON_FILAMENT
from gpusources.outputs.extraction import Extraction
from gpusources.outputs.kinds import FILAMENT_IMAGES, FILAMENT_TABLES
from gpusources.results.record import Record
from gpusources.results.remeasuring import BY_SOURCE, measure_again, positions_of, with_knots
from gpusources.results.trials import fingerprints
from gpusources.sky.frame import DENSITY

_OF_THE_DENSITY = "density_bands", "resolution", "filament_band", "filaments"
_OF_THE_FLUX = "peak", "peak_err", "flux", "flux_err"


def with_density_made_again(extraction: Extraction, record: Record) -> Extraction:
    """Return the run with a column density for the record's dust model, in which its sources are measured again.

    It is made from the run's own images, so the files that the run read are not needed. No source moves or goes.
    """
    old, images = extraction.catalog, extraction.images
    maps = old.meta["bands"][:-1]
    if gone := [band["name"] for band in maps if not images.has_map(band["name"])]:
        return _without_density(extraction, record, gone[0])
    options = {name: record.search[name] for name in _OF_THE_DENSITY if name in record.search} | record.dust_options
    whole = slice(0, images.grid.shape[0]), slice(0, images.grid.shape[1])
    again = measure_again(
        extraction, record, whole, maps, with_knots(positions_of(old), extraction, record), options | {"density": True}
    )
    catalog = _with_columns(
        old, again.catalog, [*(f"{key}_{DENSITY}" for key in BAND_COLUMNS if key != "primary_beam"), *ON_FILAMENT]
    )
    made = again.catalog.meta["bands"][-1] | {"detect": old.meta["bands"][-1]["detect"]}
    catalog.meta |= {"bands": [*maps, made], "before_edits": fingerprints(old)}
    catalog = ranked(catalog)
    new_tables, tables = again.tables(), extraction.tables().changed({})
    for name in BY_SOURCE:
        own = [column for column in new_tables[name].colnames if column.endswith(f"_{DENSITY}")]
        tables[name] = _with_columns(tables[name], new_tables[name], own)[in_order(tables[name], catalog["id"])]
    tables.update({name: new_tables[name] for name in FILAMENT_TABLES if name in new_tables})
    ours = (DENSITY, "temperature", *FILAMENT_IMAGES)
    sources = {
        name: source
        for name, source in again.images.sources.items()
        if name in ours or (name in images and name.endswith(f"-{DENSITY}"))
    }
    revised = Extraction(catalog, images.changed(sources), lambda: tables, extraction.log)
    return revised.with_warnings([], without=(NoDensity,))


def with_filaments_scaled(new: Extraction, old: Extraction) -> Extraction:
    """Return a run whose column density was made again with the filaments that it had, in the new density's scale.

    That is exact if only the opacity or the mass of a molecule changed. Tracing them again would add rounding errors.
    """
    if "filaments" not in old.tables() or not all(run.images.is_there(DENSITY) for run in (new, old)):
        return new
    then, now = (run.catalog.meta["bands"][-1]["dust"] for run in (old, new))
    tables = {name: Table(old.tables()[name]) for name in FILAMENT_TABLES}
    if tables["filaments"].meta["band"]["name"] == DENSITY:
        factor = then["opacity"] * then["mu"] / (now["opacity"] * now["mu"])
        tables["filaments"].meta["band"] = new.tables()["filaments"].meta["band"]
        for table in tables.values():
            for name in {"crest", "background", "integral", "height"} & set(table.colnames):
                table[name] *= factor
    changed = new.tables().changed(tables)
    catalog = _with_columns(new.catalog, old.catalog, list(ON_FILAMENT))
    skeleton = {"skeleton": old.images.sources["skeleton"]} if old.images.is_there("skeleton") else {}
    return replace(new, catalog=catalog, images=new.images.changed(skeleton), tables=lambda: changed)


def _with_columns(table: Table, source: Table, names: list[str]) -> Table:
    """Return a copy of a table with some of its columns taken from another, whose rows may be in another order."""
    table, rows = Table(table), in_order(source, table["id"])
    for name in set(names) & set(table.colnames) & set(source.colnames):
        table[name] = source[name][rows]
    return table


def _without_density(extraction: Extraction, record: Record, gone: str) -> Extraction:
    """Return the run without the column density's values and maps, which are those of another dust model."""
    catalog, tables = Table(extraction.catalog), extraction.tables().changed({})
    tables["intensities"] = Table(tables["intensities"])
    blanks = [(catalog, f"{key}_{DENSITY}") for key in _OF_THE_FLUX]
    blanks += [(tables["intensities"], f"{key}_{DENSITY}") for key in ("peak", "background")]
    if "filaments" in tables and tables["filaments"].meta["band"]["name"] == DENSITY:
        tables["filaments"] = Table(tables["filaments"])
        blanks += [(tables["filaments"], name) for name in ("crest", "background", "integral")]
    for table, name in blanks:
        put(table, name, np.ma.masked_all(len(table)), np.arange(len(table)))
    catalog.meta["bands"][-1]["dust"] = asdict(
        Dust.of(*(record.dust_options[name] for name in ("opacity", "beta", "mu")))
    )
    stale = [name for name in extraction.images if name in (DENSITY, "temperature") or name.endswith(f"-{DENSITY}")]
    message = NoDensity(
        "The column density is left out, with all that rests on it and the report. It was made for another dust model,"
        f" and the images of band {gone} that would give it again are gone."
        " Run the extraction again."
    )
    revised = replace(
        extraction, catalog=catalog, images=extraction.images.changed(dict.fromkeys(stale)), tables=lambda: tables
    )
    return revised.with_warnings([message])
