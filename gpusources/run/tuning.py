"""The parameters of a preset, as users set them and as they are listed."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

from gpusources.errors import InputError
from gpusources.inputs.parsing import as_number, as_switch, as_whole, checked, suggest
from gpusources.method.parameters import meanings
from gpusources.run.presets import PRESETS

_SWITCHES = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}


def as_assignments(value: object) -> dict[str, object]:
    """A table of values by name, or texts like NAME=VALUE, several to a text if they have commas between them."""
    if isinstance(value, Mapping):
        return {str(name): item for name, item in value.items()}
    texts = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    pairs = [part.partition("=") for text in texts for part in str(text).split(",")]
    if not all(sign for _, sign, _ in pairs):
        raise ValueError("write each parameter as NAME=VALUE")
    return {name.strip().replace("-", "_"): text.strip() for name, _, text in pairs}


def _as_word_switch(value: object) -> bool:
    return as_switch(_SWITCHES.get(str(value).lower(), value))


def tuned(preset: str, defaults: Any, given: Mapping[str, object]) -> Any:
    """The parameters with the given values, each checked for its name, kind and range."""
    known, values = meanings(defaults), {}
    for name, value in given.items():
        if name in getattr(defaults, "retired", ()):
            continue
        if name not in known:
            owners = [other for other, item in PRESETS.items() if name in meanings(item.parameters)]
            hint = f"It belongs to --preset {owners[0]}." if owners else suggest(name, known)
            raise InputError(f"The {preset} preset has no parameter {name!r}. {hint} See `gpusources parameters`.")
        least, most = known[name].least, known[name].most
        parsers: dict[type, Callable[[object], object]] = {
            bool: _as_word_switch,
            int: as_whole(int(least), int(most)),
            float: as_number(least, most),
        }
        values[name] = checked(name, value, parsers[type(getattr(defaults, name))])
    return replace(defaults, **values)


def retired_names(preset: str, given: Mapping[str, object]) -> tuple[str, ...]:
    return tuple(name for name in given if name in getattr(PRESETS[preset].parameters, "retired", ()))


def parameter_rows(preset: str) -> list[tuple[str, str, str, str]]:
    """Name, default, range and meaning."""
    parameters, rows = PRESETS[preset].parameters, []
    for (name, meaning), value in zip(meanings(parameters).items(), asdict(parameters).values(), strict=True):
        switch = isinstance(value, bool)
        default = str(value).lower() if switch else f"{value:g} {meaning.unit}".strip()
        rows.append(
            (name, default, "true, false" if switch else f"{meaning.least:g} to {meaning.most:g}", meaning.text)
        )
    return rows
