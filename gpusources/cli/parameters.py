"""`gpusources parameters`."""

from typing import Any

from typer import echo

from gpusources.cli import options as o


@o.takes("preset")
def parameters(**options: Any) -> None:
    """List the parameters that --set can change, with their defaults and meanings."""
    from gpusources.cli.display import table_text
    from gpusources.config.settings import parsed
    from gpusources.config.tuning import parameter_groups, parameter_rows

    asked = parsed(options)["preset"]
    for name, group in parameter_groups().items():
        if name == "filaments" or asked in (None, name):
            rows = [("Name", "Default", "Range", "Meaning"), *parameter_rows(group)]
            echo(f"{'--' if name == 'filaments' else '--preset '}{name}\n{table_text(rows)}\n")
