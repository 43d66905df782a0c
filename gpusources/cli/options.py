"""The declared options as those of commands, and how they become settings."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Option

from gpusources.config.options import OPTIONS
from gpusources.errors import InputError
from gpusources.inputs.band_options import BAND_OPTIONS, PER_BAND
from gpusources.inputs.parsing import as_whole, checked

if TYPE_CHECKING:
    from gpusources.config.settings import Settings
    from gpusources.run.monitor import Monitor
    from gpusources.run.workers import Cluster

Command = TypeVar("Command", bound=Callable[..., None])
Run = Annotated[Path, Argument(help="The folder of a finished run, or of a survey.")]
Seed = Annotated[int, Option(help="Of the random numbers.")]
EVERY = ("files", "config", *(name for name, item in OPTIONS.items() if item.typed), *PER_BAND)
#: Those that say which maps there are, how to read them, and on which grid.
READING = ("files", "config", *(key for key in PER_BAND if key != "offset"), "pixel", "reference", "center", "size")


def _annotation(name: str) -> Any:
    if name == "files":
        text = "FITS maps of one field. file.fits[2] names an HDU."
        return Annotated[list[str] | None, Argument(help=text, show_default=False)]
    if name == "config":
        return Annotated[Path | None, Option(metavar="FILE", help="A run.toml. Options override it.")]
    if name in BAND_OPTIONS:
        return Annotated[list[str] | None, Option(metavar=BAND_OPTIONS[name].metavar, help=BAND_OPTIONS[name].help)]
    declared = OPTIONS[name]
    return Annotated[declared.typed | None, Option(*declared.flags, metavar=declared.metavar, help=declared.help)]


def takes(*names: str) -> Callable[[Command], Command]:
    """Give a command these declared options. They arrive in its `**options`, as None where they were not given."""

    def decorate(command: Command) -> Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        kind = inspect.Parameter.KEYWORD_ONLY
        added = [inspect.Parameter(name, kind, default=None, annotation=_annotation(name)) for name in names]
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
        return command

    return decorate


def settings_from(arguments: dict[str, Any]) -> "Settings":
    """Return the settings that a command's options give."""
    from gpusources.config.file import read_config
    from gpusources.config.settings import with_options
    from gpusources.inputs.request import Band

    options = by_band(arguments)
    files, config = options.pop("files"), options.pop("config")
    base = read_config(config) if config else {}
    if files:
        options["bands"] = (*base.get("bands", ()), *(Band(file) for file in files))
    return with_options(base, options)


def by_band(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return a command's options, with each one that is per band as a dict by the band's name."""
    tables = {key: dict(map(_pair, arguments[key] or ())) or None for key in arguments.keys() & set(PER_BAND)}
    return arguments | tables


def threads_from(options: dict[str, Any]) -> int | None:
    """Return the count of threads that a command was given, if any."""
    return checked("threads", options["threads"], as_whole(1))


def cluster_from(options: dict[str, Any], monitor: "Monitor") -> "Cluster":
    """Return the workers that a command's options ask for."""
    from gpusources.config.settings import parsed
    from gpusources.run.workers import Cluster

    values = parsed({name: options[name] for name in ("workers", "scheduler", "device")})
    return Cluster(values["workers"], values["scheduler"], values["device"] or "auto", monitor)


def _pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    return (name.strip(), value) if sign and not os.path.exists(text) else ("", text)


def output_folder(given: "str | os.PathLike[str] | None") -> Path:
    """Return the path that -o gives, or refuse a call without one."""
    if given is None:
        raise InputError("No output folder is named. Give one with -o, such as -o out.")
    return Path(given)
