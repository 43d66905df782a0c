"""The mass at which each place of a field is complete, from the models that trials injected and recovered.

The chance of recovery is a logistic curve in ln mass. It moves with the noise and the background at a model's place.
Its top is below 1, as a model that falls on another source is lost at any mass.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

COMPLETE = 0.9  # the share of cores that are found at the limit, of those that can be found at all
LEAST_EACH = 5  # models that were found, and that were missed
#: The curve's middle in ln mass, ln of its steepness, the powers of noise and background, and the logit of its top.
EXPECTED = np.array([0.0, 1.0, 1.0, 0.0, 3.0])
SCATTER = np.array([10.0, 0.7, 0.3, 0.5, 1.0])


class Places(NamedTuple):
    """What makes a place easier or harder, by source."""

    noise: np.ndarray  # relative
    background: np.ndarray  # in any unit, as only its rank counts


class Limits(NamedTuple):
    """The fitted curve."""

    typical: float  # the limit at the models' median place, in solar masses
    error: float  # of ln of that
    steepness: float  # of the logit of the chance, in ln mass
    powers: np.ndarray  # of the two `_terms`
    models: Places

    def at(self, places: Places) -> np.ndarray:
        """Return the limit at each place."""
        return self.typical * np.exp(_terms(places, self.models) @ self.powers)

    def shares(self, masses: np.ndarray, places: Places) -> np.ndarray:
        """Return the share that is found of the cores of each mass at each place, of those that can be found at all."""
        return expit(logit(COMPLETE) + self.steepness * np.log(masses / self.at(places)))


def _terms(places: Places, models: Places) -> np.ndarray:
    """Return, by place, ln of the noise and ln of how rare so high a background is. Both are 0 at the median."""
    levels = np.sort(models.background[np.isfinite(models.background)])
    higher = np.interp(places.background, levels, np.linspace(1, 0.02, len(levels))) if len(levels) else 0.5
    terms = np.broadcast_arrays(np.log(places.noise / np.nanmedian(models.noise)), -np.log(2 * higher))
    return np.nan_to_num(np.column_stack(terms))


def fit_limits(masses: np.ndarray, recovered: np.ndarray, places: Places) -> Limits | None:
    """Return the limits that some models give, or None if their masses do not span the rise of the curve.

    The chance of recovery is top * expit(steepness * (ln mass - middle - powers . terms of the place)).

    Parameters
    ----------
    masses : (models,) array
        In solar masses.
    recovered : (models,) bool array
        Whether each model was found.
    places : Places
        Where each lay.
    """
    from scipy.optimize import least_squares  # slow to import

    if min(recovered.sum(), (~recovered).sum()) < LEAST_EACH:
        return None
    centre, terms = np.log(masses).mean(), _terms(places, places)
    logs = (np.log(masses) - centre).round(9)  # the same at any distance

    def residuals(values: np.ndarray) -> np.ndarray:
        """Return numbers whose squares add up to twice the negative log of the posterior."""
        middle, log_steepness, *powers, top = values
        chance = expit(top) * expit(np.exp(log_steepness) * (logs - middle - terms @ powers))
        likelihood = np.where(recovered, chance, 1 - chance).clip(1e-12, 1 - 1e-12)
        return np.r_[np.sqrt(-2 * np.log(likelihood)), (values - EXPECTED) / SCATTER]

    values = least_squares(residuals, EXPECTED).x
    rise = logit(COMPLETE) / np.exp(values[1])
    if values[0] + rise > logs.max():
        return None
    gradient = np.array([1, -rise, 0, 0, 0])  # of ln of the limit
    variance = gradient @ np.linalg.solve(_information(values, logs, terms), gradient)
    return Limits(
        typical=float(np.exp(centre + values[0] + rise)),
        error=float(np.sqrt(variance)),
        steepness=float(np.exp(values[1])),
        powers=values[2:4],
        models=places,
    )


def _information(values: np.ndarray, logs: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the Fisher information of the curve's five values, with that of the prior."""
    steepness, top = np.exp(values[1]), expit(values[4])
    height = steepness * (logs - values[0] - terms @ values[2:4])
    chance = (top * expit(height)).clip(1e-12, 1 - 1e-12)
    by_height = chance * expit(-height)
    slopes = np.column_stack(
        [-steepness * by_height, height * by_height, -steepness * by_height[:, None] * terms, chance * (1 - top)]
    )
    return slopes.T @ (slopes / (chance * (1 - chance))[:, None]) + np.diag(SCATTER**-2.0)
