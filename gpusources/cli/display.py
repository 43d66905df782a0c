"""Progress bars and summaries. Text from files is printed as it is, never as markup."""

import logging
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import astropy
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from gpusources.backends import jit
from gpusources.errors import Notice
from gpusources.inputs.maps import Map
from gpusources.results.finished import Finished
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup


def plain(text: object) -> str:
    """Return a text without the control characters that could command a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", str(text))


@contextmanager
def _libraries_speak_through(warn: Callable[[str], None]) -> Iterator[None]:
    """Show and record what libraries warn of or log, like our own warnings."""

    def passed_on(record: logging.LogRecord) -> bool:
        warn(" ".join(record.getMessage().split()))
        return False

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest, **more: warn(" ".join(str(message).split()))
        astropy.log.addFilter(passed_on)
        try:
            yield
        finally:
            astropy.log.removeFilter(passed_on)


class Display(Monitor):
    """Shows progress on stderr: bars on a terminal, and a line a stage in a log."""

    def __init__(self) -> None:
        super().__init__()
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = TextColumn("{task.description:<20}", markup=False), BarColumn(), TimeElapsedColumn()
        self._bars = Progress(
            *columns, console=self._console, disable=not self._console.is_terminal, refresh_per_second=5
        )
        self._tasks: dict[str, TaskID] = {}
        self._stack = ExitStack()

    def __enter__(self) -> "Display":
        self._stack.enter_context(jit.announcing(self._first_run))
        self._stack.enter_context(_libraries_speak_through(self.warn))
        if self._console.is_terminal:
            self._stack.enter_context(self._bars)
        return self

    def _first_run(self) -> None:
        self.say("Compiling for this machine. This takes some seconds, and only on the first run.")

    def __exit__(self, kind: object, *details: object) -> None:
        if kind is None:
            self._complete()
        self._stack.close()

    def _complete(self) -> None:
        for task in self._tasks.values():
            self._bars.update(task, completed=1)

    def say(self, message: str) -> None:
        self._console.print(plain(message))

    def alert(self, message: str) -> None:
        self.show_warning(message)

    def show_warning(self, message: str) -> None:
        self._console.print(plain(f"Warning: {message}"), style="yellow")

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if name not in self._tasks:
            self._complete()
            self._tasks[name] = self._bars.add_task(name.capitalize(), total=1)
            if not self._console.is_terminal:
                self.say(f"{name.capitalize()}...")
        with super().stage(name):
            yield

    def advance(self, share: float) -> None:
        self._bars.advance(self._tasks[self.current], share)


def table_text(rows: Iterable[Sequence[object]]) -> str:
    """Return rows as lines of aligned cells."""
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
    )


def field_text(setup: Setup) -> str:
    """Return what was understood of each map and from where, and the grid."""
    field = setup.field
    rows = [("Band", "File", "Wavelength", "Unit", "Beam, arcsec", "Detect")]
    for item in field.maps:
        origins, (major, minor, angle) = item.origins, item.beam
        beam = f"{major:.4g}" if major == minor else f"{major:.4g}x{minor:.4g}@{angle:.0f}"
        wavelength = f"{item.wavelength:.5g} um" if item.wavelength else "none"
        file = Path(item.image.raster.label).name + (f"[{item.image.raster.hdu}]" if item.image.raster.hdu else "")
        rows.append(
            (
                item.name,
                file,
                f"{wavelength} ({origins['wavelength']})",
                f"{item.unit.text} ({origins['unit']})",
                f"{beam} ({origins['beam']})",
                "yes" if item.detect else "no",
            )
        )
    if setup.density:
        made = setup.density.facts
        rows.append((made.name, made.label, "none", made.unit, f"{made.fwhm:.4g}", "yes" if made.detect else "no"))
    grid = field.grid
    size = f"{grid.shape[1]} x {grid.shape[0]} pixels of {grid.pixel:.4g} arcsec"
    beams = "".join(_primary_beam_text(item) for item in field.maps if "primary_beam" in item.layers)
    given = f"Positions: {plain(field.positions.origin)}\n" if field.positions else ""
    return f"{table_text(rows)}\n{beams}{given}Grid: {size}, {grid.wcs.wcs.ctype[0]}"


def _primary_beam_text(item: Map) -> str:
    file = plain(Path(item.layers["primary_beam"].raster.label).name)
    state = "is already corrected for it" if item.pb_corrected else "has flat noise, and is divided by it"
    return f"Primary beam of band {item.name}: {file} ({item.origins['primary_beam']}). The map {state}.\n"


def show(finished: Finished, *more: str) -> None:
    """Print the summary of a run or a survey, and some `more` lines."""
    print(plain("\n".join([*finished.lines(), *more])))


def warn_of_new(before: Finished, after: Finished, display: Display) -> None:
    """Show the warnings that a revision has added, and those that its options bear on."""
    for message in after.warnings:
        if message not in before.warnings or isinstance(message, Notice):
            display.warn(message)
