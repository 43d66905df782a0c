"""`gpusources report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, echo


def report(folder: Annotated[Path, Argument(help="The folder of a finished run.")]) -> None:
    """Build report.html again."""
    from gpusources.store.result import rebuild_report

    echo(f"Wrote {rebuild_report(folder)}")
