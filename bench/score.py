"""Fits the weights of the default preset's score, and writes method/default/weights.py.

A real background has sources of its own, which must not count as false. So a peak there is taken to be an injected
one with the chance INJECTED times the chance that it is real.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit

from bench import fields
from bench.common import ROOT
from gpusources import Band, backends
from gpusources.method.default import detection, measurement, scoring, weights
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks
from gpusources.run import steps
from gpusources.run.extraction import start_job
from gpusources.run.monitor import Monitor
from gpusources.run.settings import Settings
from gpusources.run.setup import Setup
from gpusources.run.stages import Stages

Table = dict[str, tuple[float, float]]
INJECTED = 0.3
#: For the peaks, and for the candidates: more false ones to learn from than a run has.
GENEROUS = DefaultParameters(subtraction=3.0, searches=1, least_height=3.5), DefaultParameters(proposal=-2.0)
#: By kind of field. Few places of a simulated sky have a source, and in a real one the label may be wrong.
COST_OF_FALSE = {"aquila": 0.5, "single": 0.5, "simulated": 4.0, "synthetic": 1.0}
#: A candidate's measures are much alike, and a free fit sets them against one another in ways that hold for injected
#: sources alone. So each weight is drawn toward EQUAL standard deviations, with the sign that its meaning has.
EQUAL, PULL = 0.5, 2000.0
LEAST_SPREAD = 0.05  # or a measure that is nearly always 0 would become a hard cut
SIGNS = dict.fromkeys(scoring.SOURCE_MEASURES, 1)
SIGNS |= dict.fromkeys(("elongation", "extent", "lopsided", "hidden", "edge"), -1)
#: The peaks are first gathered with this plain score, so that the result does not depend on the weights in use.
FIRST = dict.fromkeys(scoring.PEAK_MEASURES, (0.0, 0.0)) | {
    "near": (1.5, 1.8),
    "quiet": (1.5, 2.2),
    "oval": (-1.5, -2.0),
}
FIRST |= {"prominence": (1.0, -0.8), "scale": (1.0, 0.7), "hidden": (-1.0, 0.0), "constant": (1.0, 0.0)}


def matched(truth: np.ndarray, x: np.ndarray, y: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """For each true source, the best candidate within a third of its FWHM, or -1."""
    near = np.hypot(truth[:, :1] - x, truth[:, 1:2] - y) <= truth[:, 2:] / 3
    return np.where(near.any(axis=1), np.where(near, merit, -np.inf).argmax(axis=1), -1)


def examples(table: Table, seed: int, of_candidates: bool, name: tuple[str, int]) -> np.ndarray:
    """Of one field's peaks, or of its candidates: rows of the measures, the label, the weight and the chance."""
    field, monitor, backend, seen = fields.field(*name, seed), Monitor(), backends.select("cpu", 1), []
    setup, real, parameters = (
        Setup.open(Settings(tuple(map(Band, field.maps))), monitor),
        detection.seeds_of,
        GENEROUS[of_candidates],
    )
    job = start_job(backend, setup.frame, setup.derive(backend, setup.read(monitor))[0], Stages(monitor))
    spy = mock.patch.object(detection, "seeds_of", lambda peaks, *rest: seen.append(peaks) or real(peaks, *rest))
    with spy, mock.patch.object(weights, "PEAK", table), warnings.catch_warnings(action="ignore"):
        fitter, seeds, _ = steps.propose(job, parameters)
        first = sum(map(len, seen))
        model = measurement.candidates(fitter, seeds, job.detect, False)
    peaks, truth, chance = Peaks.join(seen), field.truth, INJECTED if field.real else 1.0
    if of_candidates:
        found = np.isin(np.arange(len(model)), matched(truth, model.x, model.y, model.score))
        measures = scoring.source_measures(fitter.planes, model, measurement.seen_significances(fitter, model))
        return np.c_[measures, found, np.where(found, 1.0, COST_OF_FALSE[name[0]]), np.full(len(model), chance)]
    seeds = seeds[seeds.merit > parameters.subtraction]
    gap, nearest = KDTree(truth[:, :2]).query(np.c_[peaks.x, peaks.y])
    spent = (np.arange(len(peaks)) >= first) & (matched(truth, seeds.x, seeds.y, seeds.merit) >= 0)[nearest]
    hit = gap < truth[nearest, 2] / 3
    clear = np.where(hit, peaks.width > 0.35 * truth[nearest, 2], gap > 0.5 * peaks.width) | spent
    weight = np.full(len(peaks), len(fitter.planes) ** -0.7)
    return np.c_[scoring.peak_measures(peaks), hit & ~spent, weight, np.full(len(peaks), chance)][clear]


def fit(rows: np.ndarray, signs: dict[str, int], pull: float) -> Table:
    names, prior, pulls = list(signs), EQUAL * np.r_[list(signs.values()), 0], np.r_[np.full(len(signs), pull), 0]
    measures, (label, weight, chance) = rows[:, :-3], rows[:, -3:].T
    typical, scale = (
        np.median(measures[label > 0], axis=0).round(2),
        np.r_[np.maximum(measures.std(axis=0), LEAST_SPREAD), 1],
    )
    design = np.c_[measures - typical, np.ones(len(rows))] / scale

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        real = np.clip(expit(design @ values), 1e-12, 1 - 1e-12)
        slope = np.where(label, real - 1, chance * real * (1 - real) / (1 - chance * real))
        loss = -weight @ np.log(np.where(label, chance * real, 1 - chance * real))
        return loss + pulls @ (values - prior) ** 2 / 2, design.T @ (weight * slope) + pulls * (values - prior)

    values = minimize(cost, np.zeros(len(scale)), jac=True, method="L-BFGS-B").x / scale
    return dict(
        zip([*names, "constant"], zip(values.round(2).tolist(), [*typical.tolist(), 0.0], strict=True), strict=True)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    with ProcessPoolExecutor(backends.available_threads()) as pool:

        def gather(table: Table, of_candidates: bool) -> np.ndarray:
            return np.concatenate(list(pool.map(partial(examples, table, seed, of_candidates), fields.NAMES)))

        peak = fit(gather(FIRST, False), dict.fromkeys(scoring.PEAK_MEASURES, 0), 1.0)
        source = fit(gather(peak, True), SIGNS, PULL)
    text = (
        '"""The weight of each measure of `scoring`, and its typical value. `python -m bench.score` writes this."""\n'
    )
    for title, table in (("PEAK", peak), ("SOURCE", source)):
        text += f"\n{title} = {{\n" + "".join(f'    "{name}": {pair},\n' for name, pair in table.items()) + "}\n"
    (ROOT / "gpusources/method/default/weights.py").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
