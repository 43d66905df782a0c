"""The mass-radius diagram, the mass function and the spectra, for the report and as PDF."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from gpusources.dust.cores import KINDS, critical_mass
from gpusources.outputs.catalog import filled, words
from gpusources.outputs.cores import SAMPLES, fitted_spectra, sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = dict(zip(KINDS, ("#d55e00", "#0072b2", "#56b4e9", "#999999"), strict=True)) | {"starless": "#777777"}
MASS = "Mass (M$_\\odot$)"
SPECTRA = 4, 6  # rows and columns: the most massive cores


def _figure(size: tuple[float, float] = (6.4, 4.6), layout: Any = "constrained") -> "Figure":
    from matplotlib.figure import Figure  # slow to import

    return Figure(figsize=size, layout=layout)


def mass_radius(catalog: Table) -> "Figure":
    figure, about = _figure(), catalog.meta["cores"]
    axes, mass, radius = figure.subplots(), filled(catalog, "mass"), filled(catalog, "radius")
    kind = np.where(catalog["reliable"], words(catalog, "kind"), "")
    assumed = words(catalog, "mass_from") == "assumed"
    for name in KINDS[::-1]:
        rows, colour = kind == name, COLOURS[name]
        axes.scatter(radius[rows & ~assumed], mass[rows & ~assumed], 16, colour, label=f"{name} ({rows.sum()})")
        axes.scatter(radius[rows & assumed], mass[rows & assumed], 16, "none", edgecolors=colour, linewidths=0.8)
    shown = radius[kind != ""] if (kind != "").any() else np.array([0.01, 0.1])
    span = np.array([shown.min() / 1.3, shown.max() * 1.3])
    critical = critical_mass(span, about["gas_temperature"])
    axes.plot(span, critical, "k-", linewidth=1, label=f"critical at {about['gas_temperature']:g} K")
    axes.plot(span, critical / 2, "k:", linewidth=1, label=r"$\alpha_\mathrm{BE} = 2$")
    axes.set(xscale="log", yscale="log", xlabel="Radius without the beam (pc)", ylabel=MASS, xlim=span)
    axes.set_title(f"At {about['distance']:g} pc. Open: at an assumed temperature", fontsize=10)
    axes.legend(fontsize=8)
    return figure


def mass_function(catalog: Table) -> "Figure":
    figure, about = _figure(), catalog.meta["cores"]
    axes, width = figure.subplots(), 0.25
    every = np.log10(masses) if len(masses := sample(catalog, "starless")) else np.zeros(1)
    edges = 10 ** (width * np.arange(np.floor(every.min() / width), np.floor(every.max() / width) + 2))
    for name in reversed(SAMPLES):
        counts, colour = np.histogram(sample(catalog, name), edges)[0], COLOURS[name]
        label = f"{name} ({counts.sum()})"
        axes.stairs(counts / width, edges, color=colour, linewidth=1.5)
        axes.errorbar(np.sqrt(edges[1:] * edges[:-1]), counts / width, counts**0.5 / width, fmt="none", ecolor=colour)
        if fit := about[name]:
            span = np.array([fit["limit"], edges[-1]])
            line = fit["cores"] * fit["slope"] * np.log(10) * (span / fit["limit"]) ** -fit["slope"]
            axes.plot(span, line, "--", color=colour)
            axes.axvline(fit["limit"], color=colour, linestyle=":")
            label += rf": slope {fit['slope']:.2f} $\pm$ {fit['error']:.2f} above {fit['limit']:.2g} M$_\odot$"
        axes.plot([], [], color=colour, label=label)
    top = 4 * max(np.histogram(masses, edges)[0].max(), 1) / width
    axes.set(xscale="log", ylim=(0.5 / width, top), yscale="log", xlabel=MASS, ylabel="dN / dlog M")
    injected = about["limit_from"] == "injection"
    axes.set_title(
        "Dotted: 90% complete, by injection"
        if injected
        else "Dotted: where a power law fits best. Completeness is not measured",
        fontsize=10,
    )
    axes.legend(fontsize=8, loc="upper right")
    return figure


def spectra(catalog: Table) -> "Figure":
    figure, mass = _figure((13, 8), None), filled(catalog, "mass")
    figure.subplots_adjust(0.05, 0.07, 0.99, 0.99, 0.05, 0.05)
    bands = [band for band in catalog.meta["bands"] if band["is_flux"] and band["wavelength"]]
    known = np.array([band["wavelength"] for band in bands])
    along = np.geomspace(0.8 * known.min(initial=70), 1.2 * known.max(initial=500), 60)
    curves = fitted_spectra(catalog, along)
    rows = np.flatnonzero(np.isfinite(curves[:, 0]) & np.asarray(catalog["reliable"]))
    rows = rows[np.argsort(-mass[rows])]
    flux, error = ([filled(catalog, f"{key}_{band['name']}") for band in bands] for key in ("flux", "flux_err"))
    top = 5 * curves[rows].max(initial=1e-3)
    for axes, row in zip(figure.subplots(*SPECTRA, sharex=True, sharey=True).flat, rows, strict=False):
        axes.plot(along, curves[row], color=COLOURS.get(words(catalog[[row]], "kind")[0], "black"))
        axes.errorbar(known, np.array(flux)[:, row], np.array(error)[:, row], fmt="k.")
        kelvin = f"{t:.1f} K" if (t := filled(catalog, "temperature")[row]) > 0 else "T assumed"
        label = rf"{catalog['id'][row]}: {mass[row]:.2g} M$_\odot$, {kelvin}"
        axes.text(0.04, 0.9, label, transform=axes.transAxes, fontsize=9)
    figure.axes[0].set(xscale="log", ylim=(top / 1e4, top), yscale="log")
    figure.axes[0].minorticks_off()
    figure.axes[0].set_xticks(known, [f"{wavelength:.0f}" for wavelength in known], fontsize=8)
    figure.supxlabel("Wavelength (µm)")
    figure.supylabel("Flux (Jy)", x=0.002)
    return figure


PLOTS = {"mass-radius.pdf": mass_radius, "mass-function.pdf": mass_function, "seds.pdf": spectra}


def rendered(figure: "Figure", kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=130, metadata={"CreationDate": None} if kind == "pdf" else None)
    return buffer.getvalue()
