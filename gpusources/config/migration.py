"""The settings that earlier releases stored, as this one takes them."""

from typing import Any

#: A parameter of the default preset that did several jobs, and those that took its place.
SPLIT = {"clear": tuple(f"{job}_significance" for job in ("bonus", "excess", "hidden", "edge", "compact"))}
#: Its parameters that are gone.
RETIRED = [
    "averaging",
    "unclear",
    "resolved",
    "tentative",
    "ridge_weight",
    "point_weight",
    "compact_weight",
    "emission_weight",
    "deep_weight",
    "highest_noise",
    "map_drop_weight",
    "usual_drop",
    "most_height",
    "most_noise",
    "least_drop",
    "drop_weight",
    "subtraction",
    "sure",
    "searches",
    "window",
    "bright_window",
    "smoothness",
    "grain",
    "usual_wing",
    "wing_scatter",
]


def current_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that a run of any release stored, with only the parameters that the method still has.

    A release that knew no column density made none.
    """
    settings = {"density": False} | stored
    if isinstance(given := settings.get("method"), dict) and settings.get("preset", "default") == "default":
        split = {new: given[old] for old, successors in SPLIT.items() if old in given for new in successors}
        settings["method"] = split | {name: value for name, value in given.items() if name not in (*RETIRED, *SPLIT)}
    return settings
