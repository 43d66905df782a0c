"""Config files: TOML, with paths relative to the file."""

import os
import re
import reprlib
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from gpusources.config.migration import current_settings
from gpusources.config.options import OPTIONS
from gpusources.errors import InputError
from gpusources.inputs.band_options import BAND_IMAGES, BAND_PARSERS, PER_BAND, is_file_name, is_none
from gpusources.inputs.parsing import checked, decode, suggest
from gpusources.inputs.request import Band

CONFIG_FORMAT = 1
LARGEST_CONFIG = 4 << 20  # bytes
LONGEST_LINE, MOST_DOTS = 8000, 100
_PATHS = (*BAND_IMAGES, "positions", "output", "trials")


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the arguments of `Settings` that a file gives."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_CONFIG + 1)
        if len(data) > LARGEST_CONFIG or data.startswith(b"SIMPLE  ="):
            raise InputError("it is no config file, or is larger than 4 MB. Give maps without --config.")
        return interpret(_parsed(decode(data)), path.absolute().parent)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path after --config.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        remedy = "Put text in straight quotes, and a path with backslashes in single ones."
        raise InputError(f"{path}: is not valid TOML: {error}. {remedy}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parsed(text: str) -> dict[str, Any]:
    """Return a config file's values.

    The parser's cost goes as the square of a dotted key's parts, so those are limited.
    """
    for number, line in enumerate(text.split("\n"), 1):
        dots = re.sub(r'"[^"]*"|#.*', "", line[:LONGEST_LINE]).count(".")
        if len(line) > LONGEST_LINE or dots > MOST_DOTS:
            raise InputError(f"line {number} has over {LONGEST_LINE} characters or {MOST_DOTS} dots. Shorten it.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except (RecursionError, ValueError):
        raise InputError("it has a value that is nested too deep, or a number that is too long. Correct it.") from None


def interpret(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the arguments of `Settings` that the keys of a config file give. Its paths start at the `folder`."""
    table = _known(table, ("format", "band", *OPTIONS, *PER_BAND), folder, "")
    if "format" in table:  # a run wrote it
        table = current_settings(table)
    if table.pop("format", CONFIG_FORMAT) != CONFIG_FORMAT:
        raise InputError(f"its format is not {CONFIG_FORMAT}. If a later gpusources wrote it, upgrade.")
    entries = table.pop("band", [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError("each map needs a table of its own, headed [[band]] with two pairs of brackets.")
    shared = {key: table.pop(key) for key in PER_BAND if key in table}
    defaults = {key: value for key, value in shared.items() if not isinstance(value, dict)}
    bands = []
    for number, entry in enumerate(entries, 1):
        entry = _known(entry, (*BAND_PARSERS, *BAND_IMAGES), folder, f" of band {number}")
        if "image" not in entry:
            raise InputError(f'band {number} has no map. Add image = "file.fits".')
        try:
            bands.append(Band(**defaults | entry))
        except InputError as error:
            raise InputError(f"in band {number}, {error}") from None
    for key in table.keys() & OPTIONS.keys():
        checked(key, table[key], OPTIONS[key].parse)
    if not isinstance(table.get("method", {}), dict):
        raise InputError("the parameters need a table of their own, headed [method].")
    per_band = {
        key: v if isinstance(v, dict) else {"": v} for key, v in shared.items() if key not in defaults or not bands
    }
    return table | {"bands": tuple(bands), "per_band": per_band}


def _known(table: dict[str, Any], keys: tuple[str, ...], folder: Path, where: str) -> dict[str, Any]:
    for key in table:
        if key not in keys:
            hint = "Move it above the first [[band]]." if where and key in OPTIONS else suggest(key, keys)
            raise InputError(f"the key {key!r}{where} is not known. {hint}")
    return {key: _located(key, value, folder) if key in (*_PATHS, "offset") else value for key, value in table.items()}


def _located(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, dict) and key in PER_BAND and not any(isinstance(item, dict) for item in value.values()):
        return {name: _located(key, item, folder) for name, item in value.items()}
    if key == "offset" and not (isinstance(value, str) and is_file_name(value)):
        return value
    if key == "primary_beam" and is_none(value):
        return value
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"{key} = {reprlib.repr(value)} is not a path. Write the file's name in quotes.")
    return folder / os.path.expanduser(value)


def settings_values(resolved: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Settings` that a run's resolved settings give."""
    values = dict(resolved)
    bands = tuple(Band(**band) for band in values.pop("band"))
    return values | {"bands": bands}


def stated_settings(path: Path) -> dict[str, Any]:
    """Return the keys of a run's config file as they stand, or none if it cannot be read."""
    try:
        return _parsed(decode(path.read_bytes()))
    except (OSError, ValueError):
        return {}


def relocated(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return a run's resolved settings with the paths that its config file at `path` gives now.

    That file's paths are relative, so they hold after the project has been moved or copied. If the run's folder was
    moved alone, the files are still where the settings say.
    """
    stated = stated_settings(path)

    def moved(then: dict[str, Any], now: Any) -> dict[str, Any]:
        found = dict(then)
        for key in then.keys() & set(_PATHS) if isinstance(now, dict) else ():
            if Path(then[key]).is_absolute() and isinstance(now.get(key), str):
                here = os.path.normpath(path.parent.resolve() / now[key])
                if Path(here).name == Path(then[key]).name and (_exists(here) or not _exists(then[key])):
                    found[key] = here
        return found

    entries = stated.get("band") if isinstance(stated.get("band"), list) else []
    by_name = {str(entry.get("name")): entry for entry in entries or () if isinstance(entry, dict)}
    return moved(settings, stated) | {"band": [moved(band, by_name.get(band["name"])) for band in settings["band"]]}


def _exists(name: str) -> bool:
    """Return whether a file is there. Its name may end in an HDU, like mask.fits[1]."""
    return os.path.exists(name) or os.path.exists(re.sub(r"\[[^\]]*\]$", "", name))


def config_text(resolved: Mapping[str, Any], folder: Path | None) -> str:
    """Return resolved settings as a config file for a `folder`. With none, for show, paths lose their folders."""

    def portable(table: Mapping[str, Any]) -> dict[str, Any]:
        order = dict.fromkeys(("name", *BAND_IMAGES, *BAND_PARSERS, *OPTIONS))
        return {key: _relative(table[key], folder) if key in _PATHS else table[key] for key in order if key in table}

    bands = "".join(f"\n[[band]]\n{tomli_w.dumps(portable(band))}" for band in resolved["band"])
    options = {key: value for key, value in portable(resolved).items() if key != "edits"}
    return tomli_w.dumps({"format": CONFIG_FORMAT, **options}) + bands + edits_text(resolved.get("edits", ()))


def edits_text(edits: Iterable[Mapping[str, Any]]) -> str:
    """Return edits as the tables of a config file."""
    return "".join(f"\n[[edits]]\n{tomli_w.dumps(dict(edit))}" for edit in edits)


def _relative(path: str, folder: Path | None) -> str:
    """Return a path, which is relative if the two share a folder below the root, so that they can move together."""
    if folder is None:
        return Path(path).name
    target, base = Path(path), folder.resolve()
    if not target.is_absolute() or target.parts[:2] != base.parts[:2]:
        return target.as_posix()
    return Path(os.path.relpath(target, base)).as_posix()
