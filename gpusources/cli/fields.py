"""The commands for one field."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, echo

from gpusources.cli import options as o
from gpusources.errors import InputError

if TYPE_CHECKING:
    from gpusources.result import Result
    from gpusources.settings import Settings


def extract(
    files: o.Files = None, output: o.Output = None, config: o.Config = None, preset: o.Preset = None,
    detect: o.Detect = None, beam: o.Beam = None, max_size: o.MaxSize = None, mask: o.Mask = None,
    detection_mask: o.DetectionMask = None, detection_image: o.DetectionImage = None, unit: o.Unit = None,
    beam_area: o.BeamArea = None, telescope: o.Telescope = None, wavelength: o.Wavelength = None, name: o.Name = None,
    hdu: o.Hdu = None, plane: o.Plane = None, pixel: o.Pixel = None, reference: o.Reference = None,
    center: o.Center = None, size: o.Size = None,
    positions: o.Positions = None, aperture_correction: o.ApertureCorrection = None, save: o.Save = None,
    formats: o.Formats = None, report: o.Report = None, device: o.Device = None, threads: o.Threads = None,
    tile: o.Tile = None,
    workers: o.Workers = None, scheduler: o.Scheduler = None, overwrite: o.Overwrite = False,
) -> None:  # fmt: skip
    """Find and measure the sources in the maps of one field."""
    run_extraction(o.settings_from(locals()))


def run_extraction(settings: "Settings") -> "Result | None":
    folder = o.output_folder(settings.output)
    from gpusources.cli.display import Display, field_text, summary_text
    from gpusources.inputs.field import Field
    from gpusources.survey.runs import run_field

    with Display() as display:
        field = Field.open(settings, display.warn)
        display.say(field_text(field))
        result = run_field(field, display, folder)
    echo(summary_text(result, display, folder) if result else f"{folder} already holds the results of this run.")
    return result


def inspect(
    files: o.Files = None, config: o.Config = None,
    write: Annotated[Path | None, Option("--write", "-o", metavar="FILE", help="Write a starting run.toml.")] = None,
    preset: o.Preset = None, detect: o.Detect = None, beam: o.Beam = None, max_size: o.MaxSize = None,
    mask: o.Mask = None, unit: o.Unit = None, beam_area: o.BeamArea = None, telescope: o.Telescope = None,
    wavelength: o.Wavelength = None, name: o.Name = None, hdu: o.Hdu = None, plane: o.Plane = None,
    pixel: o.Pixel = None, reference: o.Reference = None, center: o.Center = None, size: o.Size = None,
    overwrite: o.Overwrite = False,
) -> None:  # fmt: skip
    """Show what is understood of each map, the grid, and the memory needed."""
    settings = o.settings_from({key: value for key, value in locals().items() if key != "write"})
    from gpusources import memory
    from gpusources.cli.display import Display, field_text, table_text
    from gpusources.config import config_text
    from gpusources.inputs.field import Field
    from gpusources.storage import atomic

    field = Field.open(settings, Display().warn)
    echo(field_text(field) + "\n")
    rows = [("Band", "Pixels", "Pixel, arcsec", "WCS", "Beam area, arcsec2", "Max. size, arcsec", "Masked by")]
    for item in field.maps:
        raster = item.image.raster
        masks = ["NaN", "zero border", *(raster.quality or ())[:1], *(key for key in item.layers if "mask" in key)]
        rows.append((
            item.name, f"{raster.shape[1]} x {raster.shape[0]}", f"{item.pixel:.4g}", item.image.wcs.wcs.ctype[0],
            f"{item.beam_area:.5g} ({item.origins['beam_area']})", f"{item.max_size:.4g}", ", ".join(map(str, masks)),
        ))  # fmt: skip
    host, device = (size / 1e9 for size in memory.estimate(field))
    echo(table_text(rows))
    echo(
        f"Expected memory: {sum(memory.estimate(field, gpu=False)) / 1e9:.1f} GB on a CPU; with a GPU,"
        f" {device:.1f} GB on it and {host:.1f} GB on the host."
    )
    if write:
        if write.exists() and (not overwrite or write.suffix != ".toml"):
            raise InputError(f"{write}: exists. Give another name, or --overwrite to replace a .toml file.")
        try:
            with atomic(write) as path:
                path.write_text(config_text(field.resolved(), write.parent), encoding="utf-8")
        except OSError as error:
            raise InputError(f"{write}: cannot be written ({error.strerror}). Give another path.") from None
        echo(f"Wrote {write}")


def prepare(
    files: o.Files = None, output: o.Output = None, config: o.Config = None, beam: o.Beam = None, mask: o.Mask = None,
    detection_mask: o.DetectionMask = None, detection_image: o.DetectionImage = None, unit: o.Unit = None,
    beam_area: o.BeamArea = None, telescope: o.Telescope = None, wavelength: o.Wavelength = None, name: o.Name = None,
    hdu: o.Hdu = None, plane: o.Plane = None, pixel: o.Pixel = None, reference: o.Reference = None,
    center: o.Center = None, size: o.Size = None, overwrite: o.Overwrite = False,
) -> None:  # fmt: skip
    """Write the maps on the common grid, in one unit, and their masks."""
    settings = o.settings_from(locals())
    folder = o.output_folder(settings.output)
    from gpusources.cli.display import Display, field_text
    from gpusources.extraction import write_prepared
    from gpusources.inputs.field import Field

    with Display() as display:
        field = Field.open(settings, display.warn)
        display.say(field_text(field))
        write_prepared(field, display, folder)
    echo(f"The prepared maps and masks are in {folder}")


def report(folder: Annotated[Path, Argument(help="The folder of a finished run.")]) -> None:
    """Build report.html again."""
    from gpusources.result import rebuild_report

    echo(f"Wrote {rebuild_report(folder)}")
