"""What the user asks `edit` for, by id or position, checked and turned into the edits that a run stores."""

import difflib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gpusources.config.edits import FIELDS
from gpusources.errors import InputError, Warn
from gpusources.inputs.celestial import parse_center
from gpusources.inputs.parsing import TRUTH, as_whole, as_words, checked
from gpusources.inputs.positions import FRAME_COLUMNS, sky_positions
from gpusources.inputs.table_cells import decimal_mark
from gpusources.inputs.tables import read_table, texts_of
from gpusources.outputs.catalog import filled
from gpusources.outputs.cores import FROZEN
from gpusources.outputs.extraction import Extraction
from gpusources.results.density import with_density_made_again
from gpusources.results.editing import Finder, edited, has_data
from gpusources.results.masses import finished, up_to_date
from gpusources.results.record import Edit, Run
from gpusources.run.monitor import Monitor

_SET = "kind", "reliable", "temperature", "comment"
_COLUMNS = "id", "action", *_SET
_OF_A_SURVEY = "field", "field_id"
PLACE_COLUMNS = "ra", "dec", "glon", "glat", "rah", "ram", "ras", "de-", "ded", "dem", "des", *FRAME_COLUMNS


@dataclass(frozen=True)
class Asked:
    """One change, of the source with this id or at this place."""

    label: str  # where it was asked for
    action: str
    values: Mapping[str, object]
    id: object = None
    place: tuple[float, float] | None = None  # ICRS degrees
    field: str = ""  # of a survey
    field_id: object = None  # its id in that field
    is_of_catalog: bool = False  # its row is a copy of the catalog's, and so is its id


def from_options(drop: Any, add: Any, **by_id: Mapping[Any, object] | None) -> list[Asked]:
    """Return the edits of a command's options. `by_id` has the kinds, `reliable`, temperatures and comments."""
    asked = [Asked("--drop", "drop", {}, number) for number in checked("--drop", drop, as_words) or ()]
    asked += [Asked("--add", "add", {}, place=place) for place in _places(add)]
    for name, values in by_id.items():
        if not isinstance(values, Mapping | None):
            raise InputError(f"{name} must be a dict by id, such as {{7: ...}}.")
        asked += [Asked(f"--{name}", "set", {name: value}, number) for number, value in (values or {}).items()]
    return asked


def _places(given: Any) -> list[tuple[float, float]]:
    if isinstance(given, SkyCoord):
        return list(zip(np.ravel(given.icrs.ra.deg).tolist(), np.ravel(given.icrs.dec.deg).tolist(), strict=True))
    if given is None:
        return []
    if isinstance(given, str) or not isinstance(given, Iterable):
        return _places(parse_center(str(given), "--add"))
    items = list(given)
    if items and all(isinstance(item, int | float | np.number) for item in items):
        return _places(" ".join(map(str, items)))
    return [place for item in items for place in _places(item)]


def _check_columns(table: Table, label: str, catalog: Table, warn: Warn) -> None:
    """Refuse a column that looks like a misspelt one of the edits, and name any other that is not used."""
    known = {*_COLUMNS, *_OF_A_SURVEY, *PLACE_COLUMNS, "name", *(name.lower() for name in catalog.colnames)}
    unused = [name for name in table.colnames if name not in known]
    missing = [name for name in _COLUMNS if name not in table.colnames]
    for name in unused:
        if meant := difflib.get_close_matches(name, missing, 1, cutoff=0.66):
            raise InputError(
                f"{label}: the column {name!r} is not known. Did you mean {meant[0]!r}? Rename or remove it."
            )
    if not {"action", *_SET} & set(table.colnames):
        raise InputError(f"{label}: has no edits. Give it one of the columns action, {', '.join(_SET)}.")
    if unused:
        warn(f"{label}: the column(s) {', '.join(unused)} are not used. Edits are read from: {', '.join(_COLUMNS)}.")


def _is_as_it_was(value: object, name: str, cell: str) -> bool:
    """Return whether a cell of a copy of the catalog still has the catalog's `value`."""
    if name == "reliable":
        return TRUTH.get(cell.lower()) == value
    if name == "temperature":  # a spreadsheet may have rounded it
        with suppress(ValueError, TypeError):
            return abs(float(cell) / value - 1) <= 0.005  # type: ignore[operator]
        return False
    return cell.strip() == (value or "")


def from_table(source: Any, catalog: Table, warn: Warn) -> list[Asked]:
    """Return the edits in a table, whose rows name their sources by `id`, by `ra` and `dec`, or by both.

    Blank cells change nothing. In a copy of the run's `catalog`, neither do the cells that were left as they were.
    """
    table, label = read_table(source)
    _check_columns(table, label, catalog, warn)
    is_copy = "id" in table.colnames and bool(
        set(table.colnames) & set(catalog.colnames) - {*_COLUMNS, *_OF_A_SURVEY, *PLACE_COLUMNS, "name"}
    )
    names = "id", "action", "ra", "rah", "glon", *_SET, *_OF_A_SURVEY
    cells = {name: texts_of(table, name) if name in table.colnames else [""] * len(table) for name in names}
    if decimal_mark([cells["temperature"]]) == ",":
        cells["temperature"] = [cell.replace(",", ".") for cell in cells["temperature"]]
    if "temperature" in table.colnames and table["temperature"].unit not in (None, "K"):
        raise InputError(f"{label}: the column 'temperature' is in {table['temperature'].unit}. Give it in K.")
    placed = np.array(
        [any(cells[key][row] not in ("", "nan") for key in ("ra", "rah", "glon")) for row in range(len(table))], bool
    )
    places = iter(_places(sky_positions(table[placed], label)) if placed.any() else [])
    ids = [str(number) for number in catalog["id"].tolist()]
    had = {name: dict(zip(ids, catalog[name].tolist(), strict=True)) for name in _SET if name in catalog.colnames}
    asked = []
    for row in range(len(table)):
        values = {name: cells[name][row] for name in _SET if cells[name][row]}
        if values.get("temperature", "").lower() == "nan":
            del values["temperature"]
        if values.get("comment", "")[:2] in ("'=", "'+", "'-", "'@"):  # the guard against a spreadsheet's formulas
            values["comment"] = values["comment"][1:]
        if is_copy:
            number = cells["id"][row].removesuffix(".0")
            as_it_was = {name: by_id[number] for name, by_id in had.items() if number in by_id and name in values}
            for name in (name for name, value in as_it_was.items() if _is_as_it_was(value, name, values[name])):
                del values[name]
        action, place = cells["action"][row].lower() or "set", next(places) if placed[row] else None
        naming = cells["id"][row] or None, place, cells["field"][row], cells["field_id"][row] or None
        asked.append(Asked(f"{label}: row {row + 1}", action, values, *naming, is_copy))
    return [item for item in asked if item.action != "set" or item.values]


def _resolved(run: Extraction, asked: list[Asked]) -> list[Edit]:
    """Return the edits by place. Each must find its source or its data. An added source has the id that it will get."""
    catalog, finder = run.catalog, Finder(run)
    plan, edits = finder.plan, list[Edit]()
    known = dict(
        zip(catalog["id"].tolist(), np.c_[filled(catalog, "ra"), filled(catalog, "dec")].tolist(), strict=True)
    )
    given = [{"ra": item.place[0], "dec": item.place[1]} for item in asked if item.place]
    places = finder.places(list(given)) if given else np.empty(0, complex)
    pixels = zip(places, has_data(run.images, places), strict=True)
    for item in asked:
        values = {name: TRUTH.get(str(v).lower(), v) if name == "reliable" else v for name, v in item.values.items()}
        try:
            edit = {key: checked(key, value, FIELDS[key]) for key, value in ({"action": item.action} | values).items()}
            number = checked("id", item.id, as_id)
        except InputError as error:
            raise InputError(f"{item.label}: {error}") from None
        pixel, is_covered = next(pixels) if item.place else (None, False)
        there = None if pixel is None else finder.source_at(pixel)
        where = "{:.5f} {:+.5f}".format(*item.place) if item.place else ""
        if edit["action"] == "add":
            if pixel is None or not item.place or not is_covered:
                cause = f"{where} is off the map" if where else "a new source needs ra and dec"
                raise InputError(f"{item.label}: {cause}. Give a position that has data, in ICRS degrees.")
            if (number := finder.twin_at(pixel)) is None:
                known[finder.add(pixel)] = list(item.place)
        elif (number := there if number is None else number) is None or number not in known:
            cause = f"the id {item.id}" if item.id is not None else f"the position {where or 'of this row'}"
            raise InputError(f"{item.label}: no source of the run has {cause}. See its catalog.ecsv.")
        elif number in plan.dropped and edit["action"] == "drop":
            continue
        elif number in plan.dropped:
            raise InputError(f"{item.label}: that source is dropped too. Ask for one or the other.")
        elif where and there != number:
            raise InputError(f"{item.label}: source {number} is not at {where}. Were the marks made on another run?")
        elif edit["action"] == "drop":
            plan.dropped.add(number)
        ra, dec = item.place if edit["action"] == "add" and item.place else known[number]
        edits.append(edit | {"ra": ra, "dec": dec})
    return edits


def as_id(value: object) -> int:
    """Return an id as a table or a command gives it."""
    text = str(value).strip().removesuffix(".0")
    return as_whole(0, 10**15)(text.removeprefix("-")) * (-1 if text.startswith("-") else 1)


def edit_run(run: Run, asked: list[Asked], monitor: Monitor) -> Run:
    """Return a run with the edits that are `asked` for."""
    extraction, record = run = up_to_date(run)
    edits: list[Edit] = [{**edit, "step": record.next_step} for edit in _resolved(extraction, asked)]
    extraction, record = edited(extraction, record, edits, monitor)
    if record.searched_dust and any(edit["action"] != "set" for edit in edits):
        extraction = with_density_made_again(extraction, record)
    is_frozen = run.catalog.meta.get("cores", {}).get(FROZEN, False)
    return finished(extraction.with_warnings(monitor.warnings), record, keep_unedited=is_frozen)
