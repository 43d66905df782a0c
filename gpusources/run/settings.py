"""What the user asked for, checked once. Options, config files and the Python function all come through here."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from gpusources.backends import device_index
from gpusources.dust.model import Dust
from gpusources.errors import InputError
from gpusources.inputs import quantities
from gpusources.inputs.parsing import as_choices, as_number, as_switch, as_text, as_whole, as_words, checked, suggest
from gpusources.inputs.request import PER_BAND, FieldRequest
from gpusources.method.parameters import changed
from gpusources.outputs.cores import Physics
from gpusources.run.presets import PRESETS, SAVES, Preset
from gpusources.run.tuning import as_assignments, retired_names, tuned

MOST_BANDS = 32
FORMATS = ("csv", "votable", "getsources")


def _preset(value: object) -> str:
    if (word := as_text(value).lower()) not in PRESETS:
        raise ValueError(suggest(word, PRESETS))
    return word


def _extent(value: object) -> tuple[float, float]:
    sides = [quantities.angle(side) for side in as_words(value)]
    if len(sides) not in (1, 2):
        raise ValueError("give a width, or a width and a height, like 20arcmin,10arcmin")
    return sides[0], sides[-1]


def _center(value: object) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(str, value))
    return f"{value.icrs.ra.deg} {value.icrs.dec.deg}" if hasattr(value, "icrs") else as_text(value)


RUN_PARSERS: dict[str, Callable[[object], object]] = {
    "preset": _preset,
    "method": as_assignments,
    "detect": as_words,
    "aperture_correction": as_switch,
    "pixel": quantities.angle,
    "reference": as_text,
    "center": _center,
    "size": _extent,
    "density": as_switch,
    "resolution": quantities.angle,
    "opacity": as_number(1e-5, 1e3),
    "beta": as_number(0, 4),
    "mu": as_number(1, 5),
    "distance": quantities.distance,
    "temperature": quantities.temperature,
    "gas_temperature": quantities.temperature,
    "filaments": as_switch,
    "filament_band": as_text,
    "device": lambda value: as_text(value).lower(),
    "threads": as_whole(1, 1024),
    "save": as_choices((*SAVES, "all")),
    "formats": as_choices(FORMATS),
    "report": as_switch,
    "tile": as_whole(64),
    "workers": as_whole(1, 1024),
    "scheduler": as_text,
    "overwrite": as_switch,
}


@dataclass(frozen=True, eq=False)
class Settings(FieldRequest):
    """A whole run: the field, the method, and what is written."""

    preset: str = "default"
    method: Mapping[str, object] = field(default_factory=dict)  # parameters of the preset
    aperture_correction: bool = True
    density: bool | None = None  # None: where the maps allow it
    resolution: float | None = None
    opacity: float = Dust.opacity
    beta: float = Dust.beta
    mu: float = Dust.mu
    distance: float | None = None
    temperature: float | None = None
    gas_temperature: float = 10.0
    filaments: bool = False
    filament_band: str | None = None
    device: str = "auto"
    threads: int | None = None
    save: tuple[str, ...] = ()
    formats: tuple[str, ...] = ()
    report: bool = True
    tile: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    output: str | os.PathLike[str] | None = None
    overwrite: bool = False
    retired: tuple[str, ...] = ()  # parameters that were given, and that the preset no longer has

    def __post_init__(self) -> None:
        for key, parse in RUN_PARSERS.items():
            object.__setattr__(self, key, checked(key, getattr(self, key), parse))
        device_index(self.device)
        retired = retired_names(self.preset, self.method)
        object.__setattr__(self, "retired", (*self.retired, *retired))
        object.__setattr__(self, "method", changed(self.steps.parameters))
        if not 1 <= len(self.bands) <= MOST_BANDS:
            raise InputError(f"There are {len(self.bands)} maps. Give 1 to {MOST_BANDS}, as files or with --config.")
        if (self.center is None) != (self.size is None):
            raise InputError("A cut-out needs both --center and --size. Give both, or neither.")
        if self.temperature and not self.distance:
            raise InputError("--temperature is for masses, which need the distance. Give --distance too.")
        object.__setattr__(self, "filaments", self.filaments or self.filament_band is not None)
        if "all" in self.save:
            object.__setattr__(self, "save", self.steps.saves)
        if lacking := [kind for kind in self.save if kind not in self.steps.saves]:
            raise InputError(
                f"The {self.preset} preset makes no {lacking[0]} images. Leave that out, or give --preset paper."
            )

    @property
    def steps(self) -> Preset:
        """The preset as a value. This is the one place where its name is looked up."""
        preset = PRESETS[self.preset]
        return replace(preset, parameters=tuned(self.preset, preset.parameters, self.method))

    @property
    def dust(self) -> Dust:
        return Dust(self.opacity, self.beta, self.mu)

    @property
    def physics(self) -> Physics | None:
        return Physics(self.distance, self.dust, self.temperature, self.gas_temperature) if self.distance else None


RUN_KEYS = tuple(item.name for item in fields(Settings) if item.name not in ("bands", "per_band", "retired"))


def with_options(base: Mapping[str, Any], options: Mapping[str, Any]) -> Settings:
    """Settings from a config file's values, overridden by the options that are not None."""
    values, per_band = dict(base), {key: dict(table) for key, table in base.get("per_band", {}).items()}
    for key, value in options.items():
        if key not in (*RUN_KEYS, *PER_BAND, "bands"):
            raise InputError(f"The option {key!r} is not known. {suggest(key, (*RUN_KEYS, *PER_BAND))}")
        if value is not None and key in PER_BAND:
            table = (
                {as_text(k) if k != "" else "": v for k, v in value.items()}
                if isinstance(value, Mapping)
                else {"": value}
            )
            per_band[key] = table if "" in table else per_band.get(key, {}) | table
        elif value is not None and key == "method":
            values[key] = {**values.get(key, {}), **(checked(key, value, as_assignments) or {})}
        elif value is not None:
            values[key] = value
    return Settings(**{"bands": (), **values, "per_band": per_band})
