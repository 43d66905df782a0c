"""`gpusources simulate`."""

from typing import Annotated, Any

from typer import Option, echo

from gpusources.cli import options as o


@o.takes("output", "overwrite")
def simulate(
    size: Annotated[int, Option(help="Pixels on a side.")] = 600,
    pixel: Annotated[float, Option(help="Arcsec.")] = 3.0,
    seed: o.Seed = 0,
    sources: Annotated[int | None, Option(help="Default: 467 per square degree.")] = None,
    filaments: Annotated[
        bool, Option("--filaments", help="Add filaments, with sources on them, and their truth.")
    ] = False,
    paper_beams: Annotated[bool, Option("--paper-beams", help="Beams of 5 to 35 arcsec, not Herschel's.")] = False,
    **options: Any,
) -> None:
    """Simulate a star-forming region in six bands, with its truth table."""
    folder, overwrite = o.output_folder(options["output"]), bool(options["overwrite"])
    from gpusources.simulation import skies as sky

    beams = sky.PAPER_BEAMS if paper_beams else sky.BEAMS
    sky.write_sky(
        folder, overwrite, size=size, pixel=pixel, seed=seed, sources=sources, filaments=filaments, beams=beams
    )
    echo(f"Six maps and truth.ecsv are in {folder}")
