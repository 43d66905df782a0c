"""`gpusources cores`."""

from typing import Any

from typer import echo

from gpusources.cli import options as o
from gpusources.config.options import PHYSICS


@o.takes(*PHYSICS)
def cores(folder: o.Run, **options: Any) -> None:
    """Add masses, temperatures, kinds and the mass function to a finished run, or revise them."""
    from gpusources.cli.display import cores_text, plain
    from gpusources.run.cores import revise_folder
    from gpusources.run.setup import odd_distance

    result = revise_folder(folder, options)
    for message in odd_distance(result.catalog.meta["cores"]["distance"]):
        echo(f"Warning: {message}", err=True)
    echo(f"{cores_text(result.catalog)}See catalog.ecsv and mass-function.pdf in {plain(folder)}")
