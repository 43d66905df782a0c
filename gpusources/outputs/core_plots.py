"""The mass-radius diagram, the mass function and the spectra, for the report and as PDF."""

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from gpusources.dust.cores import IONISED, KINDS, critical_mass
from gpusources.dust.mass_function import LEAST_COMPLETE
from gpusources.outputs.catalog import column, filled, words
from gpusources.outputs.charts import Chart, Series, figure_of
from gpusources.outputs.cores import (
    SAMPLE_TITLES,
    SAMPLES,
    completeness_of,
    distance_text,
    is_unresolved,
    kinds_of,
    main_samples,
    sample,
)
from gpusources.outputs.plotting import new_figure, rendered
from gpusources.outputs.spectra import Spectra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = dict(zip(KINDS, ("#d55e00", "#0072b2", "#56b4e9", "#009e73"), strict=True)) | {"starless": "#777777"}
COLOURS |= {"core": "#0072b2", "cores": "#0072b2", "ionised": "#e69f00", "clump": "#cc79a7", "clumps": "#cc79a7"}
MASS = "Mass (M☉)"
BIN = 0.25  # dex
SPECTRA = 4, 6  # rows and columns: the most massive cores


def mass_radius(catalog: Table) -> Chart:
    """Return the chart of the reliable cores' masses against their radii, with the critical mass."""
    about, mass, radius = catalog.meta["cores"], filled(catalog, "mass"), filled(catalog, "radius")
    kind = np.where(np.asarray(catalog["reliable"]) & (mass > 0) & (radius > 0), words(catalog, "kind"), "")
    assumed, unresolved, series = words(catalog, "mass_from") == "assumed", is_unresolved(catalog), []
    for name in (name for name in kinds_of(catalog)[::-1] if name != IONISED):
        series.append(Series([], [], "o", COLOURS[name], f"{name} ({(kind == name).sum()})"))
        for is_limit, hollow in product((False, True), repeat=2):
            rows = (kind == name) & (unresolved == is_limit) & (assumed == hollow)
            series.append(Series(radius[rows], mass[rows], "<" if is_limit else "o", COLOURS[name], hollow=hollow))
    if unresolved[kind != ""].any():
        series.append(Series([], [], "<", label="upper limit of radius"))
    shown = radius[kind != ""] if (kind != "").any() else np.array([0.01, 0.1])
    span = shown.min() / 1.3, shown.max() * 1.3
    critical = critical_mass(np.array(span), about["gas_temperature"])
    series.append(Series(span, critical, "-", label=f"critical at {about['gas_temperature']:g} K"))
    series.append(Series(span, critical / 2, ":", label="half of that"))
    masses, title = (
        np.r_[mass[kind != ""], critical, critical / 2],
        f"{distance_text(about)}. Open: at an assumed temperature",
    )
    return Chart(title, "Radius without the beam (pc)", MASS, span, (masses.min() / 1.4, masses.max() * 1.4), series)


def mass_function_table(catalog: Table) -> Table:
    """Return the counts of each of the SAMPLES in bins of mass, and the completeness there if it was measured."""
    every = np.log10(masses) if len(masses := sample(catalog, "cores")) else np.zeros(1)
    edges = 10 ** (BIN * np.arange(np.floor(every.min() / BIN), np.floor(every.max() / BIN) + 2))
    table = Table({"low": column(edges[:-1], "solMass", "Edge of the bin")})
    table["high"] = column(edges[1:], "solMass", "Its other edge")
    for name, kinds in SAMPLES.items():
        table[name] = column(np.histogram(sample(catalog, name), edges)[0], None, f"Cores: {', '.join(kinds)}")
    if found := completeness_of(catalog):
        shares = found.at(np.sqrt(edges[1:] * edges[:-1]))
        table["completeness"] = column(shares, None, "The share of injected starless cores that are found")
    return table


def mass_function(catalog: Table) -> Chart:
    """Return the chart of the cores' mass function, with its fits and the completeness."""
    about, table, found = catalog.meta["cores"], mass_function_table(catalog), completeness_of(catalog)
    edges, shown, series = np.r_[table["low"], table["high"][-1]], main_samples(catalog), []
    centres, along = np.sqrt(edges[1:] * edges[:-1]), np.geomspace(edges[0], edges[-1], 80)
    for name in reversed(shown):
        counts = filled(table, name)
        steps = np.maximum(np.r_[0, np.repeat(counts, 2), 0], 0.01) / BIN
        series.append(
            Series(np.repeat(edges, 2), steps, "-", COLOURS[name], f"{SAMPLE_TITLES[name]} ({counts.sum():.0f})")
        )
    bars = np.maximum(counts[:, None] + np.outer(counts**0.5, [-1, 1, np.nan]), 0.01) / BIN
    series.append(Series(np.repeat(centres, 3), bars.ravel(), "-", COLOURS[shown[0]]))
    if fit := about.get(shown[0]):
        span, masses = np.array([fit["limit"], edges[-1]]), sample(catalog, shown[0])
        masses = masses[masses >= fit["limit"]]
        cores = (1 / np.maximum(found.at(masses), LEAST_COMPLETE)).sum() if found else len(masses)
        label = f"slope {fit['slope']:.2f} ± {fit['error']:.2f} above {fit['limit']:.2g} M☉"
        series.append(
            Series(span, cores * fit["slope"] * np.log(10) * (span / fit["limit"]) ** -fit["slope"], "--", label=label)
        )
    if fit := about.get(f"{shown[0]}_lognormal"):
        curve = np.exp(-((np.log10(along / fit["peak"]) / fit["width"]) ** 2) / 2) / fit["width"] / np.sqrt(2 * np.pi)
        label = f"lognormal: {fit['peak']:.2g} M☉, {fit['width']:.2f} dex"
        series.append(Series(along, fit["total"] * curve, "-", COLOURS["protostellar"], label))
    if found:
        series.append(Series(along, found.at(along), ":", label="completeness", is_share=True))
    title = "The fits are corrected for completeness" if found else "Completeness is not measured"
    spans = (edges[0] / 1.3, edges[-1] * 1.3), (0.5 / BIN, 3 * max(table[shown[-1]].max(), 1) / BIN)
    return Chart(title, MASS, "dN / dlog M", *spans, series, share_label="Completeness" * bool(found))


def spectra(catalog: Table) -> "Figure":
    """Return the figure of the spectra of the most massive cores."""
    figure, mass = new_figure((10, 6.4), None), filled(catalog, "mass")
    figure.subplots_adjust(0.05, 0.08, 0.99, 0.95, 0.05, 0.05)
    rows = np.flatnonzero(np.isin(words(catalog, "mass_from"), ("sed", "assumed")) & np.asarray(catalog["reliable"]))
    cores = catalog[rows[np.argsort(-mass[rows])][: np.prod(SPECTRA)]]
    fitted = Spectra(cores)
    top = np.log10(8 * np.nanmax(fitted.curves, initial=1e-3))
    for row, axes in enumerate(figure.subplots(*SPECTRA).flat):
        axes.set(xlim=np.log10(fitted.along[[0, -1]]), ylim=(top - 4.5, top), xticks=[], yticks=[])
        if row < len(cores):
            fitted.draw(axes, row, COLOURS.get(words(cores, "kind")[row], "black"))
            kelvins = filled(cores, "temperature")[row]
            verdict = f"{kelvins:.1f} K" + ": poor fit" * bool(fitted.misses[row]) if kelvins > 0 else "no fit"
            label = f"{cores['id'][row]}: {filled(cores, 'mass')[row]:.3g} M☉, {verdict}"
            axes.text(0.04, 0.9, label, transform=axes.transAxes)
        if row % SPECTRA[1] == 0:
            powers = np.arange(np.ceil(top - 4.3), top - 0.2)
            axes.set_yticks(powers, [f"{10**power:g}" for power in powers])
        if row >= np.prod(SPECTRA) - SPECTRA[1]:
            axes.set_xticks(np.log10(fitted.wavelengths), [f"{value:.0f}" for value in fitted.wavelengths], rotation=90)
    figure.suptitle(
        "The most massive cores. Open points are left out. A dashed curve is at an assumed temperature, or misses"
    )
    figure.supxlabel("Wavelength (µm)")
    figure.supylabel("Flux (Jy)", x=0.005)
    return figure


CHARTS = {"mass-radius": mass_radius, "mass-function": mass_function}


def figure_files(catalog: Table, with_spectra: bool = True) -> dict[str, bytes]:
    """Return the PDF files of a catalog's figures by name. One without masses has none."""
    if "cores" not in catalog.meta:
        return {}
    files = {f"{name}.pdf": rendered("pdf", figure_of, chart(catalog)) for name, chart in CHARTS.items()}
    return files | ({"seds.pdf": rendered("pdf", spectra, catalog)} if with_spectra else {})
