"""What the user asks `edit` for, by id or position, checked and turned into the edits that a run stores."""

import os
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from gpusources.config.edits import FIELDS
from gpusources.errors import InputError
from gpusources.inputs.celestial import parse_center
from gpusources.inputs.parsing import as_whole, as_words, checked
from gpusources.inputs.positions import sky_positions
from gpusources.inputs.tables import read_table, texts_of
from gpusources.outputs.catalog import filled
from gpusources.run.editing import Edit, Finder, edited, has_data
from gpusources.run.monitor import Monitor
from gpusources.store.result import Result, load

_TRUTH = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)
_SET = "kind", "reliable", "comment"


@dataclass(frozen=True)
class Asked:
    """One change, of the source with this id or at this place."""

    label: str  # where it was asked for
    action: str
    values: Mapping[str, object]
    id: object = None
    place: tuple[float, float] | None = None  # ICRS degrees


def from_options(drop: Any, add: Any, **by_id: Mapping[Any, object] | None) -> list[Asked]:
    """`by_id` has the kinds, the `reliable` and the comments."""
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


def from_table(source: Any) -> list[Asked]:
    """A row names its source by `id`, by `ra` and `dec`, or by both. Blank cells change nothing."""
    table, label = read_table(source)
    if not {"action", *_SET} & set(table.colnames):
        raise InputError(f"{label}: has no edits. Give it one of the columns action, {', '.join(_SET)}.")
    names = "id", "action", "ra", "glon", *_SET
    cells = {name: texts_of(table, name) if name in table.colnames else [""] * len(table) for name in names}
    placed = np.array(
        [(ra or glon) not in ("", "nan") for ra, glon in zip(cells["ra"], cells["glon"], strict=True)], bool
    )
    places = iter(_places(sky_positions(table[placed], label)) if placed.any() else [])
    asked = []
    for row in range(len(table)):
        values = {name: cells[name][row] for name in _SET if cells[name][row]}
        if values.get("comment", "")[:2] in ("'=", "'+", "'-", "'@"):  # the guard against a spreadsheet's formulas
            values["comment"] = values["comment"][1:]
        action, place = cells["action"][row].lower() or "set", next(places) if placed[row] else None
        asked.append(Asked(f"{label}: row {row + 1}", action, values, cells["id"][row] or None, place))
    return [item for item in asked if item.action != "set" or item.values]


def _resolved(result: Result, asked: list[Asked]) -> list[Edit]:
    """Every change must find its source, or its data. Sources that are added can be named by the ids that they get."""
    catalog, finder = result.catalog, Finder(result)
    plan, edits = finder.plan, list[Edit]()
    known = dict(
        zip(catalog["id"].tolist(), np.c_[filled(catalog, "ra"), filled(catalog, "dec")].tolist(), strict=True)
    )
    given = [{"ra": item.place[0], "dec": item.place[1]} for item in asked if item.place]
    pixels = iter(finder.places(list(given)) if given else ())
    for item in asked:
        values = {name: _TRUTH.get(str(v).lower(), v) if name == "reliable" else v for name, v in item.values.items()}
        try:
            edit = {key: checked(key, value, FIELDS[key]) for key, value in ({"action": item.action} | values).items()}
            number = checked("id", item.id, _as_id)
        except InputError as error:
            raise InputError(f"{item.label}: {error}") from None
        pixel = next(pixels) if item.place else None
        there = None if pixel is None else finder.source_at(pixel)
        where = "{:.5f} {:+.5f}".format(*item.place) if item.place else ""
        if edit["action"] == "add":
            if pixel is None or not item.place or not has_data(result, pixel):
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


def _as_id(value: object) -> int:
    text = str(value).strip().removesuffix(".0")
    return as_whole(0, 10**15)(text.removeprefix("-")) * (-1 if text.startswith("-") else 1)


def edit_run(run: Result | str | os.PathLike[str], asked: list[Asked], monitor: Monitor) -> Result:
    result = run if isinstance(run, Result) else load(run)
    if not (edits := _resolved(result, asked)):
        raise InputError("There is nothing to edit. Give --drop, --add, --kind, --reliable, --comment or --table.")
    new, settings = edited(result, edits, monitor), result.catalog.meta["settings"]
    new.catalog.meta["settings"] = settings | {"edits": [*settings.get("edits", ()), *edits]}
    new.warnings += [message for message in monitor.warnings if message not in new.warnings]
    return new


def edit_folder(path: Path, output: Path, asked: list[Asked], overwrite: bool, monitor: Monitor) -> Result:
    """The first folder is only read. Its completeness goes along, as the mass function rests on it."""
    if output.resolve().is_relative_to(path.resolve()):
        raise InputError(f"{output}: is the run itself, or within it, and that is never changed. Give another -o.")
    result = edit_run(path, asked, monitor)
    result.write(output, overwrite=overwrite)
    if (path / "completeness").is_dir() and not (output / "completeness").exists():
        shutil.copytree(path / "completeness", output / "completeness")
    return result
