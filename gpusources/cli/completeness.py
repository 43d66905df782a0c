"""`gpusources completeness`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

from gpusources.cli import options as o
from gpusources.errors import InputError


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
    from gpusources.cli.display import Display, cores_text, plain, survey_text
    from gpusources.results.completeness import summary, too_few
    from gpusources.results.experiment import measure_completeness
    from gpusources.results.survey import is_survey
    from gpusources.results.survey_edits import add_trials
    from gpusources.simulation.injection import Request

    request = Request(trials, sources, band, flux, size, table, seed)
    cluster, overwrite = o.cluster_from(options), bool(options["overwrite"])
    if is_survey(run):
        if output is not None:
            raise InputError(f"{run}: is a survey, whose trials become part of its fields. Leave out -o.")
        with Display() as display:
            survey = add_trials(run, request, cluster, display, overwrite, options["threads"])
            for message in survey.warnings:
                display.warn(message)
        echo(f"{survey_text(survey)}See report.html in {plain(run)}, and each field's folder completeness")
        return
    with Display() as display:
        result = measure_completeness(run, output, request, cluster, display, overwrite, options["threads"])
    assert result.record.trials is not None
    echo(summary(result.record.trials))
    for message in too_few(result.record.trials):
        display.show_warning(message)
    folder = plain(output or run / "completeness")
    echo(f"{'' if output else cores_text(result.catalog)}See completeness.ecsv and completeness.png in {folder}")
