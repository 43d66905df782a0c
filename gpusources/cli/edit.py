"""`gpusources edit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

from gpusources.cli import options as o
from gpusources.config.edits import KINDS
from gpusources.errors import InputError

Several = list[str] | None


@o.takes("output", "overwrite")
def edit(
    folder: o.Run,
    drop: Annotated[Several, Option(metavar="IDS", help="Sources to drop, such as 12,40.")] = None,
    add: Annotated[Several, Option(metavar="'RA DEC'", help="Add a source, in ICRS, or 'galactic L B'.")] = None,
    kind: Annotated[Several, Option(metavar="ID=KIND", help=f"One of {', '.join(KINDS)}.")] = None,
    reliable: Annotated[Several, Option(metavar="ID=true|false", help="Accept or reject a source.")] = None,
    temperature: Annotated[Several, Option(metavar="ID=K", help="A core's own temperature, for its mass.")] = None,
    comment: Annotated[Several, Option(metavar="ID=TEXT", help="A comment on a source.")] = None,
    table: Annotated[
        Path | None,
        Option(metavar="FILE", help="Edits, by id or by ra and dec: action, kind, reliable, temperature, comment."),
    ] = None,
    **options: Any,
) -> None:
    """Drop, add and reclassify sources of a finished run, into a new folder. Every option can be repeated."""
    output = o.output_folder(options["output"])
    from gpusources.cli.display import Display, show
    from gpusources.outputs.catalog import words
    from gpusources.results.edit_requests import from_options
    from gpusources.results.opening import revise_into

    lists = {"kind": kind, "reliable": reliable, "temperature": temperature}
    by_id = {name: _by_id(name, [p for text in texts or () for p in text.split(",")]) for name, texts in lists.items()}
    asked = from_options(drop, add, comment=_by_id("comment", comment or []), **by_id)
    with Display() as display:
        after = revise_into(
            folder, output, lambda before: before.with_edits(table, asked, display), bool(options["overwrite"])
        )
    catalog = after.catalog
    done = words(catalog, "edited")
    added = ", ".join(str(number) for number, text in zip(catalog["id"], done, strict=True) if "added" in text)
    echo(f"{len(catalog)} sources, of which {(done != '').sum()} are edited." + f" Added: {added}." * bool(added))
    show(after, f"See catalog.ecsv in {output}")


def _by_id(name: str, texts: list[str]) -> dict[str, object]:
    pairs = [text.partition("=") for text in texts]
    if wrong := [text for text, sign, _ in pairs if not sign]:
        raise InputError(f"--{name} {wrong[0]!r} cannot be used. Write it as ID=VALUE.")
    return {number: value for number, _, value in pairs}
