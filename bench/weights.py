"""Fits the weights of the default's score to all the scoreboard's fields, and to all but each in turn.

Simulated fields get other seeds than the board's. The cost is each figure's smoothed shortfall from its target,
and more steeply from its floor.
"""

import argparse
import sys
import tomllib
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack
from scipy.optimize import minimize
from scipy.special import expit, logit

from bench.common import DATA, SCRATCH, print_table
from gpusources import Band, backends
from gpusources.config.settings import with_options
from gpusources.inputs.positions import pixel_positions
from gpusources.inputs.tables import read_table
from gpusources.method.data import Observer
from gpusources.method.default import extraction, score
from gpusources.method.default.images import Images
from gpusources.method.default.judging import Judged
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.search import search
from gpusources.method.neighbours import pairs_within
from gpusources.method.tiles import whole_field
from gpusources.planning.monitor import Monitor
from gpusources.planning.setup import Setup
from gpusources.run.windows import Window
from gpusources.simulation.skies import simulate

sys.path.append(str(DATA.parent / "tools"))
FITTED = (
    *score.WEIGHTS,
    "zero_point",
    "averaging",
    "independence",
    "warm_cost",
    "colour_weight",
    "unclear",
    "clear_weight",
    "point_weight",
    "compact_weight",
    "emission_weight",
    "deep_weight",
    "highest_noise",
    "usual_drop",
)
#: The fit starts from round numbers, and a weight pays 1 for moving by its `SCATTER`.
#: `map_drop_weight` is not fitted: the board hardly shows what it gains on model cores of other authors.
START = np.array([0.8, 0.4, -1.0, -2.5, -2.55, 1.0, 0.5, 0.4, 1.2, 2.0, 1.0, 0.4, 0.4, 0.2, 1.0, 8.0, 0.25])
SCATTER = np.array([0.05, 0.05, 0.2, 1.0, 2.0, 0.1, 0.1, 0.2, 0.3, 0.3, 0.3, 0.3, 0.2, 0.3, 0.5, 1.0, 0.1])
TYPICAL = np.array([1.8, 2.7, 0.1, 0.0])  # terms
COUNTS = ("rows", "others", "false", "negated")
#: The plain words for the board's figures.
TITLES = {
    "recall_850": "recall of the 850 micron peaks",
    "recall_small": "recall of small cores",
    "recall_large": "of large ones",
    "recovered": "recall",
    "others": "other rows",
    "false": "false rows",
    "negated": "rows with the sign turned",
    "f1": "F1",
}
SEEDS = (11, 12, 13)
#: What a figure may be short by for a cost of about 1: a share of the reference, and ln of a count of rows.
RECALL_UNIT, ROWS_UNIT = 0.03, 0.08
SHARPNESS = 5.0  # rows under their bound cost little, while more recall is always worth having
#: Where targets conflict, the real clouds come first, and a sky with nothing in it.
IMPORTANCE = dict.fromkeys(("aquila-density", "taurus", "l332", "bolocam", "empty"), 2.0) | {
    "aquila": 4.0,
    "beads": 0.3,
    "almagal": 3.0,
    "pointings": 3.0,
    "pointings-alone": 3.0,
}
BOARD = tomllib.loads((DATA.parent / "board.toml").read_text())


@dataclass(frozen=True)
class Trial:
    """The candidates of one field or of a survey, and which of them lie at which sources of its reference."""

    field: str
    found: list[Judged]
    reference: Table
    pairs: np.ndarray


def maps() -> Iterator[tuple[str, list[Any], dict[str, Any], Table, Any]]:
    """The field, its maps and options, its reference, and the radius of a match in arcsec."""
    import inject
    import models

    def column(beam: float) -> dict[str, Any]:
        return {"unit": "H2/cm^2", "name": "density", "beam": beam}

    published, aquila = Table.read(DATA / "aquila/published.ecsv"), DATA / "aquila/surface-density.fits"
    yield "aquila", sorted(DATA.glob("aquila/aquila-*.fits")), {}, published, 9.1
    peaks = Table(Table.read(DATA / "clouds/serpens-850.ecsv"), meta={"figure": "recall_850"})
    yield "aquila", sorted(DATA.glob("aquila/aquila-*.fits")), {}, peaks, 12
    yield "aquila-density", [aquila], column(13.5), published, 9.1
    for name, beam, radius in (("taurus", 18.2, 18), ("l332", 43.8, 30)):
        yield (
            name,
            [DATA / f"clouds/{name}-density.fits"],
            column(beam),
            Table.read(DATA / f"clouds/{name}.ecsv"),
            radius,
        )
    yield "bolocam", [DATA / "other/gc_bolocam_gps.fits"], {}, Table.read(DATA / "clouds/bolocam.ecsv"), 33
    makers = {
        "cores-in-aquila": partial(models.sized, background=aquila, beam=13.5),
        "cores-in-taurus": partial(models.sized, background=DATA / "clouds/taurus-density.fits", beam=18.2),
        "cores-in-l1642": partial(models.sized, background=DATA / "clouds/l1642-250.fits", beam=18.2),
    } | {name: getattr(models, name) for name in ("ladder", "cluster", "beads")}
    SCRATCH.mkdir(exist_ok=True)
    for seed in SEEDS:
        for name, make in makers.items():
            path, truth = make(seed, SCRATCH / "model.fits")
            yield name, [path], {"name": "density"}, truth, truth["fwhm"] / 3
        paths, truth = inject.make(seed, SCRATCH / "five-maps")
        yield "five-maps", paths, {}, truth, truth["fwhm_250"] / 3
    for name in ("cirrus", "filaments", "empty"):
        truth = Table.read(DATA / f"sky/{name}/truth.ecsv")
        yield name, sorted(DATA.glob(f"sky/{name}/band*.fits")), {}, truth, truth["fwhm_250"] / 3 if len(truth) else 0
    for seed in SEEDS[:2]:
        yield "empty", list(simulate(seed=seed, sources=0).maps.values()), {}, Table(), 0


def surveys() -> Iterator[tuple[str, list[tuple[Band, Table, Any]], str]]:
    """Yield each survey's name, its maps with their references and radii, and what its rows count as."""
    import pointings

    listed = Table.read(DATA / "alma/almagal.ecsv")
    real = [fits.getdata(path, header=True) for path in sorted(DATA.glob("alma/744*.fits"))]
    for sign, rows in ((1, "rows"), (-1, "negated")):
        bands = [Band(fits.PrimaryHDU(sign * data, header), wavelength=1380) for data, header in real]
        yield "almagal", [(band, listed if sign > 0 else Table(), 0.25) for band in bands], rows
    for seed in SEEDS[:2]:
        table, truth = pointings.survey(seed, SCRATCH / "pointings", 20)
        for name, primary_beam in (("pointings", None), ("pointings-alone", "none")):
            bands = [Band(SCRATCH / "pointings" / image, primary_beam=primary_beam) for image in table["image"]]
            truths = [truth[truth["field"] == field] for field in table["field"]]
            yield name, [(band, true, true["fwhm"] / 2) for band, true in zip(bands, truths, strict=True)], "rows"


def _candidates(
    bands: tuple[Band, ...], options: dict[str, Any], reference: Table, radius: Any
) -> tuple[Judged, np.ndarray]:
    """Return those at the START, with more tentative ones than usual, and their pairs with the reference."""
    backend = backends.select("cpu")
    parameters = replace(DefaultParameters(), tentative=0.12, **dict(zip(FITTED, START.tolist(), strict=True)))
    setup = Setup.open(with_options({}, options | {"bands": bands}), Monitor())
    whole = whole_field(setup.frame.grid.shape)
    images = Images.of(backend, Window(setup, whole, backend, Monitor()).open().bands.channels(), parameters)
    searched = [search(backend, plane, parameters, Observer()) for plane in images.decomposed]
    found, grid = extraction.detect(backend, images, searched, parameters, Observer()), setup.frame.grid
    x, y = pixel_positions(*read_table(reference), grid) if len(reference) else np.empty((2, 0))
    return found, np.array(pairs_within(x, y, np.zeros(len(x)) + radius / grid.pixel, found.fits.x, found.fits.y))


@cache
def trials() -> list[Trial]:
    """Return the candidates of all fields."""
    made = []
    for field, images, options, reference, radius in maps():
        found, pairs = _candidates(tuple(map(Band, images)), options, reference, radius)
        made.append(Trial(field, [found], reference, pairs))
    for field, parts, rows in surveys():
        trial = Trial(field, [], Table(meta={"rows": rows}), np.empty((2, 0), int))
        for band, reference, radius in parts:
            found, pairs = _candidates((band,), {}, reference, radius)
            is_shared = reference is parts[0][1] and trial.found  # one list for all the fields
            pairs += [[0 if is_shared else len(trial.reference)], [sum(len(part.fits) for part in trial.found)]]
            joined = trial.reference if is_shared else vstack([trial.reference, reference], metadata_conflicts="silent")
            trial = Trial(field, [*trial.found, found], joined, np.c_[trial.pairs, pairs])
        made.append(trial)
    return made


def figures(trial: Trial, counted: np.ndarray) -> dict[str, float]:
    """Return the board's figures, where each candidate is `counted` by some share.

    Unlike the board, this lets one candidate stand for two true sources, so an F1 can be just above 1.
    """
    reference, hit = trial.reference, np.zeros(len(trial.reference))
    np.maximum.at(hit, trial.pairs[0], counted[trial.pairs[1]])
    others = counted.sum() - hit.sum()
    made = {reference.meta.get("rows", "rows"): counted.sum(), "others": others, "false": others}
    if len(hit):
        made |= {reference.meta.get("figure", "recall"): hit.mean(), "recovered": hit.mean()}
    if "sigmas" in reference.colnames:
        made["recall"] = hit[reference["sigmas"] > 6].mean()
    if "beams" in reference.colnames:
        large = np.array(reference["beams"]) >= 3
        made |= {
            name: hit[rows].mean() for name, rows in (("recall_small", ~large), ("recall_large", large)) if rows.any()
        }
    if "f1" in BOARD[trial.field]:
        detectable = np.max([reference[name] for name in reference.colnames if name.startswith("snr_")], axis=0) >= 7
        made["f1"] = 2 / (1 / hit[detectable].mean() + counted.sum() / hit.sum())
    return {name: float(made[name]) for name in BOARD[trial.field] if name in made}


def board(weights: np.ndarray, softness: float = 1e-9) -> dict[str, dict[str, float]]:
    parameters, each = replace(DefaultParameters(), **dict(zip(FITTED, weights.tolist(), strict=True))), {}
    for trial in trials():
        goodness = np.concatenate([found.goodness(parameters) for found in trial.found])
        counted = expit(logit(goodness.clip(1e-9, 1 - 1e-9)) / softness)
        each.setdefault(trial.field, []).append(figures(trial, counted))
    return {field: _means(rows) for field, rows in each.items()}


def _means(rows: list[dict[str, float]]) -> dict[str, float]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: float(np.mean([row[name] for row in rows if name in row])) for name in names}


def moved(moves: np.ndarray) -> np.ndarray:
    """The weights. The zero point follows the others, so that a typical faint peak keeps its score."""
    weights = START + moves * SCATTER
    weights[FITTED.index("zero_point")] -= (moves * SCATTER)[: len(TYPICAL)] @ TYPICAL
    return weights


def _short(name: str, value: float, bound: float) -> float:
    """Return how far a figure is on the wrong side of a bound."""
    return np.log((value + 3) / (bound + 3)) / ROWS_UNIT if name in COUNTS else (bound - value) / RECALL_UNIT


def cost(moves: np.ndarray, left_out: str | None) -> float:
    total = float((moves**2).sum())
    for field, values in board(moved(moves), softness=0.05).items():
        for name, value in values.items() if field != left_out else ():
            floor, target = (float(bound[2:]) for bound in BOARD[field][name])
            sharpness = SHARPNESS if name in COUNTS else 1.0
            total += IMPORTANCE.get(field, 1.0) * np.logaddexp(0, sharpness * _short(name, value, target)) / sharpness
            total += np.logaddexp(0, SHARPNESS * _short(name, value, floor))
    return total


def fit(left_out: str | None) -> np.ndarray:
    found = minimize(cost, np.zeros(len(START)), (left_out,), method="L-BFGS-B", options={"eps": 1e-3, "maxiter": 100})
    return moved(found.x).round(2)


def _cell(values: dict[str, float]) -> str:
    return ", ".join(f"{value:.0f}" if name in COUNTS else f"{value:.2f}" for name, value in values.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--leave-out", action="store_true", help="also fit without each field")
    warnings.simplefilter("ignore")
    weights = fit(None)
    print_table([FITTED, weights.tolist()])
    whole, fields = board(weights), list(board(weights)) if parser.parse_args().leave_out else []
    with ProcessPoolExecutor(backends.available_threads()) as pool:
        apart = {field: board(part)[field] for field, part in zip(fields, pool.map(fit, fields), strict=True)}
    rows = [
        (field, ", ".join(TITLES.get(name, name) for name in row), _cell(row), _cell(apart.get(field, {})))
        for field, row in whole.items()
    ]
    print_table([("Field", "Figures", "Fitted to all", "Fitted without it"), *rows])
