"""Each option of a run, declared once. The command line, `run.toml`, the Python keywords, a run's key and the manual's
table follow from these fields. This module imports nothing heavy, so that --help is quick.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

from gpusources.config.edits import as_edits
from gpusources.inputs import quantities
from gpusources.inputs.parsing import as_choices, as_number, as_switch, as_text, as_whole, as_words, suggest
from gpusources.outputs import kinds

PRESETS = kinds.PRESETS
#: The options that a column density rests on.
DUST = "opacity", "beta", "mu", "calibration"
#: `results` and `files` are in `run.toml` and in the key of a run. `nothing` is in the former alone, and `place` in
#: neither. `masses` are results that need a distance.
Effect = Literal["results", "masses", "files", "nothing", "place"]


class Option(NamedTuple):
    help: str
    parse: Callable[[object], object]
    affects: Effect
    typed: Any  # what the command line gives, or None if only a config file can
    metavar: str | None
    flags: tuple[str, ...]  # where they are not the name
    python: bool  # the Python functions take it


def option(
    default: Any,
    text: str,
    parse: Callable[[object], object],
    metavar: str | None = None,
    *,
    affects: Effect = "results",
    typed: Any = str,
    flags: tuple[str, ...] = (),
    python: bool = True,
) -> Any:
    """Return the field of a dataclass that declares an option."""
    declared = Option(text, parse, affects, bool if parse is as_switch else typed, metavar, flags, python)
    return field(default_factory=lambda: default, metadata={"option": declared})


def as_assignments(value: object) -> dict[str, object]:
    """Return values by name, given a table of them, or texts like NAME=VALUE with commas between them."""
    if isinstance(value, Mapping):
        return {str(name): item for name, item in value.items()}
    texts = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    pairs = [part.partition("=") for text in texts for part in str(text).split(",")]
    if not all(sign for _, sign, _ in pairs):
        raise ValueError("write each as NAME=VALUE")
    return {name.strip().replace("-", "_"): text.strip() for name, _, text in pairs}


def _shares(value: object) -> dict[str, float]:
    """Return shares by band, with "all" for a bare value."""
    if not isinstance(value, Mapping):
        value = [word if "=" in word else f"all={word}" for word in as_words(value)]
    return {band: as_number(0.001, 1)(share) for band, share in as_assignments(value).items()}


def _opacity(value: object) -> float | str:
    """Return a bare number, or a text that keeps the wavelength, so that another index leaves the opacity there."""
    number, sign, wavelength = str(value).partition("@")
    opacity = as_number(1e-5, 1e3)(number)
    if not sign:
        return opacity
    if not 10 <= (microns := quantities.wavelength(wavelength)) <= 1e5:
        raise ValueError("its wavelength must be from 10 microns to 10 cm; write it like 0.01@1.3mm")
    return f"{opacity:.12g}@{microns:.12g}um"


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


def _lower(value: object) -> str:
    return as_text(value).lower()


def _as_given(value: object) -> object:
    return value


def _dust_model(value: object) -> dict[str, object]:
    if not isinstance(value, Mapping) or not set(value) <= set(DUST):
        raise ValueError(f"it must be a table of {', '.join(DUST)}")
    return {name: OPTIONS[name].parse(item) for name, item in value.items()}


_PAPER_ONLY = [word for word in kinds.saves() if word not in kinds.saves("default")]
_SAVES = f"More images: {', '.join(kinds.saves('default'))}, all; with --preset paper also {', '.join(_PAPER_ONLY)}."


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """Angles are in arcsec."""

    output: str | os.PathLike[str] | None = option(
        None, "Where the results go.", _as_given, "FOLDER", affects="place", flags=("--output", "-o"), python=False
    )
    preset: str = option(
        "default",
        "paper follows the catalogs of the original getsources. paper-2012 is that method as it was published.",
        _preset,
        "|".join(PRESETS),
    )
    method: Mapping[str, object] = option(
        {},
        "A parameter of the method. Repeatable; see `gpusources parameters`.",
        as_assignments,
        "NAME=VALUE",
        typed=list[str],
        flags=("--set",),
    )
    detect: tuple[str, ...] | None = option(
        None, "Bands used for detection, such as 160,250. Default: all.", as_words, "BANDS", typed=list[str]
    )
    aperture_correction: bool = option(True, "Count the flux in the wings of known beams. Default: on.", as_switch)
    positions: Any = option(None, "Measure at its ra and dec, and detect nothing.", _as_given, "CATALOG")
    point_sources: bool = option(False, "Every source is a point, as galaxies in a deep field are.", as_switch)
    pixel: float | None = option(
        None, "Pixel of the working grid. Default: the finest map's.", quantities.angle, "ARCSEC"
    )
    reference: str | None = option(None, "The band whose grid is used.", as_text, "BAND")
    center: str | None = option(None, "Centre of a cut-out, in ICRS, or 'galactic L B'.", _center, "'RA DEC'")
    size: tuple[float, float] | None = option(None, "Size of the cut-out, such as 20arcmin.", _extent, "WIDTH[,HEIGHT]")
    density: bool | None = option(
        None,
        "Make, search and measure a column density band. Default: where the maps show a cloud, but not in paper-2012.",
        as_switch,
    )
    density_bands: tuple[str, ...] | None = option(
        None, "The bands that give it. Default: those of cold dust.", as_words, "BANDS", typed=list[str]
    )
    resolution: float | None = option(
        None, "Of the column density: any fitted band's beam. Default: the second finest.", quantities.angle, "ARCSEC"
    )
    opacity: float | str = option(
        0.1,
        "Cm2 per gram of gas and dust, such as 0.01@1.3mm. A bare number is at 300 microns. Default: 0.1.",
        _opacity,
        "NUMBER[@WAVELENGTH]",
    )
    beta: float = option(2.0, "Index of the opacity. Default: 2.", as_number(0, 4), "NUMBER")
    mu: float = option(2.8, "Hydrogen masses per H2 molecule. Default: 2.8.", as_number(1, 5), "NUMBER")
    calibration: Mapping[str, float] = option(
        {},
        "Calibration error, as a share. Default: 0.2 below 200 microns, else 0.1.",
        _shares,
        "[BAND=]SHARE",
        typed=list[str],
    )
    distance: float | None = option(
        None, "Or with a unit. Adds masses, temperatures and kinds.", quantities.distance, "PC", affects="masses"
    )
    temperature: float | None = option(
        None,
        "Of the dust, where it cannot be fitted. Default: from the fits and the surroundings.",
        quantities.temperature,
        "K",
        affects="masses",
    )
    gas_temperature: float = option(
        10.0, "For the critical masses. Default: 10.", quantities.temperature, "K", affects="masses"
    )
    sed_bands: tuple[str, ...] | None = option(
        None,
        "The bands that give masses and temperatures. Default: those of cold dust.",
        as_words,
        "BANDS",
        affects="masses",
        typed=list[str],
    )
    colour_correction: bool = option(
        True, "Allow for Herschel's passbands in the SEDs. Default: on.", as_switch, affects="masses"
    )
    optical_depth: bool = option(
        True, "Correct the masses for the dust's optical depth. Default: on.", as_switch, affects="masses"
    )
    warm_dust: bool = option(
        True, "Fit a protostar's spectrum without the dust that it heats. Default: on.", as_switch, affects="masses"
    )
    filaments: bool = option(False, "Catalog the filaments too. Default: off.", as_switch)
    filament_band: str | None = option(None, "Where to find them. Default: the column density.", as_text, "BAND")
    edits: tuple[Mapping[str, Any], ...] = option(
        (), "What `gpusources edit` changed, by sky position.", as_edits, typed=None
    )
    found_with: Mapping[str, Any] = option(
        {},
        "The dust model of the column density that is searched, if `gpusources cores` changed it afterwards.",
        _dust_model,
        typed=None,
    )
    trials: str | os.PathLike[str] | None = option(
        None,
        "The injected.ecsv of `gpusources completeness`, for the mass function.",
        _as_given,
        affects="nothing",
        typed=None,
    )
    save: tuple[str, ...] = option(
        (), _SAVES, as_choices((*kinds.saves(), "all")), "KINDS", affects="files", typed=list[str]
    )
    formats: tuple[str, ...] = option(
        (),
        f"More catalogs: {', '.join(kinds.FORMAT_FILES)}.",
        as_choices(kinds.FORMAT_FILES),
        "FORMATS",
        affects="files",
        typed=list[str],
        flags=("--format",),
    )
    report: bool = option(True, "Write report.html. Default: on.", as_switch, affects="files")
    device: str = option("auto", "Default: auto.", _lower, "auto|cpu|cuda[:N]", affects="nothing")
    threads: int | None = option(
        None, "CPU threads. Default: all that this process may use.", as_whole(1, 1024), "N", affects="nothing"
    )
    tile: int | None = option(
        None, "Work in tiles of this side, to save memory or share the work.", as_whole(64), "PIXELS", python=False
    )
    workers: int | None = option(
        None,
        "Start N worker processes, one per GPU if there are GPUs.",
        as_whole(1, 1024),
        "N",
        affects="place",
        python=False,
    )
    scheduler: str | None = option(
        None, "Use a running Dask cluster.", as_text, "ADDRESS", affects="place", python=False
    )
    overwrite: bool = option(
        False,
        "Replace the results of another run in the folder.",
        as_switch,
        affects="place",
        flags=("--overwrite",),
        python=False,
    )
    discard: tuple[str, ...] = option(
        (),
        "Do not keep the edits or the trials that the run in the folder has.",
        as_choices(("edits", "trials")),
        "edits,trials",
        affects="place",
        typed=list[str],
        python=False,
    )


OPTIONS: dict[str, Option] = {item.name: item.metadata["option"] for item in fields(Options)}
#: Those that `gpusources cores` can change in a finished run.
PHYSICS = (*DUST, *(name for name, item in OPTIONS.items() if item.affects == "masses"))


def affecting(*effects: Effect) -> list[str]:
    """Return the names of the options that have one of these effects."""
    return [name for name, item in OPTIONS.items() if item.affects in effects]
