"""All that a census paper takes from a run."""

import math
import os
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from gpusources.dust.census import column_scale, density_band
from gpusources.dust.cores import mean_density
from gpusources.dust.model import Dust
from gpusources.errors import InputError
from gpusources.outputs import core_plots
from gpusources.outputs.catalog import declared, filled
from gpusources.outputs.cores import BLIND
from gpusources.outputs.plotting import rendered
from gpusources.publishing import figures
from gpusources.publishing.cloud import census_table, cloud_of
from gpusources.publishing.files import Content, write_files
from gpusources.publishing.formats import latex_sample, mrt_text
from gpusources.publishing.names import checked_prefix, iau_names
from gpusources.publishing.paragraph import bibliography, method_text
from gpusources.publishing.tables import derived_table, observed_table
from gpusources.run.cores import surroundings
from gpusources.store.result import Result, load

MAP_SIDE = 1200  # pixels: 400 dots an inch


class Publication:
    """What `publish` returns. It has the run's reliable sources.

    Attributes:
        observed: IAU names, positions, and what was measured in each band.
        derived: Sizes, masses, temperatures, densities and kinds. None if the run has no distance.
        census: Counts, masses, shares and the fits of the mass function, one row a `quantity`.
        method: The paragraph on the method, in LaTeX.
        notes: What is left out, and why, and what a reader must be told.
    """

    def __init__(self, run: Result | str | os.PathLike[str], prefix: str) -> None:
        self._prefix = checked_prefix(prefix)
        self._result = result = run if isinstance(run, Result) else load(run)
        catalog, meta = Table(result.catalog), result.catalog.meta
        if not catalog["reliable"].any():
            raise InputError(
                f"{result._folder or 'The run'}: has no reliable source. `gpusources edit` can accept some."
            )
        self._dust = Dust(
            **{key: meta["settings"][key] for key in ("opacity", "beta", "mu") if key in meta["settings"]}
        )
        self._cloud = cloud_of(result, self._dust)
        if self._cloud:
            for name, values in surroundings(result, self._dust).items():
                catalog[name] = declared(name, values)
        if "cores" in meta and "mean_density" not in catalog.colnames:  # an earlier release made it
            density = mean_density(self._dust, filled(catalog, "mass"), filled(catalog, "radius"))
            catalog["mean_density"] = declared("mean_density", density)
        self._catalog = catalog = catalog[np.asarray(catalog["reliable"])]
        self._names = iau_names(prefix, filled(catalog, "ra"), filled(catalog, "dec"))
        self.observed = observed_table(catalog, self._names)
        self.derived = derived_table(catalog, self._names) if "cores" in meta else None
        self.census = census_table(catalog, self._cloud, result.tables.get("filaments"), self._dust)
        self.method = method_text(Table(result.catalog))
        self.notes = self._notes()

    def _notes(self) -> list[str]:
        meta = self._catalog.meta
        about, band = meta.get("cores", {}), density_band(meta["bands"])
        cases = {
            "The run has no distance, so the derived table, the masses and their figures are left out."
            " `gpusources cores --distance` adds one.": not about,
            "The run has no column density, so the cloud's mass, the cores' column densities and their figures are left"
            " out, and the map shows a band.": not band,
            "The column density rests on guessed zero levels, and so do the cloud's mass and the backgrounds."
            " Extract with --offset.": band and band["origins"].get("zero_levels") == "guessed",
            "The run has no filaments, so their share is left out. Extract with --filaments.": about
            and "filaments" not in self._result.tables,
            "The mass function is not corrected for completeness. Run `gpusources completeness`, and then"
            " `gpusources cores`.": about and not about.get("completeness"),
            "The masses are those of an earlier release. `gpusources cores` revises them.": about
            and "protostar_bands" not in about,
            f"{BLIND}.": about.get("protostar_bands") == [],
        }
        return [note for note, holds in cases.items() if holds]

    def _named(self, *names: str) -> Table:
        table = self._catalog[[name for name in ("id", *names) if name in self._catalog.colnames]]
        table.add_column(self._names, 0, "name")
        table.meta = {}
        return table

    def _map(self, sources: Table) -> Any:
        """Of the column density, or else of the middle band."""
        bands, grid = self._catalog.meta["bands"], self._result._grid
        band = density_band(bands) or bands[(len(bands) - 1) // 2]
        factor = math.ceil(max(grid.shape) / MAP_SIDE)
        parts = (self._result._pixels(f"{kind}-{band['name']}") for kind in ("background", "subtracted"))
        image = np.add(*(part[::factor, ::factor].astype(float) for part in parts))
        if self._cloud:
            image *= column_scale(band, self._dust) / 1e21
        label = "N(H₂) (10²¹ cm⁻²)" if self._cloud else f"{band['title']} ({band['unit']})"
        return figures.sky_map(sources, image, factor, grid.wcs, label)

    def _figures(self) -> dict[str, tuple[Table, Any]]:
        """By name: the numbers, and what draws them."""
        catalog, about = self._catalog, self._catalog.meta.get("cores")
        gaps = figures.separation_table(self._named("ra", "dec", "kind"), about and about["distance"])
        made = {
            "map": (self._named("ra", "dec", "x", "y", "kind"), self._map),
            "separations": (gaps, figures.separations),
        }
        if about:
            points = self._named("radius", "mass", "mass_err", "mass_from", "kind")
            made["mass-radius"] = points, lambda _: core_plots.mass_radius(catalog)
            made["mass-function"] = core_plots.mass_function_table(catalog), lambda _: core_plots.mass_function(catalog)
        if self._cloud:
            made["column-density"] = figures.distribution_table(self._cloud), figures.distribution
            made["background"] = figures.background_table(catalog, self._cloud, self._dust), figures.background
        return made

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write all that the command writes. Another publication in `folder` is an error unless `overwrite`."""
        files: dict[str, Content] = {"census.ecsv": self.census, "method.tex": self.method}
        files["references.bib"] = bibliography(self.method, self._catalog.meta["version"])
        files["notes.txt"] = "".join(f"{note}\n" for note in self.notes)
        for name, table in (("observed", self.observed), ("derived", self.derived)):
            if table is not None:
                title = f"{name.capitalize()} properties of the {len(table)} sources of {self._prefix}"
                files[f"{name}.mrt"] = mrt_text(table, title)
                files[f"{name}.tex"] = latex_sample(table, f"{title}: the first rows. The whole table is {name}.mrt.")
        for name, (numbers, draw) in self._figures().items():
            files[f"{name}.ecsv"], files[f"{name}.pdf"] = numbers, rendered("pdf", partial(draw, numbers))
        write_files(folder, "publish", files, [], overwrite)
