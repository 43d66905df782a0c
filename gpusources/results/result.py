"""A finished run, as its user has it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table

from gpusources.dust.census import pictured_band
from gpusources.errors import InputError
from gpusources.outputs.card_figure import draw_map, name_axes
from gpusources.outputs.cards import Cards
from gpusources.outputs.core_plots import figure_files
from gpusources.outputs.kinds import TRIALS_FOLDER
from gpusources.results import completeness
from gpusources.results.edit_requests import Asked, edit_run
from gpusources.results.files import open_run_folder, report_text, write_run
from gpusources.results.finished import Finished, Workshop
from gpusources.results.keeping import replace_run, set_aside
from gpusources.results.masses import revised
from gpusources.results.record import Run
from gpusources.results.source import Source
from gpusources.run.folder import Folder
from gpusources.run.monitor import Monitor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gpusources.simulation.injection import Request


class Result(Finished):
    """A finished run. `extract` returns one, and so does `load` for a run's folder.

    Attributes:
        catalog: The sources, as a `QTable` in order of falling significance.
        images: FITS HDUs by the stem of their file, such as `background-250`. Each is made when it is asked for.
        tables: `colours`, `intensities`, `profiles`, `thresholds` and `convergence`. With filaments, also
            `filaments`, `crests` and `filament_profiles`.
        warnings: What was assumed about the input, or looked wrong.
    """

    open_folder = staticmethod(open_run_folder)

    def __init__(self, run: Run) -> None:
        self.catalog = QTable(run.catalog)
        self.catalog.meta["settings"] = run.record.settings()
        self.images = run.images
        self.warnings = list(run.extraction.log["warnings"])
        self._extraction, self.record = run

    @property
    def tables(self) -> Mapping[str, Table]:
        """Return the further tables, which are made when they are first asked for."""
        return self._extraction.tables()

    @property
    def run(self) -> Run:
        """Return its contents as they stand, with a plain table as the catalog."""
        log = self._extraction.log | {"warnings": list(self.warnings)}
        return Run(replace(self._extraction, catalog=Table(self.catalog), log=log), self.record)

    def band_name(self, band: str | float) -> str:
        """Return the name that a band has in columns and files, given that, its title or its wavelength."""
        names = {key: item["name"] for item in self.catalog.meta["bands"] for key in (item["title"], item["name"])}
        asked = band if isinstance(band, str) else f"{band:g}"
        if asked not in names:
            raise InputError(
                f"The run has no band {asked!r}. Its bands are: {', '.join(dict.fromkeys(names.values()))}."
            )
        return names[asked]

    def map(self, band: str | float) -> fits.PrimaryHDU:
        """Return a band as it was measured: on the working grid, in MJy/sr or its own unit, with NaN for no data.

        Example:
            >>> gpusources.load("out").map(250).header["BUNIT"]
            'MJy/sr'
        """
        name = self.band_name(band)
        header = self.images.header(f"background-{name}").copy()
        header["CONTENT"] = "The map on the working grid"
        return fits.PrimaryHDU(np.asarray(self.images.map(name), np.float32), header)

    def source(self, id: int) -> Source:
        """Return the source with this id, with its image, model and residual in every band.

        Example:
            >>> source = gpusources.load("out").source(1)
            >>> int(source.row["id"]), source.residual(250).header["BUNIT"]
            (1, 'MJy/sr')
        """
        place = self.row_of(id)
        return Source(self, self._cards(), place, self.catalog[place])

    def plot(self, band: str | float | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a band's map with the ellipses of the sources, and return the Matplotlib axes.

        Args:
            band: Without it, the column density is drawn, or else the middle band.
            ax: Axes in pixels of the working grid. Without them, pyplot makes new ones with the sky's coordinates.
        """
        name = pictured_band(self.catalog.meta["bands"])["name"] if band is None else self.band_name(band)
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure(figsize=(8, 8)).add_subplot(projection=self.images.grid.wcs)
            ax.set_title(f"{self._extraction.log['title']} {name}".strip(), parse_math=False)
            name_axes(ax, self.images.grid)
        draw_map(ax, self._cards(), name)
        return ax

    def _cards(self) -> Cards:
        return Cards(Table(self.catalog), self.images)

    def with_masses(self, options: Mapping[str, object], workshop: Workshop) -> Self:
        return type(self)(revised(self.run, options))

    def with_trials(self, request: "Request", workshop: Workshop) -> Self:
        from gpusources.results.experiment import with_trials

        return type(self)(with_trials(self.run, request, workshop))

    def _edited(self, asked: list[Asked], monitor: Monitor) -> Self:
        if of_survey := [item for item in asked if item.field_id or item.field != asked[0].field]:
            raise InputError(f"{of_survey[0].label}: names the fields of a survey. Give `edit` the survey's folder.")
        return type(self)(edit_run(self.run, asked, monitor))

    def save(self, folder: Folder) -> None:
        set_aside(folder, run := self.run)
        write_run(run, folder)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes, or nothing. Another run in `folder` is an error unless `overwrite`."""
        with open_run_folder(Path(folder)) as target:
            replace_run(self.run, target, overwrite)

    def figure_files(self) -> dict[str, bytes]:
        page = report_text(self.run).encode(errors="backslashreplace")
        return {"report.html": page} | figure_files(Table(self.catalog)) | self.trial_pictures()

    @property
    def false_count(self) -> int | None:
        return self.record.trials.injected.meta.get("false_sources") if self.record.trials else None

    def trial_pictures(self) -> dict[str, bytes]:
        pictures = completeness.trial_picture(self.record.trials) if self.record.trials else {}
        return {f"{TRIALS_FOLDER}/{name}": picture for name, picture in pictures.items()}

    def trial_files(self) -> dict[str, Table | bytes]:
        trials = self.record.trials
        return {**completeness.trial_tables(trials), **completeness.trial_picture(trials)} if trials else {}

    def trial_lines(self) -> list[str]:
        return completeness.summary(self.record.trials).splitlines() if self.record.trials else []

    def _extent(self) -> str:
        filaments = f", and {len(self.tables['filaments'])} filaments" if self.record.search.get("filaments") else ""
        return f" in {len(self.catalog.meta['bands'])} band(s){filaments}"

    def __repr__(self) -> str:
        return f"<gpusources.Result: {len(self.catalog)} sources in {len(self.catalog.meta['bands'])} band(s)>"
