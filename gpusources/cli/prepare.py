"""`gpusources prepare`."""

from dataclasses import replace

from typer import echo

from gpusources.cli import options as o


def prepare(
    files: o.Files = None,
    output: o.Output = None,
    config: o.Config = None,
    beam: o.Beam = None,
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
    overwrite: o.Overwrite = False,
) -> None:
    """Write the maps on the common grid, in one unit, and their masks."""
    settings = o.settings_from(locals())
    folder = o.output_folder(settings.output)
    from gpusources.cli.display import Display, field_text
    from gpusources.run.prepare import write_prepared
    from gpusources.run.setup import Setup

    with Display() as display:
        setup = Setup.open(replace(settings, density=False), display)
        display.say(field_text(setup))
        write_prepared(setup, display, folder)
    echo(f"The prepared maps and masks are in {folder}")
