"""`gpusources report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, echo


def report(folder: Annotated[Path, Argument(help="The folder of a finished run.")]) -> None:
    """Build report.html again."""
    from gpusources.results.files import write_report
    from gpusources.results.result import revising
    from gpusources.results.survey import is_survey, load_survey, open_survey_folder, save

    if is_survey(folder):
        with open_survey_folder(folder) as own:
            save(load_survey(folder), own)
        echo(f"Wrote {folder / 'report.html'}")
        return
    with revising(folder) as revision:
        write_report(revision.result.extraction, revision.folder)
    echo(f"Wrote {folder / 'report.html'}")
