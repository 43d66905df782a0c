"""`gpusources prepare`."""

from dataclasses import replace
from typing import Any

from typer import echo

from gpusources.cli import options as o


@o.takes(*(name for name in o.READING if name != "max_size"), "output", "overwrite")
def prepare(**options: Any) -> None:
    """Write the maps on the common grid, in one unit, and their masks."""
    settings = o.settings_from(options)
    folder = o.output_folder(settings.output)
    from gpusources.cli.display import Display, field_text
    from gpusources.run.prepare import write_prepared
    from gpusources.run.setup import Setup

    with Display() as display:
        setup = Setup.open(replace(settings, density=False), display)
        display.say(field_text(setup))
        write_prepared(setup, display, folder)
    echo(f"The prepared maps and masks are in {folder}")
