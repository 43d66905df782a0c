"""What a run's trials show: completeness and bias, their limits, and the curve for its mass function."""

import io
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from gpusources.dust.census import Physics
from gpusources.dust.limits import Limits, Places, fit_limits
from gpusources.dust.mass_function import Completeness
from gpusources.dust.passbands import quoted_over_true
from gpusources.errors import FewTrials
from gpusources.outputs.catalog import filled
from gpusources.results.trials import RECOVERED, Trials

LEVELS = (0.5, 0.9)
GROUPS = 3  # of size and of background, for which the limits are given apart
UNITS = {"flux": "Jy", "fwhm": "arcsec", "observed_fwhm": "arcsec", "background": "MJy/sr", "temperature": "K"}
UNITS |= {"measured_flux": "Jy", "measured_err": "Jy", "ra": "deg", "dec": "deg", "x": "pix", "y": "pix"}
UNITS |= {"mass": "solMass", "measured_mass": "solMass"}
MODELS_PER_BIN, MOST_BINS = 20, 14
MOST_ERROR = 0.2  # of ln of a limit that can be quoted


def _model_masses(injected: Table, physics: Physics) -> np.ndarray:
    """Return the masses of thin dust that give the models' fluxes, through the passband if the run allows for that."""
    wavelength, flux, kelvins = injected.meta["wavelength"], filled(injected, "flux"), filled(injected, "temperature")
    masses = flux / physics.dust.flux(wavelength, kelvins, physics.distance)
    if physics.colour_correction and (passband := injected.meta.get("passband")):
        masses /= quoted_over_true(physics.dust, passband, kelvins)
    return masses


def with_masses(trials: Trials, physics: Physics, measured: np.ndarray | None, is_assumed: bool) -> Trials:
    """Return the trials with the models' masses for this distance and dust, and those `measured` for the recovered.

    With no rows to measure again, the masses keep their ratios, as long as the dust's index stays.
    If the run's temperature `is_assumed`, a flux means the mass that it has at that temperature.
    """
    injected, then = Table(trials.injected), trials.injected.meta.get("dust", {})
    if is_assumed:
        injected["temperature"] = physics.temperature
    masses, measured_masses = _model_masses(injected, physics), np.full(len(injected), np.nan)
    if measured is not None:
        measured_masses[np.asarray(injected["recovered"], bool)] = measured
    elif then.get("beta") == physics.dust.beta and "mass" in injected.colnames:
        measured_masses = masses * filled(injected, "measured_mass") / filled(injected, "mass")
    injected["mass"], injected["measured_mass"] = masses, measured_masses
    injected.meta |= {"distance": physics.distance, "dust": asdict(physics.dust)}
    return replace(trials, injected=injected)


def mass_completeness(trials: Trials) -> Completeness | None:
    """Return the share of starless cores that are found, by mass. None if too few were injected."""
    cores = trials.injected[np.asarray(trials.injected["kind"] == "core")]
    if len(cores) < MODELS_PER_BIN:
        return None
    curve = binned(cores, "mass")
    return Completeness(np.array(curve["centre"]), _rising(curve, "completeness"))


def mass_limits(trials: Trials) -> Limits | None:
    """Return the mass at which each place is complete for starless cores, if the trials show that."""
    cores = trials.injected[np.asarray(trials.injected["kind"] == "core")]
    noise = filled(cores, "noise") if "noise" in cores.colnames else np.ones(len(cores))
    places = Places(noise, background=filled(cores, "background"))
    return fit_limits(filled(cores, "mass"), np.asarray(cores["recovered"], bool), places)


def too_few(trials: Trials) -> list[str]:
    """Return a warning, if the trials leave the completeness limit uncertain."""
    count, injected = trials.count, Table(trials.injected)
    if "mass" not in injected.colnames:  # with no distance, fluxes serve as well
        injected["mass"] = injected["flux"]
    if not (limits := mass_limits(replace(trials, injected=injected))):
        remedy = "Run `gpusources completeness` with more trials, or with fluxes from well below the limit to above it."
        return [
            FewTrials(
                f"The trials are too few ({count}), or their fluxes too narrow, to give each place a limit. {remedy}"
            )
        ]
    if limits.error <= MOST_ERROR:
        return []
    enough = math.ceil(1.1 * count * (limits.error / MOST_ERROR) ** 2)
    remedy = f"`gpusources completeness --trials {enough}` would be enough."
    return [FewTrials(f"The trials are too few ({count}): the limit is uncertain by {limits.error:.0%}. {remedy}")]


def false_text(trials: Trials) -> str:
    """Return what the negated maps gave, in words. Trials in a cloud have none."""
    if (count := trials.injected.meta.get("false_sources")) is None:
        return ""
    return (
        f"The source-free maps, with their sign turned, give {count} reliable source(s): about so many of the run's are"
        " noise or artefacts. This does not count knots of cirrus."
    )


def trial_tables(trials: Trials | None) -> dict[str, Table]:
    """Return, by file, the curves, their limits, and the models."""
    if trials is None:
        return {}
    injected = Table(trials.injected)
    against = [name for name in ("flux", "fwhm", "background", "mass") if name in injected.colnames]
    curves, limits = _curves(injected, against), limit_table(injected)
    for name in UNITS.keys() & set(injected.colnames):
        injected[name].unit = UNITS[name]
    about = injected.meta | {name: float(limits[name][0]) for name in limits.colnames if name.endswith(("_50", "_90"))}
    tables = {"completeness.ecsv": curves, "limits.ecsv": limits, "injected.ecsv": injected}
    for table in tables.values():
        table.meta = dict(about)
    return tables | ({} if trials.recovered is None else {RECOVERED: trials.recovered})


def trial_picture(trials: Trials) -> dict[str, bytes]:
    """Return the picture of the curves, by its file."""
    from gpusources.outputs.completeness_plot import draw  # slow to import

    tables, picture = trial_tables(trials), io.BytesIO()
    injected = tables["injected.ecsv"]
    against = [name for name in ("flux", "mass") if name in injected.colnames]
    draw(
        tables["completeness.ecsv"],
        [(label, _curves(injected[rows], against)) for label, rows in subsets(injected)[1:]],
        picture,
    )
    return {"completeness.png": picture.getvalue()}


def summary(trials: Trials) -> str:
    """Return the limits in words."""
    injected, limits = trials.injected, limit_table(trials.injected)[0]
    by_level = [
        f"{level}% complete at {limits[f'limit_{level}']:.3g} Jy"
        if math.isfinite(limits[f"limit_{level}"])
        else f"{level}% is not crossed within the injected fluxes"
        for level in (50, 90)
    ]
    text = f"{injected['recovered'].sum()} of {len(injected)} injected sources were recovered."
    text += f" In band {injected.meta['band']}: {'; '.join(by_level)}."
    found = mass_completeness(trials) if "mass" in injected.colnames else None
    if found and (mass := found.limit(LEVELS[-1])):
        text += f" Over the whole field, starless cores are 90% complete at {mass:.2g} Msun."
    return "\n".join(filter(None, [text, false_text(trials)]))


def _curves(injected: Table, against: list[str]) -> Table:
    """Return the curves against some columns, one below the other."""
    curves = [binned(_counted(injected, name), name) for name in against]
    return vstack([curve for curve in curves if len(curve)], metadata_conflicts="silent")


def _counted(injected: Table, against: str) -> Table:
    """Return the models that count in a curve.

    Protostars are found at any mass, so that against mass leaves them out.
    """
    starless = np.asarray(injected["kind"] == "core")
    return injected[starless] if against == "mass" else injected


def binned(injected: Table, name: str) -> Table:
    """Return the completeness with its 68% binomial (Wilson) interval, and the flux bias, in bins of equal count."""
    from astropy.stats import binom_conf_interval  # slow to import

    injected = injected[np.isfinite(injected[name])]
    values = np.asarray(injected[name], float)
    edges = (
        np.unique(
            np.quantile(
                values, np.linspace(0, 1, min(max(len(values) // MODELS_PER_BIN, 2), MOST_BINS) + 1), method="nearest"
            )
        )
        if len(values)
        else values
    )
    distinct = np.unique(values)
    slots = np.searchsorted(distinct, values) if len(distinct) <= MOST_BINS else np.digitize(values, edges[1:-1])
    rows, biased = [], [key for key in ("flux", "mass") if key in injected.colnames]
    for slot in np.unique(slots):
        part = injected[slots == slot]
        ratio = [value for key in biased for value in _bias(part, key)]
        count, recovered = len(part), int(part["recovered"].sum())
        span = part[name].min(), part[name].max(), np.median(part[name].data)
        rows.append(
            (
                name,
                UNITS[name],
                *span,
                count,
                recovered,
                recovered / count,
                *binom_conf_interval(recovered, count),
                *ratio,
            )
        )
    names = ["against", "unit", "low", "high", "centre", "injected", "recovered", "completeness", "completeness_low"]
    return Table(
        rows=rows or None,
        names=[*names, "completeness_high", *(f"{key}_ratio{end}" for key in biased for end in ("", "_low", "_high"))],
    )


def _bias(part: Table, key: str) -> np.ndarray:
    ratio = np.asarray(part[f"measured_{key}"] / part[key])[part["recovered"] & np.isfinite(part[f"measured_{key}"])]
    return np.percentile(ratio, (50, 16, 84)) if len(ratio) else np.full(3, np.nan)


def _rising(curve: Table, column: str) -> np.ndarray:
    """Return the nearest curve to a column of shares that never falls."""
    from scipy.optimize import isotonic_regression  # slow to import

    return isotonic_regression(curve[column].data, weights=curve["injected"].data).x


def limit(curve: Table, level: float, column: str = "completeness") -> float:
    """Return the flux at which the curve, made monotonic, crosses a level. NaN if it does not."""
    share = _rising(curve, column) if len(curve) else np.empty(0)
    above = int(np.searchsorted(share, level))
    if not 0 < above < len(share):
        return math.nan
    return float(np.exp(np.interp(level, share[above - 1 : above + 1], np.log(curve["centre"][above - 1 : above + 1]))))


def subsets(injected: Table) -> list[tuple[str, Any]]:
    """Return the named subsets of the models: all, each kind, and each third of the starless cores by size and
    background.
    """
    core = np.asarray(injected["kind"] == "core")
    chosen = [("all", np.ones(len(injected), bool)), ("protostars", ~core)]
    for name, among, title in (
        ("fwhm", core, "cores of"),
        ("background", np.isfinite(injected["background"].data) & (core | ~core.any()), "background"),
    ):
        values = injected[name].data
        edges = np.unique(np.quantile(values[among], np.linspace(0, 1, GROUPS + 1)) if among.any() else np.empty(0))
        slots = np.digitize(values, edges[1:-1])
        chosen += [
            (f"{title} {edges[k]:.3g} to {edges[k + 1]:.3g} {UNITS[name]}", among & (slots == k))
            for k in range(len(edges) - 1)
        ]
    return [(label, rows) for label, rows in chosen if rows.any()]


def limit_table(injected: Table) -> Table:
    """Return the limits of each subset, with the range that the binomial intervals allow.

    Masses are of starless cores.
    """
    rows, columns = [], ("completeness", "completeness_high", "completeness_low")
    prefixes = {key: prefix for key, prefix in (("flux", ""), ("mass", "mass_")) if key in injected.colnames}
    for label, chosen in subsets(injected):
        curves = [binned(_counted(injected[chosen], key), key) for key in prefixes]
        limits = [limit(curve, level, column) for curve in curves for level in LEVELS for column in columns]
        rows.append((label, int(chosen.sum()), *limits))
    units = {
        f"{prefix}limit_{round(100 * level)}{end}": UNITS[key]
        for key, prefix in prefixes.items()
        for level in LEVELS
        for end in ("", "_low", "_high")
    }
    return Table(rows=rows, names=["sources", "injected", *units], units=units)
