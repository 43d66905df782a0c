"""`gpusources batch`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, echo

from gpusources.cli import options as o


@o.takes("output", "device", "workers", "scheduler", "overwrite")
def batch(configs: Annotated[list[Path], Argument(help="One config file for each field.")], **options: Any) -> None:
    """Extract many fields, each into a folder of its own. One that fails does not stop the others."""
    folder = o.output_folder(options["output"])
    from gpusources.cli.display import Display, table_text
    from gpusources.survey.batch import run_batch

    with Display() as display:
        table = run_batch(
            configs, folder, o.cluster_from(options), options["device"], display, bool(options["overwrite"])
        )
    names = ("field", "status", "reliable", "seconds", "message")
    echo(table_text([names, *table.iterrows(*names)]) + f"\nSee summary.ecsv in {folder}")
    if failures := set(table["status"]) - {"done"}:
        raise Exit(2 if failures == {"bad input"} else 1)
