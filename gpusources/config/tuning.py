"""The parameters of the method, as users set them and as they are listed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from gpusources.config.options import PRESETS
from gpusources.errors import InputError
from gpusources.inputs.parsing import as_number, as_switch, as_whole, checked, suggest
from gpusources.method.filaments.parameters import FilamentParameters
from gpusources.method.parameters import changed, meanings
from gpusources.method.presets import preset_named

_SWITCHES = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}


class Tuning(NamedTuple):
    preset: Any  # its parameters
    filaments: FilamentParameters
    changes: dict[str, Any]  # the values that differ from the preset's own


def _as_word_switch(value: object) -> bool:
    return as_switch(_SWITCHES.get(str(value).lower(), value))


def tuned(preset: str, given: Mapping[str, object]) -> Tuning:
    """Return the parameters with the given values, each checked for its name, kind and range."""
    own, filaments = preset_named(preset).parameters, FilamentParameters()
    known = meanings(own) | meanings(filaments)
    for name in given:
        if name not in known:
            owners = [other for other in PRESETS if name in meanings(preset_named(other).parameters)]
            hint = f"It belongs to --preset {owners[0]}." if owners else suggest(name, known)
            raise InputError(f"The {preset} preset has no parameter {name!r}. {hint} See `gpusources parameters`.")
    tuned_own, tuned_filaments = _with_values(own, given), _with_values(filaments, given)
    changes = changed(tuned_own, own) | changed(tuned_filaments, filaments)
    return Tuning(tuned_own, tuned_filaments, changes)


def _with_values(defaults: Any, given: Mapping[str, object]) -> Any:
    """Return the defaults with the given values."""
    values = {}
    for name, meaning in meanings(defaults).items():
        if name in given:
            parsers: dict[type, Callable[[object], object]] = {
                bool: _as_word_switch,
                int: as_whole(int(meaning.least), int(meaning.most)),
                float: as_number(meaning.least, meaning.most),
            }
            values[name] = checked(name, given[name], parsers[type(getattr(defaults, name))])
    return replace(defaults, **values)


def parameter_groups() -> dict[str, Any]:
    """Return the defaults of each preset, and of the filaments."""
    return {name: preset_named(name).parameters for name in PRESETS} | {"filaments": FilamentParameters()}


def parameter_rows(parameters: Any) -> list[tuple[str, str, str, str]]:
    """Name, default, range and meaning."""
    rows = []
    for name, meaning in meanings(parameters).items():
        value = getattr(parameters, name)
        switch = isinstance(value, bool)
        default = str(value).lower() if switch else f"{value:g} {meaning.unit}".strip()
        rows.append(
            (name, default, "true, false" if switch else f"{meaning.least:g} to {meaning.most:g}", meaning.text)
        )
    return rows
