"""One field into one folder, whole or in tiles."""

from pathlib import Path

from gpusources.errors import InputError
from gpusources.extraction import extract_field
from gpusources.inputs.field import Field
from gpusources.monitor import Monitor
from gpusources.result import Result, open_run_folder


def run_field(field: Field, monitor: Monitor, path: Path) -> Result | None:
    """Returns None if the folder already holds this run."""
    settings = field.settings
    if not settings.tile and (settings.workers or settings.scheduler):
        raise InputError("--workers and --scheduler share out tiles. Give --tile too, or leave them out.")
    with open_run_folder(path, settings.overwrite) as folder:
        if settings.tile:
            from gpusources.survey.tiles import extract_tiles

            return extract_tiles(field, monitor, folder)
        return extract_field(field, monitor, folder)
