"""`gpusources batch`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, echo

from gpusources.cli import options as o


def batch(
    configs: Annotated[list[Path], Argument(help="One config file for each field.")],
    output: o.Output = None,
    device: o.Device = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Extract many fields, each into a folder of its own. One that fails does not stop the others."""
    folder = o.output_folder(output)
    from gpusources.cli.display import Display, table_text
    from gpusources.survey.batch import run_batch
    from gpusources.survey.cluster import Cluster

    with Display() as display:
        table = run_batch(configs, folder, Cluster(workers, scheduler, device or "auto"), device, display, overwrite)
    names = ("field", "status", "reliable", "seconds", "message")
    echo(table_text([names, *table.iterrows(*names)]) + f"\nSee summary.ecsv in {folder}")
    if failures := set(table["status"]) - {"done"}:
        raise Exit(2 if failures == {"bad input"} else 1)
