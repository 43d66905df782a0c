"""Options that several commands share, and how they become settings."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from gpusources.errors import InputError

if TYPE_CHECKING:
    from gpusources.run.settings import Settings


def _per_band(metavar: str, text: str) -> Any:
    return Option(metavar=f"[BAND=]{metavar}", help=text)


Files = Annotated[
    list[str] | None, Argument(help="FITS maps of one field. file.fits[2] names an HDU.", show_default=False)
]
Config = Annotated[Path | None, Option(metavar="FILE", help="A run.toml. Options override it.")]
Output = Annotated[Path | None, Option("--output", "-o", metavar="FOLDER", help="Where the results go.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the results of another run in the folder.")]
Beam = Annotated[
    list[str] | None, _per_band("FWHM", "Arcsec, or MAJORxMINOR@PA. Repeatable; a bare value sets every band.")
]
MaxSize = Annotated[list[str] | None, _per_band("FWHM", "The largest source, in arcsec. Default: 6 beams.")]
Mask = Annotated[list[str] | None, _per_band("FILE", "Observational mask: non-zero is good.")]
DetectionMask = Annotated[list[str] | None, _per_band("FILE", "A mask for detection only.")]
DetectionImage = Annotated[list[str] | None, _per_band("FILE", "An image to detect in, in place of the map.")]
Noise = Annotated[list[str] | None, _per_band("FILE", "The rms of each pixel, if no HDU of the map has it.")]
Variance = Annotated[list[str] | None, _per_band("FILE", "Or its variance.")]
Weight = Annotated[list[str] | None, _per_band("FILE", "Or its weight, or its count of hits.")]
Unit = Annotated[list[str] | None, _per_band("UNIT", "Such as MJy/sr, Jy/beam or Jy/pixel.")]
BeamArea = Annotated[list[str] | None, _per_band("AREA", "Square arcsec, for Jy/beam.")]
Telescope = Annotated[list[str] | None, _per_band("NAME", "Herschel gives its beams; any other name stops that.")]
Wavelength = Annotated[list[str] | None, Option(metavar="[FILE=]MICRONS", help="Or with a unit: 1.1mm, 230GHz.")]
Name = Annotated[list[str] | None, Option(metavar="[FILE=]NAME", help="The band's name. Default: its wavelength.")]
Hdu = Annotated[list[str] | None, Option(metavar="[FILE=]HDU", help="The HDU with the map, by number or name.")]
Plane = Annotated[list[str] | None, Option(metavar="[FILE=]N", help="The plane of a cube, from 0.")]
Detect = Annotated[
    list[str] | None, Option(metavar="BANDS", help="Bands used for detection, such as 160,250. Default: all.")
]
Preset = Annotated[str | None, Option(metavar="default|paper", help="paper is the method as published.")]
Method = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A parameter of the preset. Repeatable; see `gpusources parameters`."),
]
Pixel = Annotated[str | None, Option(metavar="ARCSEC", help="Pixel of the working grid. Default: the finest map's.")]
Reference = Annotated[str | None, Option(metavar="BAND", help="The band whose grid is used.")]
Center = Annotated[str | None, Option(metavar="'RA DEC'", help="Centre of a cut-out, in ICRS, or 'galactic L B'.")]
Size = Annotated[str | None, Option(metavar="WIDTH[,HEIGHT]", help="Size of the cut-out, such as 20arcmin.")]
Positions = Annotated[Path | None, Option(metavar="CATALOG", help="Measure at its ra and dec, and detect nothing.")]
ApertureCorrection = Annotated[bool | None, Option(help="Add the flux in the wings of Herschel's beams. Default: on.")]
_SAVES = (
    "More images: observed, detection, shapes, errors, cutouts, single, clean, accumulated, all; with --preset paper"
    " also flattened, scaling, annuli, combined, segmentation."
)
Save = Annotated[list[str] | None, Option(metavar="KINDS", help=_SAVES)]
Formats = Annotated[
    list[str] | None, Option("--format", metavar="FORMATS", help="More catalogs: csv, votable, getsources.")
]
Report = Annotated[bool | None, Option(help="Write report.html. Default: on.")]
Tile = Annotated[
    int | None, Option(metavar="PIXELS", help="Work in tiles of this side, to save memory or share the work.")
]
Device = Annotated[str | None, Option(metavar="auto|cpu|cuda[:N]", help="Default: auto.")]
Threads = Annotated[int | None, Option(metavar="N", help="CPU threads. Default: all that this process may use.")]
Workers = Annotated[int | None, Option(metavar="N", help="Start N local Dask workers, one per GPU if there are GPUs.")]
Density = Annotated[
    bool | None, Option(help="Make, search and measure a column density band. Default: where the maps show a cloud.")
]
Resolution = Annotated[
    str | None,
    Option(metavar="ARCSEC", help="Of the column density: any fitted band's beam. Default: the second finest."),
]
Offset = Annotated[
    list[str] | None, _per_band("MJy/sr|FILE", "What a map lacks of its zero level, or a calibrated map.")
]
Opacity = Annotated[float | None, Option(help="Cm2 per gram of gas and dust, at 300 microns. Default: 0.1.")]
Beta = Annotated[float | None, Option(help="Index of the opacity. Default: 2.")]
Mu = Annotated[float | None, Option(help="Hydrogen masses per H2 molecule. Default: 2.8.")]
Distance = Annotated[str | None, Option(metavar="PC", help="Or with a unit. Adds masses, temperatures and kinds.")]
Temperature = Annotated[
    str | None, Option(metavar="K", help="Of the dust, where it cannot be fitted. Default: the median of the fits.")
]
GasTemperature = Annotated[str | None, Option(metavar="K", help="For the critical masses. Default: 10.")]
Filaments = Annotated[bool | None, Option(help="Catalog the filaments too. Default: off.")]
FilamentBand = Annotated[str | None, Option(metavar="BAND", help="Where to find them. Default: the column density.")]
Seed = Annotated[int, Option(help="Of the random numbers.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use a running Dask cluster.")]


def settings_from(arguments: dict[str, Any]) -> "Settings":
    """Settings from a command's arguments, by name."""
    from gpusources.inputs.request import PER_BAND, Band
    from gpusources.run.config import read_config
    from gpusources.run.settings import with_options

    options = dict(arguments)
    files, config = options.pop("files"), options.pop("config")
    options["overwrite"] = options.get("overwrite") or None
    for key in options.keys() & set(PER_BAND):
        options[key] = dict(map(_pair, options[key])) if options[key] else None
    base = read_config(config) if config else {}
    if files:
        options["bands"] = (*base.get("bands", ()), *(Band(file) for file in files))
    return with_options(base, options)


def _pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    return (name.strip(), value) if sign and not os.path.exists(text) else ("", text)


def output_folder(given: "str | os.PathLike[str] | None") -> Path:
    if given is None:
        raise InputError("No output folder is named. Give one with -o, such as -o out.")
    return Path(given)
