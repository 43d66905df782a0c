"""`gpusources demo`."""

from pathlib import Path
from typing import Any

from typer import echo

from gpusources.cli import options as o


@o.takes("output", "preset", "device", "overwrite")
def demo(seed: o.Seed = 0, **options: Any) -> None:
    """Simulate a small region, extract it, and say how that went."""
    from astropy.table import Table

    from gpusources.cli.extract import run_extraction
    from gpusources.config.settings import with_options
    from gpusources.inputs.request import Band
    from gpusources.simulation.scoring import DETECTABLE, score
    from gpusources.simulation.skies import write_sky

    folder = Path(options["output"] or "demo")
    maps = write_sky(folder / "sky", bool(options["overwrite"]), size=600, seed=seed, filaments=True)
    options["output"] = folder
    result = run_extraction(with_options({"bands": tuple(map(Band, maps))}, options))
    marks = score(result.catalog, Table.read(folder / "sky" / "truth.ecsv"))
    echo(
        f"Against the truth: completeness {marks.completeness:.0%} (of sources with S/N over {DETECTABLE:g}),"
        f" reliability {marks.reliability:.0%}, F1 {marks.f1:.2f}.\n"
        f"Of the clear fluxes {marks.flux_within_20pc:.0%} are within 20%,"
        f" with a median ratio of {marks.flux_ratio:.2f}."
    )
