"""`gpusources report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, echo


def report(folder: Annotated[Path, Argument(help="The folder of a finished run.")]) -> None:
    """Build report.html again, and draw the figures of the cores and the trials."""
    from gpusources.cli.display import plain
    from gpusources.results.opening import add_files

    names = add_files(folder, lambda finished: finished.figure_files())
    echo(plain(f"Wrote {', '.join(names)} in {folder}"))
