"""`gpusources completeness`: trials of injection, and the completeness and flux bias that they show."""

import math
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.stats import binom_conf_interval
from astropy.table import Table, vstack
from scipy.optimize import isotonic_regression

from gpusources.errors import InputError
from gpusources.inputs.field import Prepared
from gpusources.outputs.catalog import filled, write_table
from gpusources.run.config import read_config
from gpusources.run.cores import sources_key
from gpusources.run.monitor import Monitor
from gpusources.run.result import Result, load
from gpusources.run.settings import with_options
from gpusources.run.setup import Setup, band_key
from gpusources.run.storage import Folder, digest
from gpusources.simulation.injection import Request, make_plan
from gpusources.survey.cluster import Cluster
from gpusources.survey.completeness_plot import draw
from gpusources.survey.trials import run_trial

LEVELS = (0.5, 0.9)
GROUPS = 3  # of size and of background, for which the limits are given apart
UNITS = {"flux": "Jy", "fwhm": "arcsec", "observed_fwhm": "arcsec", "background": "MJy/sr", "temperature": "K"}
UNITS |= {"measured_flux": "Jy", "measured_err": "Jy", "ra": "deg", "dec": "deg", "x": "pix", "y": "pix"}
UNITS |= {"mass": "solMass", "measured_mass": "solMass"}
FILES = ["completeness.ecsv", "limits.ecsv", "injected.ecsv", "completeness.png"]


def measure_completeness(
    run: Path, path: Path, request: Request, cluster: Cluster, monitor: Monitor, overwrite: bool
) -> str:
    """Write the tables and the plot, and return the limits in words. Trials that are done are not repeated."""
    result = load(run)
    catalog, base = Table(result.catalog), read_config(run / "run.toml")
    if base.get("positions") or base.get("tile"):
        raise InputError(
            f"{run}: was made with --positions or --tile. Give a plain run, or one on a cut-out (--center, --size)."
        )
    setup = Setup.open(with_options(base | {"threads": None}, {"device": cluster.device}), Monitor())
    plan = make_plan(setup.frame, catalog, request)
    with monitor.stage("reading"):
        keys = [_unchanged(band, result, run) for band in setup.read(Monitor())]
    models = {key: value.tolist() for key, value in (plan.given or {}).items()}
    key = digest(setup.key(keys), asdict(plan) | {"given": models})
    existing = Table({name: filled(catalog, name) for name in ("ra", "dec")})
    with Folder(path, overwrite, "completeness") as folder:
        folder.begin(key, FILES, [*setup.files(), *filter(None, [request.table])])  # more trials add to the same run
        with cluster, monitor.stage("trials"):
            done = {
                trial: saved[0]
                for trial in range(request.trials)
                if (saved := folder.checkpoints.load(f"trial-{trial}", key))
            }
            if done:
                monitor.say(f"Resumed: {len(done)} trial(s) were already done.")
                monitor.advance(len(done) / request.trials)
            tasks = {t: partial(run_trial, setup, plan, existing, t) for t in range(request.trials) if t not in done}
            for trial, outcome in cluster.run(tasks):
                done[trial] = outcome
                folder.checkpoints.save(f"trial-{trial}", key, done[trial])
                monitor.advance(1 / request.trials)
        injected = vstack([Table(done[trial]) for trial in sorted(done)])
        band = setup.frame.bands[plan.band].name
        limits = limit_table(injected)
        against = [name for name in ("flux", "fwhm", "background", "mass") if name in injected.colnames]
        curves = vstack([binned(injected, name) for name in against])
        for name in UNITS.keys() & set(injected.colnames):
            injected[name].unit = UNITS[name]
        about = {name: float(limits[name][0]) for name in limits.colnames if name.endswith(("_50", "_90"))}
        if physics := setup.settings.physics:
            curves.meta["distance"] = limits.meta["distance"] = physics.distance
            wavelength = setup.frame.bands[plan.band].wavelength
            limits.meta.update(catalog=sources_key(catalog), dust=asdict(physics.dust), wavelength=wavelength)
        for name, table in zip(FILES, (curves, limits, injected), strict=False):
            table.meta.update(about, format=1, band=band, trials=request.trials, seed=request.seed)
            with folder.file(name) as file:
                write_table(table, file, "ecsv")
        with folder.file(FILES[-1]) as file:
            parts = subsets(injected)[1:]
            by_subset = [
                (label, vstack([binned(injected[rows], name) for name in against[::3]])) for label, rows in parts
            ]
            draw(curves, by_subset, file)
        folder.finish()
    words = (
        f"{level}% complete at {value:.3g} Jy"
        if math.isfinite(value := limits[f"limit_{level}"][0])
        else f"{level}% is not crossed within the injected fluxes"
        for level in (50, 90)
    )
    recovered = f"{injected['recovered'].sum()} of {len(injected)} injected sources were recovered"
    masses = ""
    if math.isfinite(about.get("mass_limit_90", math.nan)):
        masses = (
            f" Starless cores are 90% complete at {about['mass_limit_90']:.2g} Msun, which `gpusources cores` now uses."
        )
    return f"{recovered}. In band {band}: {'; '.join(words)}.{masses}"


def _unchanged(band: Prepared, result: Result, run: Path) -> str:
    """The band's key, if its map is still the one that the run saw."""
    names = [f"{kind}-{band.name}" for kind in ("background", "subtracted")]
    if all(name in result.images for name in names):
        then = result.images[names[0]].data + result.images[names[1]].data
        tolerance = 1e-5 * np.nanmax(abs(band.observed))
        if then.shape == band.observed.shape and np.allclose(then, band.observed, 0, tolerance, equal_nan=True):
            return band_key(band)
    raise InputError(f"{band.facts.label}: is not the map of the run in {run}. Extract again first.")


def binned(injected: Table, name: str) -> Table:
    """Completeness with its 68% binomial (Wilson) interval, and the flux bias, in bins of equal count."""
    injected = injected[np.isfinite(injected[name])]
    values = np.asarray(injected[name], float)
    edges = (
        np.unique(np.quantile(values, np.linspace(0, 1, min(max(len(values) // 20, 2), 14) + 1), method="nearest"))
        if len(values)
        else values
    )
    distinct = np.unique(values)
    slots = np.searchsorted(distinct, values) if len(distinct) <= 14 else np.digitize(values, edges[1:-1])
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
        rows=rows,
        names=[*names, "completeness_high", *(f"{key}_ratio{end}" for key in biased for end in ("", "_low", "_high"))],
    )


def _bias(part: Table, key: str) -> np.ndarray:
    ratio = np.asarray(part[f"measured_{key}"] / part[key])[part["recovered"] & np.isfinite(part[f"measured_{key}"])]
    return np.percentile(ratio, (50, 16, 84)) if len(ratio) else np.full(3, np.nan)


def limit(curve: Table, level: float, column: str = "completeness") -> float:
    """The flux at which the curve, made monotonic, crosses a level. NaN if it does not."""
    share = isotonic_regression(curve[column].data, weights=curve["injected"].data).x
    above = int(np.searchsorted(share, level))
    if not 0 < above < len(share):
        return math.nan
    return float(np.exp(np.interp(level, share[above - 1 : above + 1], np.log(curve["centre"][above - 1 : above + 1]))))


def subsets(injected: Table) -> list[tuple[str, Any]]:
    """All sources, then those of each kind, and each third by size and by background."""
    core = np.asarray(injected["kind"] == "core")
    chosen = [("all", np.ones(len(injected), bool)), ("protostars", ~core)]
    for name, among, title in (
        ("fwhm", core, "cores of"),
        ("background", np.isfinite(injected["background"].data), "background"),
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
    """The limits of each subset, with the range that the binomial intervals allow. Masses are of starless cores."""
    rows, columns = [], ("completeness", "completeness_high", "completeness_low")
    prefixes = {key: prefix for key, prefix in (("flux", ""), ("mass", "mass_")) if key in injected.colnames}
    for label, chosen in subsets(injected):
        starless = chosen & np.asarray(injected["kind"] == "core")
        curves = [binned(injected[starless if key == "mass" and starless.any() else chosen], key) for key in prefixes]
        limits = [limit(curve, level, column) for curve in curves for level in LEVELS for column in columns]
        rows.append((label, int(chosen.sum()), *limits))
    units = {
        f"{prefix}limit_{round(100 * level)}{end}": UNITS[key]
        for key, prefix in prefixes.items()
        for level in LEVELS
        for end in ("", "_low", "_high")
    }
    return Table(rows=rows, names=["sources", "injected", *units], units=units)
