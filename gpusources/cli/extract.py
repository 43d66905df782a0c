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


def run_extraction(settings: "Settings") -> "Result":
    """Return the run that some settings ask for, once it is in their folder, and say how that went."""
    folder = o.output_folder(settings.output)
    from gpusources.cli.display import Display, field_text, plain, show
    from gpusources.results.extracting import run_field
    from gpusources.results.result import Result
    from gpusources.run.setup import Setup

    with Display() as display:
        setup = Setup.open(settings, display)
        display.say(field_text(setup))
        run, was_there = run_field(setup, display, folder)
    result, stages = Result(run), ", ".join(f"{name} {seconds:.1f}" for name, seconds in display.seconds.items())
    if was_there:
        echo(f"{plain(folder)} already holds the results of this run.")
    else:
        took = f"It took {sum(display.seconds.values()):.1f} s on {run.catalog.meta['device']} ({stages})."
        show(result, f"{took} See catalog.ecsv{' and report.html' * settings.report} in {folder}")
    return result
