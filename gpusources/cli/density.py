"""`gpusources density`."""

from typer import echo

from gpusources.cli import options as o


def density(
    files: o.Files = None,
    output: o.Output = None,
    config: o.Config = None,
    beam: o.Beam = None,
    mask: o.Mask = None,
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
    resolution: o.Resolution = None,
    offset: o.Offset = None,
    opacity: o.Opacity = None,
    beta: o.Beta = None,
    mu: o.Mu = None,
    device: o.Device = None,
    threads: o.Threads = None,
    tile: o.Tile = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Make the column density and temperature maps."""
    settings = o.settings_from(locals())
    folder = o.output_folder(settings.output)
    from gpusources.cli.display import Display
    from gpusources.run.dust_maps import make_dust_maps

    with Display() as display:
        make_dust_maps(settings, display).write(folder, overwrite=settings.overwrite)
    echo(f"See density.fits and temperature.fits in {folder}")
