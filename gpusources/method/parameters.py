"""How a preset states its tunable numbers."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T", int, float, bool)


class Meaning(NamedTuple):
    text: str
    unit: str
    least: float
    most: float


def parameter(default: T, text: str, unit: str = "", least: float = 0.0, most: float = 1e6) -> T:
    """A field of a preset's frozen dataclass, with its meaning, its unit and its range."""
    return dataclasses.field(default=default, metadata={"meaning": Meaning(text, unit, least, most)})


def meanings(parameters: Any) -> dict[str, Meaning]:
    return {item.name: item.metadata["meaning"] for item in dataclasses.fields(parameters)}


def changed(parameters: Any) -> dict[str, Any]:
    """Those that differ from their defaults."""
    values = dataclasses.asdict(parameters)
    return {
        item.name: values[item.name] for item in dataclasses.fields(parameters) if values[item.name] != item.default
    }
