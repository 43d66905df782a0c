"""How far fitted sources overlap, and which of them are not sources of their own."""

import numpy as np

from gpusources.method import ellipses
from gpusources.method.default.model import Model

SAME_SHAPE = 0.7  # the correlation of equal sources half a FWHM apart


def close_pairs(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of sources that may overlap, in both orders."""
    widest = np.maximum(ellipses.axes(model.size)[0].max(axis=1), 2 * model.reach)
    i, k = ellipses.neighbours(model.x, model.y, 2 * widest)
    return np.divmod(np.unique(np.r_[i * len(model) + k, k * len(model) + i]), len(model))


def _correlations(model: Model, i: np.ndarray, k: np.ndarray) -> np.ndarray:
    """By pair and band, of round Gaussians with the sources' widths."""
    area = ellipses.width(model.size) ** 2
    both, gap = area[i] + area[k], (model.x[i] - model.x[k]) ** 2 + (model.y[i] - model.y[k]) ** 2
    return 2 * np.sqrt(area[i] * area[k]) / both * np.exp2(-4 * gap[:, None] / both)


def is_duplicate(model: Model, reliable: np.ndarray, detect: np.ndarray) -> np.ndarray:
    """Sources that no detection band can tell from a reliable one that was found before them."""
    i, k = close_pairs(model)
    same = (k < i) & reliable[k] & (_correlations(model, i, k)[:, detect].min(axis=1) > SAME_SHAPE)
    return np.isin(np.arange(len(model)), i[same])


def overlaps(model: Model, i: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By source and band, the sum and the greatest of the correlations of its shape with its neighbours'."""
    correlation, total, greatest = _correlations(model, i, k), np.ones(model.wing.shape), np.zeros(model.wing.shape)
    rows, starts = np.unique(i, return_index=True)
    if len(rows):
        total[rows] += np.add.reduceat(correlation, starts)
        greatest[rows] = np.maximum.reduceat(correlation, starts)
    return total, greatest


def is_parasite(model: Model, reliable: np.ndarray, detect: np.ndarray) -> np.ndarray:
    """Tentative sources within one FWHM of a reliable one. They would take its flux."""
    host, x, y = model[reliable], model.x, model.y
    _, near = ellipses.pairs_within(host.x, host.y, np.median(ellipses.width(host.size[:, detect]), axis=1), x, y)
    return np.isin(np.arange(len(x)), near) & ~reliable
