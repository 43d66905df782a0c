"""Which sources are points. Noise can only make a point look larger, so a size needs evidence.

How much it needs depends on the field. Among stars a source is a point unless it is plainly not. Among galaxies that
are all a little resolved, a faint one keeps the size that was fitted, as it would lose flux without it.
"""

import numpy as np
from scipy.special import expit, log_ndtr, logit

from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.neighbours import pairs_within

#: The neighbours that tell how common points are lie within so many beams, and within this share of a tile's margin.
REACH, HALO_SHARE = 30.0, 0.8
ENOUGH_NEIGHBOURS, HALVINGS = 24, 3  # where a half, a quarter or an eighth of that reach has so many, it serves
ROUNDS = 12
POINT_FWHM = 1.15  # beams: what the network says of a point, as nearly all that it has seen is a little wider
#: A size counts from the first of these chances that it is real, and in full from the second.
LEAST_CHANCE, FULL_CHANCE = 0.4, 0.7


def size_evidence(excess: np.ndarray, error: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    """Return ln of how much likelier each source's width is if it is resolved than if it is a point.

    `excess` is ln of its FWHM over the beam's, and `error` that of the fit. A resolved source's excess is taken to be
    half-normal, with the sigma `size_scatter`.
    """
    pull = error**2 / (error**2 + parameters.size_scatter**2)  # the share of the fitted width that the prior decided
    excess = excess - pull * np.log(POINT_FWHM)
    variance = error**2 + parameters.beam_scatter**2
    share = parameters.size_scatter**2 / (parameters.size_scatter**2 + variance)
    significance = excess * np.sqrt(share / variance)
    return np.log(2 * np.sqrt(1 - share)) + significance**2 / 2 + log_ndtr(significance)


def _neighbourhoods(x: np.ndarray, y: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs (source, neighbour), and a weight for each that falls to 0 at the end of the source's reach."""
    pairs, searching = [], np.arange(len(x))
    for radius in reach / 2.0 ** np.arange(HALVINGS, -1, -1):
        own, neighbour = pairs_within(x[searching], y[searching], np.full(len(searching), radius), x, y)
        is_done = (np.bincount(own, minlength=len(searching)) > ENOUGH_NEIGHBOURS) | (radius == reach)
        source, neighbour = searching[own[is_done[own]]], neighbour[is_done[own]]
        weight = 1 - ((x[source] - x[neighbour]) ** 2 + (y[source] - y[neighbour]) ** 2) / radius**2
        pairs.append((source, neighbour, weight * (source != neighbour)))
        searching = searching[~is_done]
    source, neighbour, weight = map(np.concatenate, zip(*pairs, strict=True))
    return source, neighbour, weight


def size_shares(
    x: np.ndarray, y: np.ndarray, evidence: np.ndarray, reach: float, parameters: DefaultParameters
) -> np.ndarray:
    """Return the share of each source's fitted size that counts, from 0 for a point to 1.

    The share of resolved sources round each is found by expectation and maximisation, from the `size_evidence` of its
    neighbours. `x`, `y` and `reach` are in pixels.
    """
    source, neighbour, weight = _neighbourhoods(x, y, reach)
    total = np.bincount(source, weight, len(x)) + 1
    usual = np.full(len(x), parameters.resolved_share)
    for _ in range(ROUNDS):
        chance = expit(evidence + logit(usual))
        usual = (np.bincount(source, weight * chance[neighbour], len(x)) + parameters.resolved_share) / total
    return np.clip((chance - LEAST_CHANCE) / (FULL_CHANCE - LEAST_CHANCE), 0, 1)
