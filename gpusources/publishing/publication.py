"""All that a census paper takes from a run."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Column, Table

from gpusources.dust.census import column_scale, density_band, pictured_band
from gpusources.dust.model import Dust
from gpusources.errors import FewTrials, InputError, NoDensity, ThickDust
from gpusources.outputs import core_plots
from gpusources.outputs.catalog import declared, filled, used_beam
from gpusources.outputs.charts import figure_of
from gpusources.outputs.cores import BLIND, FROZEN, is_blind, is_unresolved
from gpusources.outputs.plotting import rendered
from gpusources.publishing import figures
from gpusources.publishing.atlas import atlas_pdf
from gpusources.publishing.cloud import census_table, cloud_of
from gpusources.publishing.files import Content, write_files
from gpusources.publishing.latex import latex_sample
from gpusources.publishing.mrt import mrt_text
from gpusources.publishing.names import checked_prefix, iau_names
from gpusources.publishing.paragraph import method_text
from gpusources.publishing.references import bibliography
from gpusources.publishing.robustness import robustness, robustness_table
from gpusources.publishing.sky_map import Backdrop, sky_map, survey_map
from gpusources.publishing.table_notes import table_notes
from gpusources.publishing.tables import as_table, derived_columns, finest_beam, labelled, observed_columns
from gpusources.results.masses import surroundings, up_to_date
from gpusources.results.opening import opened
from gpusources.results.result import Result
from gpusources.results.survey import Survey
from gpusources.run.monitor import Monitor

MAP_SIDE = 1200  # pixels: 400 dots an inch
LABELS = "names", "cds"


class Publication:
    """A paper's tables for the reliable sources of a run. `publish` returns it.

    Attributes:
        observed: IAU names, positions, and what was measured in each band.
        derived: Sizes, masses, temperatures, densities and kinds. None if the run has no distance.
        census: Counts, masses, shares and the fits of the mass function, one row a `quantity`.
        robustness: The counts, the total mass and the slope, with a row for each cut in `goodness`.
        method: The paragraph on the method, in LaTeX.
        notes: What is left out, and why, and what a reader must be told.
    """

    def __init__(
        self,
        run: Result | Survey | str | os.PathLike[str],
        prefix: str,
        labels: str = "names",
        atlas: bool = False,
        monitor: Monitor | None = None,
    ) -> None:
        if labels not in LABELS:
            raise InputError(f"--labels {labels!r} is not known. Give {' or '.join(LABELS)}.")
        self._labels = labels
        self._prefix, label = checked_prefix(prefix), "The run" if isinstance(run, Result | Survey) else str(run)
        with opened(run) as finished:
            result = Result(up_to_date(finished.run)) if isinstance(finished, Result) else None
            self._read(Table((result or finished).catalog), result, label, finished.false_count)
            self.notes += [] if result else finished.warnings
            self._atlas = atlas and atlas_pdf(result or finished, self._catalog, self._names, monitor or Monitor())

    def _read(self, catalog: Table, result: Result | None, label: str, false_count: int | None) -> None:
        """Take from a run all that will be written, so that no later change to its folder can mix two states.

        A survey has a `catalog`, and no `result`.
        """
        self._result, prefix = result, self._prefix
        whole, meta = catalog, catalog.meta
        if not catalog["reliable"].any():
            raise InputError(f"{label}: has no reliable source. `gpusources edit` can accept some.")
        self._dust = Dust.of(
            **{key: meta["settings"][key] for key in ("opacity", "beta", "mu") if key in meta["settings"]}
        )
        self._cloud = cloud_of(result, self._dust) if result else None
        if result and self._cloud and "background_density" not in catalog.colnames:
            for name, values in surroundings(result.run.extraction, self._dust).items():
                catalog[name] = declared(name, values)
        self._catalog = catalog = catalog[np.asarray(catalog["reliable"])]
        self._names = iau_names(prefix, filled(catalog, "ra"), filled(catalog, "dec"), finest_beam(catalog))
        self._tables = {"observed": labelled(observed_columns(catalog, self._names), self._labels)}
        if "cores" in meta:
            self._tables["derived"] = labelled(derived_columns(catalog, self._names), self._labels)
        self.observed = as_table(self._tables["observed"])
        self.derived = as_table(self._tables["derived"]) if "cores" in meta else None
        self.census = census_table(catalog, self._cloud, result.tables.get("filaments") if result else None, self._dust)
        self.robustness = robustness_table(whole)
        self.method = method_text(whole, self.robustness, false_count)
        self.notes = self._notes()
        self._map = self._reduced_map()

    def _notes(self) -> list[str]:
        meta = self._catalog.meta
        about, band = meta.get("cores", {}), density_band(meta["bands"])
        cases = {
            "The run has no distance, so the derived table, the masses and their figures are left out."
            " `gpusources cores --distance` adds one.": not about,
            "The run has no column density, so the cloud's mass, the cores' column densities and their figures are left"
            " out, and the map shows a band.": self._result and not self._cloud,
            "The column density rests on guessed zero levels, and so do the cloud's mass and the backgrounds."
            " `gpusources extract --offset` takes the true ones.": band
            and band["origins"].get("zero_levels") == "guessed",
            "The run has no filaments, so their share is left out. `gpusources extract --filaments` finds them.": about
            and self._result
            and "filaments" not in self._result.tables,
            "The mass function is not corrected for completeness. Run `gpusources completeness`.": about
            and not about.get("completeness"),
            "The masses are not of the present method. `gpusources cores` revises them.": about.get(FROZEN),
            f"{BLIND}.": is_blind(about),
        }
        warnings = self._result.warnings if self._result else []
        left_out = [message for message in warnings if isinstance(message, NoDensity | FewTrials | ThickDust)]
        return left_out + [note for note, holds in cases.items() if holds]

    def _named(self, *names: str) -> Table:
        table = self._catalog[[name for name in ("id", *names) if name in self._catalog.colnames]]
        table.add_column(self._names, 0, "name")
        table.meta = {}
        return table

    def _reduced_map(self) -> Callable[[Table], Any] | None:
        """Return what draws sources on the column density, or else on the middle band. None if the images are gone."""
        if not self._result:
            return survey_map
        images = self._result.images
        bands = [band for band in self._catalog.meta["bands"] if images.has_map(band["name"])]
        if not bands:
            return None
        band, factor = pictured_band(bands), math.ceil(max(images.grid.shape) / MAP_SIDE)
        image = images.map(band["name"], (slice(None, None, factor), slice(None, None, factor))).astype(float)
        if self._cloud:
            image *= column_scale(band, self._dust) / 1e21
        label = "N(H₂) (10²¹ cm⁻²)" if self._cloud else f"{band['title']} ({band['unit']})"
        distance = self._catalog.meta.get("cores", {}).get("distance")
        return partial(sky_map, Backdrop(image, factor, images.grid, label, used_beam(band), distance))

    def _figures(self) -> dict[str, tuple[Table, Any]]:
        """Return, by the name of each figure, its numbers and what draws them."""
        catalog, about = self._catalog, self._catalog.meta.get("cores")
        gaps = figures.separation_table(
            self._named("ra", "dec", "kind", "field", "distance"), about and about["distance"]
        )
        made: dict[str, tuple[Table, Any]] = {"separations": (gaps, figures.separations)}
        made["robustness"] = self.robustness, robustness
        if self._map:
            made["map"] = self._named("ra", "dec", "x", "y", "kind"), self._map
        if about:
            points = self._named("radius", "mass", "mass_err", "mass_from", "kind")
            points["unresolved"] = Column(is_unresolved(catalog), description="Its radius is an upper limit")
            made["mass-radius"] = points, lambda _: figure_of(core_plots.mass_radius(catalog))
            made["mass-function"] = (
                core_plots.mass_function_table(catalog),
                lambda _: figure_of(core_plots.mass_function(catalog)),
            )
        if self._cloud:
            made["column-density"] = figures.distribution_table(self._cloud), figures.distribution
            made["background"] = figures.background_table(catalog, self._cloud, self._dust), figures.background
        return made

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes. Another publication in `folder` is an error unless `overwrite`."""
        files: dict[str, Content] = {"census.ecsv": self.census, "method.tex": self.method}
        files["references.bib"] = bibliography(self.method, self._catalog.meta["version"])
        files["notes.txt"] = "".join(f"{note}\n" for note in self.notes)
        files |= {"atlas.pdf": self._atlas} if self._atlas else {}
        notes = table_notes(self._catalog)
        for name, columns in self._tables.items():
            title = f"{name.capitalize()} properties of the {len(self._catalog)} sources of {self._prefix}"
            caption = f"{title}: the first rows. The whole table is {name}.mrt."
            files[f"{name}.mrt"] = mrt_text(columns, notes, title, f"{name}.mrt")
            files[f"{name}.tex"] = latex_sample(list(columns.values()), notes, caption)
        for name, (numbers, draw) in self._figures().items():
            files[f"{name}.ecsv"], files[f"{name}.pdf"] = numbers, rendered("pdf", partial(draw, numbers))
        write_files(folder, "publish", files, [], overwrite)
