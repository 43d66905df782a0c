"""Fits the weights of the default's score to all the scoreboard's fields, and to all but each in turn.

Simulated fields get other seeds than the board's. The cost is each figure's smoothed shortfall from its target.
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
from astropy.table import Table
from scipy.optimize import minimize
from scipy.special import expit, logit

from bench.common import DATA, SCRATCH, print_table
from gpusources import Band, backends
from gpusources.config.settings import with_options
from gpusources.inputs.positions import pixel_positions
from gpusources.method import ellipses
from gpusources.method.data import Observer
from gpusources.method.default import extraction, score
from gpusources.method.default.images import Images
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.search import search
from gpusources.run import bands as uploading
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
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
)
#: The fit starts from round numbers, and a weight pays 1 for moving by its `SCATTER`.
START = np.array([0.8, 0.4, 0.1, -1.0, -2.5, -2.2, 1.0, 0.5, 0.4, 1.1, 2.0, 1.0])
SCATTER = np.array([0.05, 0.05, 0.05, 0.2, 1.0, 2.0, 0.1, 0.1, 0.2, 0.3, 0.3, 0.3])
TYPICAL = np.array([1.8, 2.7, -0.7, 0.1, 0.0])  # terms
SEEDS = (11, 12, 13)
#: What a figure may be short by for a cost of about 1: a share of the reference, and ln of a count of rows.
RECALL_UNIT, ROWS_UNIT = 0.03, 0.08
SHARPNESS = 5.0  # rows under their bound cost little, while more recall is always worth having
#: Where targets conflict, the real clouds come first, and a sky with nothing in it.
IMPORTANCE = dict.fromkeys(("aquila-density", "taurus", "l332", "bolocam", "empty"), 2.0) | {
    "aquila": 4.0,
    "beads": 0.3,
}
BOARD = tomllib.loads((DATA.parent / "board.toml").read_text())


@dataclass(frozen=True)
class Trial:
    """The candidates of one map, and which of them lie at which sources of its reference."""

    field: str
    found: extraction.Judged
    reference: Table
    pairs: tuple[np.ndarray, np.ndarray]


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


@cache
def trials() -> list[Trial]:
    """At the START, and with more tentative sources, so that the fit can also let sources in."""
    made, backend = [], backends.select("cpu")
    parameters = replace(DefaultParameters(), tentative=0.12, **dict(zip(FITTED, START.tolist(), strict=True)))
    for field, images, options, reference, radius in maps():
        setup = Setup.open(with_options({}, options | {"bands": tuple(map(Band, images))}), Monitor())
        bands, _ = setup.derive(backend, setup.read(Monitor()))
        images = Images.of(backend, [uploading.upload(backend, setup.frame, band) for band in bands], parameters)
        searched = [search(backend, plane, parameters, Observer()) for plane in images.decomposed]
        found, grid = extraction.detect(backend, images, searched, parameters, Observer()), setup.frame.grid
        x, y = pixel_positions(reference, field, grid) if len(reference) else np.empty((2, 0))
        pairs = ellipses.pairs_within(x, y, np.zeros(len(x)) + radius / grid.pixel, found.fits.x, found.fits.y)
        made.append(Trial(field, found, reference, pairs))
    return made


def figures(trial: Trial, counted: np.ndarray) -> dict[str, float]:
    """As the board has them, where each candidate is `counted` by some share."""
    reference, hit = trial.reference, np.zeros(len(trial.reference))
    np.maximum.at(hit, trial.pairs[0], counted[trial.pairs[1]])
    made = {"rows": counted.sum(), "others": counted.sum() - hit.sum()}
    if len(hit):
        made |= {reference.meta.get("figure", "recall"): hit.mean(), "recovered": hit.mean()}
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
        counted = expit(logit(trial.found.goodness(parameters).clip(1e-9, 1 - 1e-9)) / softness)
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


def cost(moves: np.ndarray, left_out: str | None) -> float:
    total = float((moves**2).sum())
    for field, values in board(moved(moves), softness=0.05).items():
        for name, value in values.items() if field != left_out else ():
            target = float(BOARD[field][name][1][2:])
            is_count = name in ("rows", "others")
            short = np.log((value + 3) / (target + 3)) / ROWS_UNIT if is_count else (target - value) / RECALL_UNIT
            sharpness = SHARPNESS if is_count else 1.0
            total += IMPORTANCE.get(field, 1.0) * np.logaddexp(0, sharpness * short) / sharpness
    return total


def fit(left_out: str | None) -> np.ndarray:
    found = minimize(cost, np.zeros(len(START)), (left_out,), method="L-BFGS-B", options={"eps": 1e-4, "maxiter": 40})
    return moved(found.x).round(2)


def _cell(values: dict[str, float]) -> str:
    return ", ".join(f"{value:.0f}" if name in ("rows", "others") else f"{value:.2f}" for name, value in values.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--leave-out", action="store_true", help="also fit without each field")
    warnings.simplefilter("ignore")
    weights = fit(None)
    print_table([FITTED, weights.tolist()])
    whole, fields = board(weights), list(board(weights)) if parser.parse_args().leave_out else []
    with ProcessPoolExecutor(backends.available_threads()) as pool:
        apart = {field: board(part)[field] for field, part in zip(fields, pool.map(fit, fields), strict=True)}
    rows = [(field, ", ".join(row), _cell(row), _cell(apart.get(field, {}))) for field, row in whole.items()]
    print_table([("Field", "Figures", "Fitted to all", "Fitted without it"), *rows])
