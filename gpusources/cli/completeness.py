"""`gpusources completeness`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gpusources.cli import options as o
from gpusources.outputs.kinds import TRIALS_FOLDER


@o.takes("device", "threads", "workers", "scheduler", "overwrite")
def completeness(
    run: o.Run,
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", metavar="FOLDER", help="Default: RUN/completeness, where they become part of the run."
        ),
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
    from gpusources.cli.display import Display, show, warn_of_new
    from gpusources.results.finished import Workshop
    from gpusources.results.opening import add_files, revise, write_trials_apart
    from gpusources.simulation.injection import Request

    request, own = Request(trials, sources, band, flux, size, table, seed), run / TRIALS_FOLDER
    with Display() as display:
        workshop = Workshop(
            display, o.cluster_from(options, display), o.threads_from(options), overwrite=bool(options["overwrite"])
        )
        if output is None or output.resolve() == own.resolve():
            before, after = revise(run, lambda finished, at_hand: finished.with_trials(request, at_hand), workshop)
            add_files(run, lambda finished: finished.trial_pictures())
        else:
            before, after = write_trials_apart(run, output, request, workshop)
        warn_of_new(before, after, display)
    lines = after.trial_lines()  # a survey has none
    show(after, *lines, f"See completeness.ecsv in {output or (own if lines else run / 'FIELD' / TRIALS_FOLDER)}")
