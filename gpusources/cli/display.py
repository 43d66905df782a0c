"""Progress bars and summaries. Text from files is printed as it is, never as markup."""

import logging
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import astropy
import numpy as np
from astropy.table import Table
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from gpusources.backends import jit
from gpusources.cli.advice import with_owners
from gpusources.inputs.maps import Map
from gpusources.outputs.catalog import words
from gpusources.outputs.cores import BLIND, SAMPLE_TITLES, distance_text, is_blind, kinds_of, main_samples
from gpusources.results.result import Result
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup

if TYPE_CHECKING:
    from gpusources.results.survey import Survey


def plain(text: object) -> str:
    """Without the control characters that could command a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", str(text))


@contextmanager
def _libraries_speak_through(warn: Callable[[str], None]) -> Iterator[None]:
    """So that what they warn of or log is shown and recorded like our own warnings."""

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
        self._console.print(plain(with_owners(message)))

    def show_warning(self, message: str) -> None:
        self._console.print(plain(f"Warning: {with_owners(message)}"), style="yellow")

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
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
    )


def field_text(setup: Setup) -> str:
    """What was understood of each map and from where, and the grid."""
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


def summary_text(result: Result, monitor: Monitor, folder: Path) -> str:
    reliable = int(result.catalog["reliable"].sum())
    filaments = f"{len(result.tables['filaments'])} filaments.\n" if "filaments" in result.tables else ""
    stages = ", ".join(f"{name} {seconds:.1f}" for name, seconds in monitor.seconds.items())
    report = " and report.html" if result.catalog.meta["settings"]["report"] else ""
    return (
        f"{reliable} reliable and {len(result.catalog) - reliable} tentative sources,"
        f" in {sum(monitor.seconds.values()):.1f} s on {result.catalog.meta['device']} ({stages}).\n"
        f"{cores_text(result.catalog)}{filaments}See catalog.ecsv{report} in {plain(folder)}"
    )


def survey_text(survey: "Survey") -> str:
    """Return lines that sum a survey up."""
    return "".join(f"{line}\n" for line in survey.lines()) + cores_text(survey.catalog)


def cores_text(catalog: Table) -> str:
    """Lines on the kinds and the mass function, if the catalog has them."""
    if not (about := catalog.meta.get("cores")):
        return ""
    kinds = words(catalog, "kind")[np.asarray(catalog["reliable"])]
    counts = ", ".join(f"{(kinds == kind).sum()} {kind}" for kind in kinds_of(catalog))
    text, name = f"{distance_text(about)}: {counts}.\n", main_samples(catalog)[0]
    if fit := about.get(name):
        limit = (
            "and each core's own completeness limit"
            if about["limit_from"] == "injection"
            else "where a power law fits best"
        )
        text += f"Mass function of {SAMPLE_TITLES[name]}: slope {fit['slope']:.2f}"
        text += f" +- {fit['error']:.2f} above {fit['limit']:.2g} Msun ({limit}).\n"
    if fit := about.get(f"{name}_lognormal"):
        corrected = "corrected for completeness" if about["completeness"] else "not corrected for completeness"
        text += (
            f"As a lognormal it peaks at {fit['peak']:.2g} Msun, and is {fit['width']:.2f} dex wide ({corrected}).\n"
        )
    if is_blind(about):
        text += f"{BLIND}.\n"
    return text
