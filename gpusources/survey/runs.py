"""One field into one folder, whole or in tiles."""

from pathlib import Path

from gpusources.errors import InputError
from gpusources.run.extraction import extract_field
from gpusources.run.monitor import Monitor
from gpusources.run.result import Result, open_run_folder
from gpusources.run.setup import Setup


def run_field(setup: Setup, monitor: Monitor, path: Path) -> Result | None:
    """Returns None if the folder already holds this run."""
    settings = setup.settings
    if not settings.tile and (settings.workers or settings.scheduler):
        raise InputError("--workers and --scheduler share out tiles. Give --tile too, or leave them out.")
    with open_run_folder(path, settings.overwrite) as folder:
        if settings.tile:
            from gpusources.survey.tiles import extract_tiles

            return extract_tiles(setup, monitor, folder)
        return extract_field(setup, monitor, folder)
