"""`gpusources cores`."""

from typing import Any

from typer import echo

from gpusources.cli import options as o
from gpusources.config.options import PHYSICS


@o.takes(*PHYSICS)
def cores(folder: o.Run, **options: Any) -> None:
    """Add masses, temperatures, kinds and the mass function to a finished run, or revise them."""
    from gpusources.cli.display import Display, cores_text, plain, survey_text
    from gpusources.results.masses import revised
    from gpusources.results.result import revising
    from gpusources.results.survey import is_survey
    from gpusources.results.survey_edits import revise_masses
    from gpusources.run.setup import ODD_DISTANCE

    if is_survey(folder):
        with Display() as display:
            survey = revise_masses(folder, options, display)
            for message in survey.warnings:
                display.warn(message)
        echo(f"{survey_text(survey)}See catalog.ecsv and mass-function.pdf in {plain(folder)}")
        return
    with revising(folder) as revision:
        result = revised(revision.result, options)
        revision.save(result)
    for message in result.warnings:
        if message not in revision.result.warnings or message.startswith(ODD_DISTANCE):
            Display().show_warning(message)
    echo(f"{cores_text(result.catalog)}See catalog.ecsv and mass-function.pdf in {plain(folder)}")
