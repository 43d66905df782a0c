"""`gpusources match`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from gpusources.cli import options as o

Catalog = Annotated[Path, Argument(help="The folder of a run, or a table of positions.")]


@o.takes("output", "overwrite")
def match(
    first: Catalog,
    second: Catalog,
    radius: Annotated[
        str | None, Option(metavar="ARCSEC", help="The most that a pair is apart. Default: half the larger FWHM.")
    ] = None,
    reliable: Annotated[bool, Option("--reliable", help="Leave out tentative sources.")] = False,
    **options: Any,
) -> None:
    """Pair the sources of two catalogs, one to one, and compare their columns."""
    output = o.output_folder(options["output"])
    from gpusources.cli.display import plain
    from gpusources.publishing.matching import match_catalogs

    found = match_catalogs(first, second, radius, reliable)
    found.write(output, overwrite=bool(options["overwrite"]))
    for warning in found.warnings:
        echo(f"Warning: {plain(warning)}", err=True)
    echo(f"{plain(found)}\nSee pairs.ecsv and match.pdf in {plain(output)}")
