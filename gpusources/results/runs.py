"""One field into one folder, whole or in tiles."""

from pathlib import Path

from gpusources.errors import InputError
from gpusources.results.extracting import extract_field, extract_run
from gpusources.results.files import open_run_folder
from gpusources.results.result import Result
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup


def run_field(setup: Setup, monitor: Monitor, path: Path) -> Result | None:
    """Returns None if the folder already holds this run."""
    settings = setup.settings
    if not settings.tile and (settings.workers or settings.scheduler):
        raise InputError("--workers and --scheduler share out tiles. Give --tile too, or leave them out.")
    with open_run_folder(path, settings.overwrite) as folder:
        if not settings.tile:
            return extract_field(setup, monitor, folder)
        from gpusources.run.tiles import Tiles
        from gpusources.run.workers import Cluster

        cluster = Cluster(settings.workers, settings.scheduler, settings.device)
        with cluster, Tiles(setup, monitor, folder, cluster) as tiles:
            result = extract_run(setup, tiles, monitor, folder)
            tiles.drop_large_checkpoints()
            return result
