"""The commands that need no data."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option, echo

from gpusources.cli import options as o

Seed = Annotated[int, Option(help="Of the random numbers.")]


def simulate(
    output: o.Output = None,
    size: Annotated[int, Option(help="Pixels on a side.")] = 600,
    pixel: Annotated[float, Option(help="Arcsec.")] = 3.0,
    seed: Seed = 0,
    sources: Annotated[int | None, Option(help="Default: 467 per square degree.")] = None,
    filaments: Annotated[bool, Option("--filaments", help="Add filaments, with sources on them.")] = False,
    paper_beams: Annotated[bool, Option("--paper-beams", help="Beams of 5 to 35 arcsec, not Herschel's.")] = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Simulate a star-forming region in six bands, with its truth table."""
    folder = o.output_folder(output)
    from gpusources.survey import simulate as sky

    beams = sky.PAPER_BEAMS if paper_beams else sky.BEAMS
    sky.write_sky(
        folder, overwrite, size=size, pixel=pixel, seed=seed, sources=sources, filaments=filaments, beams=beams
    )
    echo(f"Six maps and truth.ecsv are in {folder}")


def demo(
    output: o.Output = Path("demo"), seed: Seed = 0, preset: o.Preset = None, device: o.Device = None,
    overwrite: o.Overwrite = False,
) -> None:  # fmt: skip
    """Simulate a small region, extract it, and say how that went."""
    from astropy.table import Table

    from gpusources.cli.fields import run_extraction
    from gpusources.result import load
    from gpusources.settings import Band, with_options
    from gpusources.survey.scoring import DETECTABLE, score
    from gpusources.survey.simulate import write_sky

    folder = o.output_folder(output)
    maps = write_sky(folder / "sky", overwrite, size=600, seed=seed, filaments=True)
    options = {"output": folder, "preset": preset, "device": device, "overwrite": overwrite}
    result = run_extraction(with_options({"bands": tuple(map(Band, maps))}, options)) or load(folder)
    marks = score(result.catalog, Table.read(folder / "sky" / "truth.ecsv"))
    echo(
        f"Against the truth: completeness {marks.completeness:.0%} (of sources with S/N over {DETECTABLE:g}),"
        f" reliability {marks.reliability:.0%}, F1 {marks.f1:.2f}.\n"
        f"Of the clear fluxes {marks.flux_within_20pc:.0%} are within 20%,"
        f" with a median ratio of {marks.flux_ratio:.2f}."
    )


def doctor(device: o.Device = None) -> None:
    """Show versions and devices, and check each GPU against the CPU. Paste the output into a bug report."""
    from gpusources.doctor import examine

    if not examine(device or "auto", echo):
        raise Exit(1)
