"""The settings that make one search the same as another."""

from collections.abc import Mapping
from typing import Any

from gpusources.config.options import DUST, OPTIONS, PHYSICS, Options, affecting
from gpusources.inputs.band_options import BAND_IMAGES, is_none

#: The settings that are no part of the search. They are applied to the sources that it has found.
LATER = (*PHYSICS, "edits", "found_with", "trials")


def search_settings(resolved: Mapping[str, Any], with_files: bool = True) -> dict[str, Any]:
    """Return those of a run's resolved settings that its sources rest on, and that are not the defaults.

    Where its files lie does not count, nor its device. Without `with_files`, neither does what else it writes.
    """
    ignored = (*LATER, *affecting("nothing"), *affecting("files") * (not with_files))
    defaults: dict[str, Any] = {name: getattr(Options(), name) for name in OPTIONS} | {"save": [], "formats": []}
    settings = {name: value for name, value in resolved.items() if name not in ignored and value != defaults.get(name)}
    settings["band"] = [band_settings(band) for band in resolved["band"]]
    if "positions" in settings:
        settings["positions"] = True
    if settings.get("density"):
        dust = resolved.get("found_with") or resolved
        settings["dust of the column density"] = {name: dust.get(name, defaults[name]) for name in DUST}
    return settings


def band_settings(band: Mapping[str, Any]) -> dict[str, Any]:
    """Return one band's resolved settings, with True in the place of each file."""
    return {
        key: key in BAND_IMAGES or value for key, value in band.items() if not (key in BAND_IMAGES and is_none(value))
    }
