"""The fluxes of sources of known shape. Each image is solved alone, and all its sources together."""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.backends.protocol.fits import BODY, FIRST_SHAPE_TERM, POINT, RESIDUAL, TERMS
from gpusources.method import ellipses
from gpusources.method.data import Plane, Shapes
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.stamps import StampSet, Weights
from gpusources.method.neighbours import touching

BOTH = slice(BODY, POINT + 1)
#: Added to the diagonal of normal equations, as a share of it. Their float32 sums are good to a tenth of this.
REGULARISATION = 1e-5
PLAIN = 25.0  # sigma: a source that one band shows so plainly is there, and has no negative flux in any other
CONFUSED_ROUNDS = 10  # times the iterations: points may lie far closer than the search would ever list two sources
DAMPING_FALL = 0.7  # multiplies the steps of a flux each time that they turn back


@dataclass(frozen=True)
class Fluxes:
    """The fluxes by source and image, in the planes' normalised units. They are NaN where a stamp lacks data."""

    parts: np.ndarray  # of the body and the point, which are never negative
    total: np.ndarray  # their sum, or where both are 0 the negative flux that the data ask for, unless it is blended
    error: np.ndarray
    peak_error: np.ndarray  # the error that the flux has at its shape, which is that of the peak in proportion
    significance: np.ndarray  # the flux over the error that the residual implies at its shape
    shared: np.ndarray  # the correlation of its error with what the errors of all bands have in common


def bounded_solution(normal: np.ndarray, fluxes: np.ndarray, enveloped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the best fluxes of the body and the point that are not negative, and the right side of their equations.

    `normal` is from `StampSet.products` at the present `fluxes`. Only `enveloped` sources have a point.
    """
    matrix = normal[..., BOTH, BOTH]
    right = normal[..., BOTH, RESIDUAL] + (matrix @ fluxes[..., None])[..., 0]
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1) * (1 + REGULARISATION) + 1e-100
    cross = matrix[..., 0, 1, None]
    determinant = diagonal.prod(-1, keepdims=True) - cross**2
    together = (diagonal[..., ::-1] * right - cross * right[..., ::-1]) / determinant
    both_allowed = enveloped & (together > 0).all(axis=-1)

    # Otherwise the part that explains more by itself has all the flux.
    alone = np.maximum(right, 0) / diagonal
    alone[..., 1] *= enveloped
    gain = alone * right
    alone *= np.stack([gain[..., 0] >= gain[..., 1], gain[..., 0] < gain[..., 1]], axis=-1)
    return np.where(both_allowed[..., None], together, alone), right


def overlaps(shapes: Shapes, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs (source, neighbour), both ways round, and the correlation of Gaussians of their `size`."""
    source, neighbour = touching(shapes.x, shapes.y, ellipses.axes(size)[0])
    both = size[source] + size[neighbour]
    dx, dy = shapes.x[source] - shapes.x[neighbour], shapes.y[source] - shapes.y[neighbour]
    if_concentric = 2 * ellipses.width(size[source]) * ellipses.width(size[neighbour]) / ellipses.width(both) ** 2
    return source, neighbour, if_concentric * np.exp2(-ellipses.distance_squared(both, dx, dy))


def relax(
    stamps: StampSet,
    shapes: Shapes,
    chosen: np.ndarray,
    fluxes: np.ndarray,
    weights: Weights,
    pairs: list[tuple[np.ndarray, np.ndarray]],
    rounds: int,
    tolerance: float,
) -> np.ndarray:
    """Return the fluxes after each `chosen` source is solved with its neighbours subtracted, until all rest.

    `pairs` has the neighbours in each image. A flux rests once its step is under `tolerance` times its error.
    """
    fluxes, moving = fluxes.copy(), stamps.usable.copy()
    damping, last = np.ones(moving.shape), np.zeros(moving.shape)
    for _ in range(rounds):
        place, image = np.nonzero(moving)
        source = chosen[place]
        normal = stamps.products(shapes, fluxes, weights, moving, FIRST_SHAPE_TERM)
        solved, _ = bounded_solution(normal, fluxes[source, image], shapes.enveloped[source])
        step = solved - fluxes[source, image]
        turns_back = step.sum(axis=1) * last[moving] < 0
        damping[moving] *= np.where(turns_back, DAMPING_FALL, 1)
        last[moving] = step.sum(axis=1)
        fluxes[source, image] += damping[moving][:, None] * step
        restless = np.zeros(fluxes.shape[:2], bool)
        restless[source, image] = np.einsum("ni,nij,nj->n", step, normal[:, BOTH, BOTH], step) > tolerance**2
        woken = np.zeros_like(restless)
        for number, (own, neighbour) in enumerate(pairs):
            woken[own[restless[neighbour, number]], number] = True
        moving = (woken[chosen] | (restless[chosen] & (damping < 1))) & stamps.usable
        if not moving.any():
            break
    return fluxes


def solve_fluxes(backend: Backend, planes: list[Plane], shapes: Shapes, parameters: DefaultParameters) -> Fluxes:
    """Return the fluxes and errors of sources of known shape in every plane.

    They follow from the shapes and the image alone, so a catalog's shapes give its fluxes again. With the share n of
    the fit's variance that is noise, the variance of a flux F is::

        (n + error_factor ** 2 * (1 - n)) * variance of the fit + (mismatch * F) ** 2 + that from its neighbours

    Parameters
    ----------
    planes : list of Plane
        The images to measure.
    shapes : Shapes
        The sources, in pixels of the working grid.

    Returns
    -------
    Fluxes
        Arrays of shape (sources, planes), and (sources, planes, 2) for the parts. Times `Plane.unit`, a flux is in the
        band's unit times pixels.
    """
    everyone, parts = np.arange(len(shapes)), np.zeros((len(shapes), len(planes), 2))
    stamps = StampSet(backend, planes, shapes, everyone, parameters)
    sizes = [shapes.model + plane.beam_size for plane in planes]
    blends = [overlaps(shapes, size) for size in sizes]
    pairs = [blend[:2] for blend in blends]
    rounds = parameters.iterations * (CONFUSED_ROUNDS if parameters.point_sources else 1)
    for tolerance in (10 * parameters.tolerance, parameters.tolerance / 3):  # the first weights see the sources too
        weights = stamps.weigh(shapes, parts)
        parts = relax(stamps, shapes, everyone, parts, weights, pairs, rounds, tolerance)
    normal = stamps.products(shapes, parts, weights, np.ones(parts.shape[:2], bool), TERMS)
    normal = normal.reshape(*parts.shape[:2], TERMS, TERMS)
    parts, right = bounded_solution(normal, parts, shapes.enveloped[:, None])

    precision = np.where(stamps.usable, normal[..., BODY, BODY], np.nan)
    seen = parts.sum(axis=-1) > 0
    total = np.where(seen, parts.sum(axis=-1), right[..., 0] / precision)
    for image, (source, neighbour, overlap) in enumerate(blends):
        # An image cannot part two sources that are so alike. The neighbour was solved with this one at 0, and has the
        # light of both, so what is left here says nothing.
        outshone = source[(overlap > parameters.same_shape) & seen[neighbour, image]]
        total[outshone, image] = np.maximum(total[outshone, image], 0)
    explained = abs(parts * right).sum(axis=-1)
    significance = np.where(seen, np.sqrt(explained), total * np.sqrt(precision))

    def in_full(variance_of_fit: np.ndarray) -> np.ndarray:
        on_cirrus = 1 + (parameters.error_factor**2 - 1) * weights.cirrus
        with_mismatch = on_cirrus * variance_of_fit + (parameters.mismatch * total) ** 2
        return np.maximum(with_mismatch, np.minimum(total, 0) ** 2)  # a negative flux is wrong by at least itself

    variance_at_shape = np.where(seen, (total / np.where(seen, significance, 1)) ** 2, 1 / precision)
    variance = in_full(_free_variance(normal, shapes, np.stack(sizes, axis=1), parameters))
    for image, (source, neighbour, overlap) in enumerate(blends):
        # What a neighbour's flux is wrong by, this one makes up for.
        traded = overlap**2 * np.fmin(variance[source, image], variance[neighbour, image])
        variance[:, image] += np.bincount(source, traded, len(shapes))
    noise_variance = variance_at_shape * (1 - weights.cirrus)
    return Fluxes(
        parts=parts,
        total=np.where((significance > PLAIN).any(axis=1)[:, None], np.maximum(total, 0), total),
        error=np.sqrt(variance),
        peak_error=np.sqrt(in_full(variance_at_shape)),
        significance=significance,
        shared=np.sqrt(np.maximum(1 - noise_variance / variance, 0)),
    )


def _free_variance(normal: np.ndarray, shapes: Shapes, size: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    """Return the variance of each total flux, if its image alone had to give the shape, within the priors."""
    square = ellipses.width(size) ** 2
    scatter = np.empty((*square.shape, TERMS - BODY))
    scatter[..., 0] = np.inf  # the body's flux
    scatter[..., 1] = np.where(shapes.enveloped[:, None], np.inf, 1e-30)  # the point's flux
    scatter[..., 2:4] = parameters.position_scatter * np.sqrt(square)[..., None]
    scatter[..., 4:7] = square[..., None] * np.array([2, 1, 2]) * parameters.size_scatter  # xx, xy and yy
    scatter[..., 7:] = parameters.profile_scatter
    if parameters.point_sources:
        scatter[..., 4:] = 1e-30
    matrix, index = normal[..., BODY:, BODY:].copy(), np.arange(TERMS - BODY)
    matrix[..., index, index] = matrix[..., index, index] * (1 + REGULARISATION) + scatter**-2.0 + 1e-100
    sum_of_fluxes = (index < 2).astype(float)
    return np.linalg.solve(matrix, sum_of_fluxes) @ sum_of_fluxes
