"""`gpusources inspect`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

from gpusources.cli import options as o
from gpusources.errors import InputError


@o.takes(*o.READING, "preset", "method", "detect", "density", "density_bands", "resolution", "offset", "overwrite")
def inspect(
    write: Annotated[Path | None, Option("--write", "-o", metavar="FILE", help="Write a starting run.toml.")] = None,
    **options: Any,
) -> None:
    """Show what is understood of each map, the grid, and the memory needed."""
    settings = o.settings_from(options)
    from gpusources.cli.display import Display, field_text, table_text
    from gpusources.config.file import config_text
    from gpusources.run import memory
    from gpusources.run.folder import atomic
    from gpusources.run.setup import Setup

    setup = Setup.open(settings, Display())
    echo(field_text(setup) + "\n")
    rows = [
        ("Band", "Pixels", "Pixel, arcsec", "WCS", "Beam area, arcsec2", "Max. size, arcsec", "Masked by", "Noise from")
    ]
    for item in setup.field.maps:
        raster = item.image.raster
        masks = ["NaN", "fill values", *(key for key in item.layers if "mask" in key)]
        noise = "primary beam" if "primary_beam" in item.layers else raster.quality[0] if raster.quality else "the map"
        rows.append(
            (
                item.name,
                f"{raster.shape[1]} x {raster.shape[0]}",
                f"{item.pixel:.4g}",
                item.image.wcs.wcs.ctype[0],
                f"{item.beam_area:.5g} ({item.origins['beam_area']})",
                f"{item.max_size:.4g}",
                ", ".join(map(str, masks)),
                noise,
            )
        )
    host, device = (size / 1e9 for size in memory.estimate(setup))
    echo(table_text(rows))
    echo(
        f"Expected memory: {sum(memory.estimate(setup, gpu=False)) / 1e9:.1f} GB on a CPU; with a GPU,"
        f" {device:.1f} GB on it and {host:.1f} GB on the host."
    )
    if write:
        if write.exists() and (not settings.overwrite or write.suffix != ".toml"):
            raise InputError(f"{write}: exists. Give another name, or --overwrite to replace a .toml file.")
        try:
            with atomic(write) as path:
                path.write_text(config_text(setup.resolved(), write.parent), encoding="utf-8")
        except OSError as error:
            raise InputError(f"{write}: cannot be written ({error.strerror}). Give another path.") from None
        echo(f"Wrote {write}")
