"""What the user asks `edit` for, by id or position, checked and turned into the edits that a run stores."""

import difflib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gpusources.config.edits import FIELDS
from gpusources.errors import InputError, Warn
from gpusources.inputs.celestial import parse_center
from gpusources.inputs.parsing import TRUTH, as_whole, as_words, checked
from gpusources.inputs.positions import sky_positions
from gpusources.inputs.tables import read_table, texts_of
from gpusources.outputs.catalog import filled
from gpusources.outputs.extraction import Extraction
from gpusources.results.density import with_density_made_again
from gpusources.results.editing import Finder, edited, has_data
from gpusources.results.masses import finished, has_earlier_masses, up_to_date
from gpusources.results.record import Edit
from gpusources.results.result import Result, opened, with_warnings
from gpusources.run.monitor import Monitor

_SET = "kind", "reliable", "temperature", "comment"
_COLUMNS = "id", "action", *_SET
PLACE_COLUMNS = "ra", "dec", "glon", "glat", "rah", "ram", "ras", "de-", "ded", "dem", "des"


@dataclass(frozen=True)
class Asked:
    """One change, of the source with this id or at this place."""

    label: str  # where it was asked for
    action: str
    values: Mapping[str, object]
    id: object = None
    place: tuple[float, float] | None = None  # ICRS degrees


def from_options(drop: Any, add: Any, **by_id: Mapping[Any, object] | None) -> list[Asked]:
    """`by_id` has the kinds, the `reliable`, the temperatures and the comments."""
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
    known = {*_COLUMNS, *PLACE_COLUMNS, "name", *(name.lower() for name in catalog.colnames)}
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


def _is_as_it_was(catalog: Table, number: object, name: str, cell: str) -> bool:
    """Return whether a cell of a copy of the catalog still has the catalog's value."""
    rows = np.flatnonzero(np.asarray(catalog["id"]).astype(str) == str(number).removesuffix(".0"))
    if not len(rows) or name not in catalog.colnames:
        return False
    if name == "reliable":
        return TRUTH.get(cell.lower()) == bool(catalog[name][rows[0]])
    if name == "temperature":  # a spreadsheet may have rounded it
        with suppress(ValueError):
            return (
                not abs(float(cell) / filled(catalog, name)[rows[0]] - 1) > 0.005 and filled(catalog, name)[rows[0]] > 0
            )
        return False
    return cell.strip() == (np.ma.asarray(catalog[name][rows[:1]]).tolist()[0] or "")


def from_table(source: Any, catalog: Table, warn: Warn) -> list[Asked]:
    """Return the edits in a table, whose rows name their sources by `id`, by `ra` and `dec`, or by both.

    Blank cells change nothing. In a copy of the run's `catalog`, neither do the cells that were left as they were.
    """
    table, label = read_table(source)
    _check_columns(table, label, catalog, warn)
    is_copy = "id" in table.colnames and bool(
        set(table.colnames) & set(catalog.colnames) - {*_COLUMNS, *PLACE_COLUMNS, "name"}
    )
    names = "id", "action", "ra", "rah", "glon", *_SET
    cells = {name: texts_of(table, name) if name in table.colnames else [""] * len(table) for name in names}
    placed = np.array(
        [any(cells[key][row] not in ("", "nan") for key in ("ra", "rah", "glon")) for row in range(len(table))], bool
    )
    places = iter(_places(sky_positions(table[placed], label)) if placed.any() else [])
    asked = []
    for row in range(len(table)):
        values = {name: cells[name][row] for name in _SET if cells[name][row]}
        if values.get("temperature", "").lower() == "nan":
            del values["temperature"]
        if values.get("comment", "")[:2] in ("'=", "'+", "'-", "'@"):  # the guard against a spreadsheet's formulas
            values["comment"] = values["comment"][1:]
        if is_copy:
            number = cells["id"][row]
            values = {name: cell for name, cell in values.items() if not _is_as_it_was(catalog, number, name, cell)}
        action, place = cells["action"][row].lower() or "set", next(places) if placed[row] else None
        asked.append(Asked(f"{label}: row {row + 1}", action, values, cells["id"][row] or None, place))
    return [item for item in asked if item.action != "set" or item.values]


def _resolved(run: Extraction, asked: list[Asked]) -> list[Edit]:
    """Every change must find its source, or its data. Sources that are added can be named by the ids that they get."""
    catalog, finder = run.catalog, Finder(run)
    plan, edits = finder.plan, list[Edit]()
    known = dict(
        zip(catalog["id"].tolist(), np.c_[filled(catalog, "ra"), filled(catalog, "dec")].tolist(), strict=True)
    )
    given = [{"ra": item.place[0], "dec": item.place[1]} for item in asked if item.place]
    pixels = iter(finder.places(list(given)) if given else ())
    for item in asked:
        values = {name: TRUTH.get(str(v).lower(), v) if name == "reliable" else v for name, v in item.values.items()}
        try:
            edit = {key: checked(key, value, FIELDS[key]) for key, value in ({"action": item.action} | values).items()}
            number = checked("id", item.id, as_id)
        except InputError as error:
            raise InputError(f"{item.label}: {error}") from None
        pixel = next(pixels) if item.place else None
        there = None if pixel is None else finder.source_at(pixel)
        where = "{:.5f} {:+.5f}".format(*item.place) if item.place else ""
        if edit["action"] == "add":
            if pixel is None or not item.place or not has_data(run, pixel):
                cause = f"{where} is off the map" if where else "a new source needs ra and dec"
                raise InputError(f"{item.label}: {cause}. Give a position that has data, in ICRS degrees.")
            if (number := finder.twin_at(pixel)) is None:
                number = plan.last_id = plan.last_id + 1
                plan.added[number], known[number] = pixel, list(item.place)
        elif (number := there if number is None else number) is None or number not in known:
            cause = f"the id {item.id}" if item.id is not None else f"the position {where or 'of this row'}"
            raise InputError(f"{item.label}: no source of the run has {cause}. See its catalog.ecsv.")
        elif number in plan.dropped and edit["action"] == "drop":
            continue
        elif number in plan.dropped:
            raise InputError(f"{item.label}: source {number} is dropped too. Ask for one or the other.")
        elif where and there != number:
            raise InputError(f"{item.label}: source {number} is not at {where}. Were the marks made on another run?")
        elif edit["action"] == "drop":
            plan.dropped.add(number)
        edits.append(
            edit | dict(zip(("ra", "dec"), (edit["action"] == "add" and item.place) or known[number], strict=True))
        )
    return edits


def as_id(value: object) -> int:
    """Return an id as a table or a command gives it."""
    text = str(value).strip().removesuffix(".0")
    return as_whole(0, 10**15)(text.removeprefix("-")) * (-1 if text.startswith("-") else 1)


def edit_run(result: Result, table: Any, asked: list[Asked], monitor: Monitor) -> Result:
    """Return a run with the edits of a `table`, if one is given, and then those that are `asked` for."""
    result = up_to_date(result)
    run, record = result.extraction, result.record
    asked = asked if table is None else from_table(table, run.catalog, monitor.warn) + asked
    if not (edits := _resolved(run, asked)):
        raise InputError(
            "There is nothing to edit. Give --drop, --add, --kind, --reliable, --temperature, --comment or --table."
        )
    step = 1 + max((edit.get("step", 1) for edit in record.edits), default=0)
    run, record = edited(run, record, [{**edit, "step": step} for edit in edits], monitor)
    if record.searched_dust and any(edit["action"] != "set" for edit in edits):
        run = with_density_made_again(run, record)
    return finished(with_warnings(run, monitor.warnings), record, keep_unedited=has_earlier_masses(result.catalog))


def edit_folder(path: Path, output: Path, table: Any, asked: list[Asked], overwrite: bool, monitor: Monitor) -> Result:
    """Write an edited run into another folder, and return it. The first folder is only read."""
    if output.resolve().is_relative_to(path.resolve()):
        raise InputError(f"{output}: is the run itself, or within it, and that is never changed. Give another -o.")
    with opened(path) as first:
        result = edit_run(first, table, asked, monitor)
        result.write(output, overwrite=overwrite)
    return result
