"""Every image and further table that a run can write, declared once. This module imports nothing heavy."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

PAPER = "paper", "paper-2012"
PRESETS = "default", *PAPER


class ImageKind(NamedTuple):
    content: str
    unit: Literal["band", "searched", "none"] = "band"  # that of the band, or of its detection image
    save: str | None = None  # the word of `--save` that asks for it
    presets: tuple[str, ...] = PRESETS
    #: A band's products follow from the final sources. The method hands over the others as it works, on the working
    #: grid or on the coarser one of each scale.
    origin: Literal["always", "product", "method", "scale", "other"] = "other"
    by_band: bool = True  # its file has the name of the band


IMAGES = {
    "background": ImageKind("Clean background", origin="always"),
    "subtracted": ImageKind("Observed minus background", origin="always"),
    "footprints": ImageKind("Number of footprints on each pixel", "none", origin="always"),
    "density": ImageKind("Column density of H2", by_band=False),
    "temperature": ImageKind("Dust temperature", by_band=False),
    "skeleton": ImageKind("The id of each filament, along its crest", "none", by_band=False),
    "filaments": ImageKind("The filaments, without sources and background", by_band=False),
    "mask": ImageKind("1 where the map has data", "none"),
    "searched": ImageKind("Detection image or mask that came from memory", "searched"),
    "primary-beam": ImageKind("Primary beam that came from memory", "none"),
    "noise": ImageKind("The noise over its typical value, or one over the primary beam", "none"),
    "observed": ImageKind("The map on the working grid", save="observed", origin="product"),
    "detection": ImageKind("Detection image", "searched", "detection", origin="method"),
    "shapes": ImageKind("Sum of the deblending shapes or fitted profiles", save="shapes", origin="product"),
    "errors": ImageKind("Peak error over each footprint", save="errors", origin="product"),
    "cutouts": ImageKind("Deblended sources, one HDU each", save="cutouts"),
    "single": ImageKind("Single-scale image (Eq. 1)", "searched", "single", origin="scale"),
    "clean": ImageKind("Clean single-scale image", "searched", "clean", origin="scale"),
    "accumulated-clean": ImageKind("Clean images, summed over scales", "searched", "accumulated", origin="method"),
    "accumulated-residual": ImageKind(
        "Cleaning residuals, summed over scales", "searched", "accumulated", origin="method"
    ),
    "accumulated-mask": ImageKind(
        "Number of clean images on each pixel (Eq. 10)", "none", "accumulated", origin="method"
    ),
    "flattened": ImageKind("Detection image, flattened (Eq. 21)", "searched", "flattened", PAPER, "method"),
    "scaling": ImageKind("Scaling image over its median (Eq. 21)", "none", "scaling", PAPER, "method"),
    "annuli": ImageKind("1 in the annuli that give the errors", "none", "annuli", PAPER, "product"),
    "combined": ImageKind("Combined clean image (Eq. 6)", "none", "combined", PAPER, "scale"),
    "weighted": ImageKind("Combined clean image (Eq. 8)", "none", "combined", PAPER, "scale"),
    "segmentation": ImageKind("Running number of the source on each pixel", "none", "segmentation", PAPER, "scale"),
}
TABLE_FILES = {name: f"{name}.ecsv" for name in ("colours", "intensities", "thresholds", "convergence")}
TABLE_FILES["profiles"] = "profiles.fits"
FILAMENT_TABLES = {
    "filaments": "filaments.ecsv",
    "crests": "crests.ecsv",
    "filament_profiles": "filament-profiles.ecsv",
}
FILAMENT_IMAGES = ("skeleton", "filaments")
TRIALS_FOLDER = "completeness"
FORMAT_FILES = {"csv": "catalog.csv", "votable": "catalog.xml", "getsources": "catalog.cat"}


def saves(preset: str | None = None) -> tuple[str, ...]:
    """Return the words of `--save`: all, or those of one preset."""
    words = (kind.save for kind in IMAGES.values() if preset is None or preset in kind.presets)
    return tuple(dict.fromkeys(filter(None, words)))


def kinds_of(origin: str, save: tuple[str, ...] = ()) -> list[str]:
    """Return the images of one origin that a run with these words of `--save` writes."""
    return [name for name, kind in IMAGES.items() if kind.origin == origin and kind.save in (None, *save)]


def planned_files(bands: list[str], settings: Mapping[str, Any]) -> list[str]:
    """Return the files that every run with these bands and resolved settings writes."""
    names = ["catalog.ecsv", "catalog.fits", "sources.reg", "run.toml", "run.json", *TABLE_FILES.values()]
    names += [FORMAT_FILES[kind] for kind in settings["formats"]] + ["report.html"] * settings["report"]
    if settings.get("filaments"):
        names += [*FILAMENT_TABLES.values(), "filaments.reg", *(f"{name}.fits" for name in FILAMENT_IMAGES)]
    return names + [f"{kind}-{band}.fits" for band in bands for kind in kinds_of("always")]
