"""`gpusources batch`."""

from typing import Annotated, Any

from typer import Argument, Exit, echo

from gpusources.cli import options as o

MOST_LISTED = 30  # fields. Of a larger survey, only those that failed are listed.


@o.takes(*(name for name in o.EVERY if name not in ("files", "config")))
def batch(
    configs: Annotated[
        list[str],
        Argument(
            metavar="FIELDS...", help="A table with a row for each map, or maps that are a field each, or config files."
        ),
    ],
    **options: Any,
) -> None:
    """Extract many fields into one catalog. The options hold for all. A field that fails does not stop the others."""
    folder = o.output_folder(options["output"])
    from gpusources.cli.display import Display, show, table_text
    from gpusources.config.fields import read_fields
    from gpusources.results.batch import run_batch

    shared = {key: value for key, value in o.by_band(options).items() if key not in ("output", "workers", "scheduler")}
    with Display() as display:
        survey = run_batch(
            read_fields(configs, display.warn), folder, o.cluster_from(options, display), shared, display
        )
        for message in survey.warnings:
            display.warn(message)
    table, names = survey.summary, ("field", "status", "reliable", "seconds", "message")
    listed = table if len(table) <= MOST_LISTED else table[table["status"] != "done"]
    echo(f"{table_text([names, *listed.iterrows(*names)])}\n" * bool(len(listed)), nl=False)
    show(survey, f"See catalog.ecsv, report.html and summary.ecsv in {folder}")
    if failures := set(table["status"]) - {"done"}:
        raise Exit(2 if failures == {"bad input"} else 1)
