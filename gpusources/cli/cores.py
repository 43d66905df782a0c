"""`gpusources cores`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, echo

from gpusources.cli import options as o


def cores(
    folder: Annotated[Path, Argument(help="The folder of a finished run.")],
    distance: o.Distance = None,
    temperature: o.Temperature = None,
    gas_temperature: o.GasTemperature = None,
    opacity: o.Opacity = None,
    beta: o.Beta = None,
    mu: o.Mu = None,
) -> None:
    """Add masses, temperatures, kinds and the mass function to a finished run, or revise them."""
    options = {key: value for key, value in locals().items() if key != "folder"}
    from gpusources.cli.display import cores_text, plain
    from gpusources.run.cores import revise_folder

    echo(
        f"{cores_text(revise_folder(folder, options).catalog)}See catalog.ecsv and mass-function.pdf in {plain(folder)}"
    )
