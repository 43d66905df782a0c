"""`gpusources demo`."""

from pathlib import Path

from typer import echo

from gpusources.cli import options as o


def demo(
    output: o.Output = Path("demo"),
    seed: o.Seed = 0,
    preset: o.Preset = None,
    device: o.Device = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Simulate a small region, extract it, and say how that went."""
    from astropy.table import Table

    from gpusources.cli.extract import run_extraction
    from gpusources.inputs.request import Band
    from gpusources.run.result import load
    from gpusources.run.settings import with_options
    from gpusources.simulation.scoring import DETECTABLE, score
    from gpusources.simulation.skies import write_sky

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
