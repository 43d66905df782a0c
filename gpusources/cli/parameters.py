"""`gpusources parameters`."""

from typer import echo

from gpusources.cli import options as o


def parameters(preset: o.Preset = None) -> None:
    """List the parameters that --set can change, with their defaults and meanings."""
    from gpusources.cli.display import table_text
    from gpusources.inputs.parsing import checked
    from gpusources.run.presets import PRESETS
    from gpusources.run.settings import RUN_PARSERS
    from gpusources.run.tuning import parameter_rows

    for name in [str(checked("preset", preset, RUN_PARSERS["preset"]))] if preset else PRESETS:
        echo(f"--preset {name}\n{table_text([('Name', 'Default', 'Range', 'Meaning'), *parameter_rows(name)])}\n")
