"""`gpusources density`."""

from typing import Any

from typer import echo

from gpusources.cli import options as o


@o.takes(
    *(name for name in o.READING if name not in ("max_size", "detection_image", "detection_mask")),
    "output",
    "density_bands",
    "resolution",
    "offset",
    "opacity",
    "beta",
    "mu",
    "calibration",
    "device",
    "threads",
    "tile",
    "overwrite",
)
def density(**options: Any) -> None:
    """Make the column density and temperature maps."""
    settings = o.settings_from(options)
    folder = o.output_folder(settings.output)
    from gpusources.cli.display import Display
    from gpusources.run.dust_maps import make_dust_maps

    with Display() as display:
        make_dust_maps(settings, display).write(folder, overwrite=settings.overwrite)
    echo(f"See density.fits and temperature.fits in {folder}")
