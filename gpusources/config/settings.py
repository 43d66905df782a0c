"""What the user asked for, checked once. Options, config files and the Python functions all come through here."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from gpusources.backends import device_index
from gpusources.config.options import OPTIONS, Options, as_assignments
from gpusources.config.tuning import Tuning, tuned
from gpusources.dust.census import Physics
from gpusources.dust.model import Dust, split_opacity
from gpusources.errors import InputError
from gpusources.inputs.band_options import PER_BAND
from gpusources.inputs.parsing import as_text, checked, suggest
from gpusources.inputs.request import Band, FieldRequest
from gpusources.method.presets import Preset, preset_named
from gpusources.outputs.kinds import saves

MOST_BANDS = 32


def physics_of(options: Options) -> Physics | None:
    """Return what turns fluxes into masses, or None if the options have no distance."""
    if not options.distance:
        return None
    return Physics(
        distance=options.distance,
        dust=Dust.of(options.opacity, options.beta, options.mu),
        temperature=options.temperature,
        gas_temperature=options.gas_temperature,
        calibration=options.calibration,
        sed_bands=options.sed_bands,
        colour_correction=options.colour_correction,
        optical_depth=options.optical_depth,
        warm_dust=options.warm_dust,
        opacity_wavelength=split_opacity(options.opacity)[1],
    )


def parsed(values: Mapping[str, object]) -> dict[str, Any]:
    """Return options by name with their values parsed, or raise an InputError that names the wrong one."""
    return {name: checked(name, value, OPTIONS[name].parse) for name, value in values.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(Options):
    """A whole run: the options, and the maps. `per_band` is that of `FieldRequest`."""

    bands: tuple[Band, ...]
    per_band: Mapping[str, Mapping[str, object]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, value in parsed({name: getattr(self, name) for name in OPTIONS}).items():
            object.__setattr__(self, name, value)
        device_index(self.device)
        tuned(self.preset, self.method)
        if not 1 <= len(self.bands) <= MOST_BANDS:
            raise InputError(f"There are {len(self.bands)} maps. Give 1 to {MOST_BANDS}, as files or with --config.")
        if self.point_sources and not preset_named(self.preset).fitted:
            raise InputError(f"The {self.preset} preset fits no sizes. Leave out --point-sources, or --preset.")
        if (self.center is None) != (self.size is None):
            raise InputError("A cut-out needs both --center and --size. Give both, or neither.")
        for name in ("temperature", "sed_bands"):
            if getattr(self, name) and not self.distance:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} is for masses, which need the distance. Give --distance too.")
        object.__setattr__(self, "filaments", self.filaments or self.filament_band is not None)
        if "all" in self.save:
            object.__setattr__(self, "save", saves(self.preset))
        if lacking := [kind for kind in self.save if kind not in saves(self.preset)]:
            raise InputError(
                f"The {self.preset} preset makes no {lacking[0]} images. Leave that out, or give --preset paper."
            )

    @property
    def request(self) -> FieldRequest:
        """Return the settings that say which maps are read, and onto what grid."""
        return FieldRequest(**{item.name: getattr(self, item.name) for item in fields(FieldRequest)})

    @property
    def tuning(self) -> Tuning:
        """Return the preset's parameters with the user's changes."""
        return tuned(self.preset, self.method)

    @property
    def steps(self) -> Preset:
        """Return the preset as a value, with the user's parameters."""
        parameters = replace(self.tuning.preset, point_sources=True) if self.point_sources else self.tuning.preset
        return replace(preset_named(self.preset), parameters=parameters)

    @property
    def dust(self) -> Dust:
        return Dust.of(self.opacity, self.beta, self.mu)

    @property
    def physics(self) -> Physics | None:
        return physics_of(self)


def with_options(base: Mapping[str, Any], options: Mapping[str, Any]) -> Settings:
    """Return the settings of a config file's values, overridden by the options that are not None."""
    values, per_band = dict(base), {key: dict(table) for key, table in base.get("per_band", {}).items()}
    for key, value in options.items():
        if key not in (*OPTIONS, *PER_BAND, "bands"):
            raise InputError(f"The option {key!r} is not known. {suggest(key, (*OPTIONS, *PER_BAND))}")
        if value is not None and key in PER_BAND:
            by_band = value if isinstance(value, Mapping) else {"": value}
            table = {as_text(band) if band != "" else "": item for band, item in by_band.items()}
            per_band[key] = table if "" in table else per_band.get(key, {}) | table
        elif value is not None and key == "method":
            values[key] = {**values.get(key, {}), **(checked(key, value, as_assignments) or {})}
        elif value is not None:
            values[key] = value
    return Settings(**{"bands": (), **values, "per_band": per_band})
