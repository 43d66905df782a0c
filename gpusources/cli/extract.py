"""`gpusources extract`."""

from typing import TYPE_CHECKING, Any

from typer import echo

from gpusources.cli import options as o

if TYPE_CHECKING:
    from gpusources.config.settings import Settings
    from gpusources.results.result import Result


@o.takes(*o.EVERY)
def extract(**options: Any) -> None:
    """Find and measure the sources in the maps of one field."""
    run_extraction(o.settings_from(options))


def run_extraction(settings: "Settings") -> "Result | None":
    folder = o.output_folder(settings.output)
    from gpusources.cli.display import Display, field_text, summary_text
    from gpusources.results.runs import run_field
    from gpusources.run.setup import Setup

    with Display() as display:
        setup = Setup.open(settings, display)
        display.say(field_text(setup))
        result = run_field(setup, display, folder)
    echo(summary_text(result, display, folder) if result else f"{folder} already holds the results of this run.")
    return result
