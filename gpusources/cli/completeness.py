"""`gpusources completeness`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

from gpusources.cli import options as o


@o.takes("device", "threads", "workers", "scheduler", "overwrite")
def completeness(
    run: o.Run,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FOLDER", help="Default: RUN/completeness.")
    ] = None,
    trials: Annotated[int, Option(min=1, help="Extractions.")] = 10,
    sources: Annotated[int | None, Option(min=1, help="Injected in each. Default: by the area.")] = None,
    band: Annotated[
        str | None, Option(help="The band of the fluxes and sizes. Default: the nearest to 250 microns.")
    ] = None,
    flux: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="Jy. Default: round the limit, from the run's errors.")
    ] = None,
    size: Annotated[str | None, Option(metavar="LOW,HIGH", help="FWHM of cores without the beam, in arcsec.")] = None,
    table: Annotated[
        Path | None,
        Option(metavar="FILE", help="Inject these sources: flux, fwhm, and optionally ra, dec, temperature, kind."),
    ] = None,
    seed: Annotated[int, Option(min=0, help="Of the random numbers.")] = 0,
    **options: Any,
) -> None:
    """Inject model sources into a run's maps, extract again, and find the completeness limits."""
    from gpusources.cli.display import Display
    from gpusources.simulation.injection import Request
    from gpusources.survey.completeness import measure_completeness

    folder = output or run / "completeness"
    request = Request(trials, sources, band, flux, size, table, seed)
    with Display() as display:
        summary = measure_completeness(
            run, folder, request, o.cluster_from(options), display, bool(options["overwrite"]), options["threads"]
        )
    echo(f"{summary}\nSee completeness.ecsv and completeness.png in {folder}")
