"""`gpusources extract`."""

from typing import TYPE_CHECKING

from typer import echo

from gpusources.cli import options as o

if TYPE_CHECKING:
    from gpusources.run.result import Result
    from gpusources.run.settings import Settings


def extract(
    files: o.Files = None,
    output: o.Output = None,
    config: o.Config = None,
    preset: o.Preset = None,
    method: o.Method = None,
    detect: o.Detect = None,
    beam: o.Beam = None,
    max_size: o.MaxSize = None,
    mask: o.Mask = None,
    detection_mask: o.DetectionMask = None,
    detection_image: o.DetectionImage = None,
    noise: o.Noise = None,
    variance: o.Variance = None,
    weight: o.Weight = None,
    unit: o.Unit = None,
    beam_area: o.BeamArea = None,
    telescope: o.Telescope = None,
    wavelength: o.Wavelength = None,
    name: o.Name = None,
    hdu: o.Hdu = None,
    plane: o.Plane = None,
    pixel: o.Pixel = None,
    reference: o.Reference = None,
    center: o.Center = None,
    size: o.Size = None,
    positions: o.Positions = None,
    aperture_correction: o.ApertureCorrection = None,
    density: o.Density = None,
    resolution: o.Resolution = None,
    offset: o.Offset = None,
    opacity: o.Opacity = None,
    beta: o.Beta = None,
    mu: o.Mu = None,
    distance: o.Distance = None,
    temperature: o.Temperature = None,
    gas_temperature: o.GasTemperature = None,
    filaments: o.Filaments = None,
    filament_band: o.FilamentBand = None,
    save: o.Save = None,
    formats: o.Formats = None,
    report: o.Report = None,
    device: o.Device = None,
    threads: o.Threads = None,
    tile: o.Tile = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Find and measure the sources in the maps of one field."""
    run_extraction(o.settings_from(locals()))


def run_extraction(settings: "Settings") -> "Result | None":
    folder = o.output_folder(settings.output)
    from gpusources.cli.display import Display, field_text, summary_text
    from gpusources.run.setup import Setup
    from gpusources.survey.runs import run_field

    with Display() as display:
        setup = Setup.open(settings, display)
        display.say(field_text(setup))
        result = run_field(setup, display, folder)
    echo(summary_text(result, display, folder) if result else f"{folder} already holds the results of this run.")
    return result
