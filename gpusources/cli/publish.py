"""`gpusources publish`."""

from typing import Annotated, Any

from typer import Option, echo

from gpusources.cli import options as o


@o.takes("output", "overwrite")
def publish(
    folder: o.Run,
    prefix: Annotated[str, Option(metavar="NAME", help="The survey's acronym, with which the names start.")],
    labels: Annotated[
        str, Option(metavar="names|cds", help="The columns' labels: the catalog's names, or those of the CDS.")
    ] = "names",
    atlas: Annotated[bool, Option("--atlas", help="Also write atlas.pdf, with a card for each source.")] = False,
    **options: Any,
) -> None:
    """Write a paper's tables, figures and method paragraph for the reliable sources of a run."""
    output = o.output_folder(options["output"])
    from gpusources.cli.display import Display, plain
    from gpusources.publishing.publication import Publication

    with Display() as display:
        publication = Publication(folder, prefix, labels, atlas, display)
    publication.write(output, overwrite=bool(options["overwrite"]))
    for note in publication.notes:
        echo(f"Note: {plain(note)}", err=True)
    echo(f"{len(publication.observed)} reliable sources. See observed.mrt, map.pdf and method.tex in {plain(output)}")
