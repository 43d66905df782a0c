"""How a preset states its tunable numbers."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T", int, float, bool)


class Meaning(NamedTuple):
    """What a parameter does, its unit, and the range that it may take."""

    text: str
    unit: str
    least: float
    most: float


def parameter(default: T, text: str, unit: str = "", least: float = 0.0, most: float = 1e6) -> T:
    """Return a field of a preset's frozen dataclass, with its meaning, its unit and its range."""
    return dataclasses.field(default=default, metadata={"meaning": Meaning(text, unit, least, most)})


def meanings(parameters: Any) -> dict[str, Meaning]:
    """Return the meaning of each of some parameters, by name."""
    return {item.name: item.metadata["meaning"] for item in dataclasses.fields(parameters) if item.metadata}


def changed(parameters: Any, defaults: Any) -> dict[str, Any]:
    """Return, by name, the parameters that differ from some defaults."""
    return {name: value for name, value in vars(parameters).items() if value != getattr(defaults, name)}
