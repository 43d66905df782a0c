"""The fields of a survey: from config files, tables with a row for each map, or maps that are a field each."""

import difflib
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from astropy.table import Table

from gpusources.config.file import interpret, read_config
from gpusources.config.options import OPTIONS, as_assignments
from gpusources.errors import InputError, NoImage, Warn
from gpusources.inputs import primary_beam
from gpusources.inputs.band_options import BAND_IMAGES, BAND_PARSERS, is_file_name
from gpusources.inputs.files import open_raster
from gpusources.inputs.parsing import TRUTH, as_switch, checked
from gpusources.inputs.quantities import PARSECS
from gpusources.inputs.request import Band
from gpusources.inputs.table_cells import decimal_mark
from gpusources.inputs.table_files import SURPLUS
from gpusources.inputs.table_names import plain_signs
from gpusources.inputs.tables import as_it_stands, texts_of

_BAND_KEYS = (*BAND_IMAGES, *BAND_PARSERS)
_FIELD_KEYS = tuple(
    name for name, item in OPTIONS.items() if item.typed and item.affects != "place" and name != "detect"
)
_KEYS = ("field", *_BAND_KEYS, *_FIELD_KEYS)
_SWITCHES = ("detect", *(name for name, item in OPTIONS.items() if item.parse is as_switch))
#: What the heading of one of these says in brackets is its unit, and is refused if it is not known.
_WITH_UNITS = "distance", "temperature", "gas_temperature", "wavelength", "beam", "max_size", "pixel", "resolution"
_BLANK = ("", "nan", "--")
_NAMES = ("field", "name", *BAND_IMAGES)
#: A comma in these parts the items of a list.
_BAND_LISTS = ("density_bands", "sed_bands")
#: The files of a survey. No field's folder may have such a name.
_RESERVED = re.compile(r"(?i)(catalog|summary|report|survey|run|mass-function|mass-radius)\.\w+")


class AskedField(NamedTuple):
    """One field, before anything of it has been read."""

    name: str  # also that of its folder
    origin: str  # the file, or the rows, that asked for it
    values: Callable[[], dict[str, Any]]  # gives the arguments of `Settings`, or raises the InputError of a bad field


def read_fields(sources: Iterable[Any], warn: Warn) -> list[AskedField]:
    """Return the fields that some config files, tables and maps ask for, in their order."""
    given = [source if isinstance(source, Table) else Path(os.fspath(source)).absolute() for source in sources]
    paths = [source for source in given if isinstance(source, Path)]
    configs, maps = [path for path in paths if path.suffix.lower() == ".toml"], list(filter(_is_map, paths))
    primary_beams = {primary_beam.beside(path, any_name=True) for path in maps}  # as *.fits gives them too
    names = _file_names(configs, lambda path: path.stem)
    names |= _file_names([path for path in maps if path not in primary_beams], primary_beam.field_name)
    fields = []
    for source in given:
        if isinstance(source, Path) and source in names:
            read = partial(read_config if source.suffix.lower() == ".toml" else _one_map, source)
            fields.append(AskedField(names[source], str(source), read))
        elif isinstance(source, Table) or source not in primary_beams:
            fields += _of_table(source, warn)
    _require_own_folders(fields)
    return fields


def _is_map(path: Path) -> bool:
    """Return whether a file is FITS, and holds no table of fields."""
    if not is_file_name(path.name):
        return False
    try:
        open_raster(path, "")
    except InputError as error:
        return not isinstance(error, NoImage)
    return True


def _one_map(path: Path) -> dict[str, Any]:
    return {"bands": (Band(path),)}


def _file_names(paths: list[Path], stem: Callable[[Path], str]) -> dict[Path, str]:
    """Return the name of each file's field: its stem, with its folder's name in front where files share one."""
    counts = Counter(map(stem, paths))
    return {path: _folder_name(f"{path.parent.name}-" * (counts[stem(path)] > 1) + stem(path)) for path in paths}


def _folder_name(text: str) -> str:
    """Return a name that stays within the survey's folder, and that every file system takes."""
    name = re.sub(r'[\x00-\x1f<>:"/\\|?*]+', "_", text).strip(". ")[:100] or "field"
    return f"{name}_" if _RESERVED.fullmatch(name) else name


def _require_own_folders(fields: list[AskedField]) -> None:
    if not fields:
        raise InputError("There is no field. Give a table with a row for each map, or maps, or config files.")
    seen: dict[str, AskedField] = {}
    for field in fields:
        if (other := seen.setdefault(field.name.casefold(), field)) is not field:
            raise InputError(
                f"{other.origin} and {field.origin} would share an output folder. Rename one, or give it only once."
            )


def _heading(name: str) -> tuple[str, str]:
    """Return the key of a column, and what its heading says after that, like the kpc of `Distance (in kpc)`."""
    key, _, said = re.sub(r"[\[(]", "(", name.strip().lower()).partition("(")
    key = re.sub(r"[\s-]+", "_", key.strip())
    if (found := re.fullmatch(r"distance[_/,]+(?:in_)?(\w+)", key)) and found[1] in PARSECS:
        return "distance", found[1]
    return key, said.strip("]) ").removeprefix("in ")


def _columns(table: Table, label: str, warn: Warn) -> dict[str, list[str]]:
    """Return the cells of the columns that are keys of a config file, by key, each with its column's unit."""
    columns, unused = {}, []
    headings = {name: _heading(name) for name in table.colnames}
    keys = {name: key for name, (key, _) in headings.items()}
    has_decimal_commas = _has_decimal_commas(table, keys)
    for name, key in keys.items():
        if key in columns:
            raise InputError(f"{label}: has two columns for {key!r}. Remove one.")
        if key in _KEYS or name == SURPLUS:
            unit = table[name].unit or (headings[name][1] if key in _WITH_UNITS else "")
            cells = [_cell(text, key, unit, has_decimal_commas) for text in texts_of(table, name)]
            columns[key if key in _KEYS else name] = cells
        elif meant := difflib.get_close_matches(key, set(_KEYS) - set(keys.values()), 1, cutoff=0.8):
            raise InputError(
                f"{label}: the column {name!r} is not known. Did you mean {meant[0]!r}? Rename or remove it."
            )
        elif any(texts_of(table, name)):
            unused.append(name)
    if "image" not in columns:
        raise InputError(f"{label}: has no column 'image'. Add it, with the file of each map.")
    if unused:
        warn(f"{label}: the column(s) {', '.join(unused)} are not used, as a config file has no such keys.")
    return columns


def _has_decimal_commas(table: Table, keys: dict[str, str]) -> bool:
    """Return whether the columns that take one number prove that a comma is the table's decimal mark."""
    others = (*_NAMES, *_BAND_LISTS, "size")
    names = [name for name, key in keys.items() if key in _KEYS and key not in others]
    return decimal_mark(texts_of(table, name) for name in names) == ","


def _cell(text: str, key: str, unit: Any, has_decimal_commas: bool) -> str:
    """Return a cell as a config file would have it: with a decimal point, and with its column's unit."""
    text = text.strip()
    if key in _NAMES:
        return text
    if text.lower() in _BLANK:
        return ""
    if has_decimal_commas and key not in _BAND_LISTS:
        text = re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text)
    is_number = re.fullmatch(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?", plain_signs(text))
    return f"{plain_signs(text)} {unit}" if is_number and unit else text


def _of_table(source: Table | Path, warn: Warn) -> list[AskedField]:
    table, label = as_it_stands(source)
    columns, folder = _columns(table, label, warn), source.parent if isinstance(source, Path) else Path.cwd()
    by_field: dict[str, dict[int, dict[str, str]]] = {}
    for number in range(len(table)):
        row = {key: cells[number] for key, cells in columns.items() if cells[number]}
        name = row.pop("field", "") or primary_beam.field_name(Path(row.get("image", f"row {number + 1}")))
        by_field.setdefault(name, {})[number + 1] = row
    if marked := [name for name in by_field if name.startswith("#")]:
        warn(f"{label}: {', '.join(marked)} count as fields. A line is a comment only if a space follows its #.")
    return [
        AskedField(_folder_name(name), origin, partial(_values, rows, origin, folder))
        for name, rows in by_field.items()
        for origin in [f"{label}: row {', '.join(map(str, rows))}"]
    ]


def _values(rows: dict[int, dict[str, str]], origin: str, folder: Path) -> dict[str, Any]:
    """Return the arguments of `Settings` that the rows of one field give, by their numbers."""
    config: dict[str, Any] = {"band": []}
    for row in rows.values():
        if SURPLUS in row:
            raise InputError(
                f"{origin}: has more cells than the header. Put quotes round a value that has a separator."
            )
        values = {key: TRUTH.get(cell.lower(), cell) if key in _SWITCHES else cell for key, cell in row.items()}
        config["band"].append({key: value for key, value in values.items() if key in _BAND_KEYS})
        for key in values.keys() & set(_FIELD_KEYS):
            if config.setdefault(key, values[key]) != values[key]:
                raise InputError(f"{origin}: give {key} as {config[key]} and as {values[key]}. A field has only one.")
    method = config.pop("method", None)
    try:
        return interpret(config, folder) | ({"method": checked("method", method, as_assignments)} if method else {})
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
