"""The `gpusources` command. Commands import what they need when they run, so that --help is quick."""

import atexit
import errno
import gc
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.main import get_command

from gpusources import __version__
from gpusources.cli import (
    batch,
    completeness,
    cores,
    demo,
    density,
    doctor,
    edit,
    extract,
    inspect,
    match,
    parameters,
    prepare,
    publish,
    report,
    simulate,
)
from gpusources.errors import DeviceError, InputError, NumericalError

#: Each of these needs arguments, and shows its help if it gets none.
COMMANDS = (
    extract.extract,
    density.density,
    cores.cores,
    edit.edit,
    match.match,
    publish.publish,
    inspect.inspect,
    prepare.prepare,
    report.report,
    completeness.completeness,
    batch.batch,
)
TOOLS = (parameters.parameters, simulate.simulate, demo.demo, doctor.doctor)


def _top(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Find and measure sources in far-infrared maps, in all bands at once, on a GPU or a CPU."""
    if version:
        typer.echo(f"gpusources {__version__}")
        raise typer.Exit


def _app_for(name: str = "") -> typer.Typer:
    """Return the application with only the command of this name, which starts sooner, or else with all."""
    made = typer.Typer(
        no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False
    )
    made.callback(invoke_without_command=True)(_top)
    every: tuple[Callable[..., None], ...] = (*COMMANDS, *TOOLS)
    for command in [command for command in every if command.__name__ == name] or every:
        made.command(no_args_is_help=command in COMMANDS)(command)
    return made


app = _app_for()


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 when done, 2 if the input or the call is wrong, and 1 for anything else."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and idle threads would spin
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:  # the process is ours, and its imports make many objects and no garbage
        gc.set_threshold(1_000_000, 50, 1000)
        atexit.register(gc.freeze)
    words = sys.argv[1:] if arguments is None else arguments
    group: Any = get_command(_app_for(*words[:1]))
    _run(group, words)


def _run(group: Any, words: list[str]) -> None:
    """Run the command that the words name, and turn each error that is foreseen into a message and a status."""
    again = "The same command resumes from the last finished stage."
    try:
        group(words, prog_name="gpusources")
    except InputError as error:
        _fail(2, str(error))
    except NumericalError as error:
        _fail(1, str(error))
    except DeviceError as error:
        _fail(1, f"{error} {again}")
    except MemoryError:
        _fail(1, "Out of memory. Extract with --tile 2048, or a coarser --pixel.")
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)  # NumPy gives a short write no number
        _fail(1, f"{error}. {'Free some disk space. ' * full}{again}")
    except SystemExit as stop:
        if stop.code == 130:
            _fail(1, f"Interrupted. {again}")
        raise


def _fail(status: int, message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)
    raise SystemExit(status)
