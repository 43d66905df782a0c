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

from gpusources.config.file import read_config
from gpusources.config.settings import with_options
from gpusources.errors import InputError
from gpusources.inputs.resample import resample_mask
from gpusources.method.tiles import lay_tiles
from gpusources.outputs.catalog import filled, words, write_table
from gpusources.run.cores import sources_key
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup, band_key
from gpusources.simulation.injection import Ground, Plan, Request, draw_models, make_plan
from gpusources.store.folder import Folder, digest
from gpusources.store.result import Result, load
from gpusources.survey.cluster import Cluster
from gpusources.survey.completeness_plot import draw
from gpusources.survey.trials import run_trial

MOST_PLACES = 700  # along a side, at which models may lie
LEVELS = (0.5, 0.9)
GROUPS = 3  # of size and of background, for which the limits are given apart
UNITS = {"flux": "Jy", "fwhm": "arcsec", "observed_fwhm": "arcsec", "background": "MJy/sr", "temperature": "K"}
UNITS |= {"measured_flux": "Jy", "measured_err": "Jy", "ra": "deg", "dec": "deg", "x": "pix", "y": "pix"}
UNITS |= {"mass": "solMass", "measured_mass": "solMass"}
FILES = ["completeness.ecsv", "limits.ecsv", "injected.ecsv", "completeness.png"]


def measure_completeness(
    run: Path, path: Path, request: Request, cluster: Cluster, monitor: Monitor, overwrite: bool, threads: object = None
) -> str:
    """Write the tables and the plot, and return the limits in words. Trials that are done are not repeated."""
    result = load(run)
    catalog, base = Table(result.catalog), read_config(run / "run.toml")
    if base.get("positions"):
        raise InputError(f"{run}: was made with --positions, so it detects nothing. Give a run that does.")
    base |= {"threads": None, "save": ()}
    setup = Setup.open(with_options(base, {"device": cluster.device, "threads": threads}), Monitor())
    plan = make_plan(setup.frame, catalog, request)
    with monitor.stage("reading"):
        keys = _unchanged(setup, result, run)
        ground = _ground(setup, result, plan.band)
    models = {key: value.tolist() for key, value in (plan.given or {}).items()}
    key = digest(setup.key(keys, only_results=True), asdict(plan) | {"given": models})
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
            todo = {t: _models(setup, result, plan, ground, t) for t in range(request.trials) if t not in done}
            tasks = {trial: partial(run_trial, setup, plan, existing, truth) for trial, truth in todo.items()}
            for trial, outcome in cluster.run(tasks):
                done[trial] = outcome
                folder.checkpoints.save(f"trial-{trial}", key, done[trial])
                monitor.advance(1 / request.trials)
        injected = vstack([Table(done[trial]) for trial in sorted(done)])
        band = setup.frame.bands[plan.band].name
        limits = limit_table(injected)
        against = [name for name in ("flux", "fwhm", "background", "mass") if name in injected.colnames]
        curves = vstack([binned(_counted(injected, name), name) for name in against])
        for name in UNITS.keys() & set(injected.colnames):
            injected[name].unit = UNITS[name]
        about = {name: float(limits[name][0]) for name in limits.colnames if name.endswith(("_50", "_90"))}
        if physics := setup.settings.physics:
            curves.meta["distance"] = limits.meta["distance"] = physics.distance
            wavelength = setup.frame.bands[plan.band].wavelength
            limits.meta.update(catalog=sources_key(catalog), dust=asdict(physics.dust), wavelength=wavelength)
        parts = [
            (label, vstack([binned(injected[rows], name) for name in against[::3]]))
            for label, rows in subsets(injected)[1:]
        ]
        with folder.update():
            for name, table in zip(FILES, (curves, limits, injected), strict=False):
                table.meta.update(about, format=1, band=band, trials=request.trials, seed=request.seed)
                with folder.file(name) as file:
                    write_table(table, file, "ecsv")
            with folder.file(FILES[-1]) as file:
                draw(curves, parts, file)
    limits_text = (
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
    return f"{recovered}. In band {band}: {'; '.join(limits_text)}.{masses}"


def _unchanged(setup: Setup, result: Result, run: Path) -> list[str]:
    """The keys of the bands, a tile at a time, if their maps are still those that the run saw."""
    keys, shape = [], setup.frame.grid.shape
    for tile in lay_tiles(shape, setup.settings.tile or max(shape), 0):
        for band in setup.read(Monitor(), tile.core if setup.settings.tile else None):
            names = [f"{kind}-{band.name}" for kind in ("background", "subtracted")]
            same = result._grid.shape == shape and all(name in result.images for name in names)
            if same:
                then = np.add(*(result._pixels(name)[tile.core] for name in names))
                same = np.allclose(then, band.observed, 0, 1e-5 * np.nan_to_num(abs(then)).max(), equal_nan=True)
            if not same:
                raise InputError(f"{band.facts.label}: is not the map of the run in {run}. Extract again first.")
            keys.append(band_key(band))
    return keys


def _ground(setup: Setup, result: Result, band: int) -> Ground:
    """Places where the band and some detection band have data. Levels are of the column density, if there is one."""
    frame, catalog = setup.frame, Table(result.catalog)
    step = max(frame.grid.shape) // MOST_PLACES + 1
    y, x = (axis.ravel() for axis in np.mgrid[: frame.grid.shape[0] : step, : frame.grid.shape[1] : step])
    traced = next((item.name for item in frame.bands if item.is_density), frame.bands[band].name)
    levels = {item.name: result._values(f"background-{item.name}", x, y) for item in frame.bands}
    searched = [
        np.isfinite(levels[item.name]) & _searched(setup, n, x, y) for n, item in enumerate(frame.bands) if item.detect
    ]
    usable = np.any(searched, axis=0) & np.isfinite(levels[frame.bands[band].name] + levels[traced])
    is_core = np.asarray(catalog["reliable"]) & (words(catalog, "kind") != "" if "kind" in catalog.colnames else True)
    of_cores = filled(result.tables["intensities"], f"background_{traced}")[is_core]
    return Ground(x[usable], y[usable], levels[traced][usable], of_cores[np.isfinite(of_cores)])


def _searched(setup: Setup, band: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether the user's detection masks leave these pixels to a band. The column density has those of all."""
    maps, allowed = setup.field.maps, np.ones(len(x), bool)
    for item in maps[band : band + 1] or maps:
        if "detection_mask" in item.layers:
            allowed &= resample_mask(item.layers["detection_mask"], setup.frame.grid)[y, x]
    return allowed


def _models(setup: Setup, result: Result, plan: Plan, ground: Ground, trial: int) -> Table:
    truth, name = draw_models(plan, setup.frame, ground, trial), setup.frame.bands[plan.band].name
    truth["trial"], truth["background"] = trial, result._values(f"background-{name}", truth["x"], truth["y"])
    return truth


def _counted(injected: Table, against: str) -> Table:
    """Protostars are found at any mass, so the curve against mass is that of starless cores."""
    starless = np.asarray(injected["kind"] == "core")
    return injected[starless] if against == "mass" and starless.any() else injected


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
