"""The fluxes of sources of known shape. Each image is solved alone, and all its sources together."""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.backends.protocol.fits import BODY, FIRST_SHAPE_TERM, POINT, RESIDUAL, TERMS
from gpusources.method import ellipses
from gpusources.method.data import Plane, Shapes
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.stamps import StampSet, Weights

BOTH = slice(BODY, POINT + 1)
#: Added to the diagonal of normal equations, as a share of it. Their float32 sums are good to a tenth of this.
RIDGE = 1e-5


@dataclass(frozen=True)
class Fluxes:
    """By source and image, in the planes' normalised units. NaN where a stamp has too little data."""

    parts: np.ndarray  # of the body and the point, which are never negative
    total: np.ndarray  # their sum, or the negative flux that the data ask for where both are 0
    error: np.ndarray
    peak_error: np.ndarray  # the error that the flux has at its shape, which is that of the peak in proportion
    significance: np.ndarray  # the flux over the error that the residual implies at its shape
    shared: np.ndarray  # the correlation of its error with what the errors of all bands have in common


def bounded_solution(normal: np.ndarray, fluxes: np.ndarray, enveloped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best fluxes of the body and the point that are not negative, and the right side of their equations.

    `normal` is from `StampSet.products` at the present `fluxes`. Only `enveloped` sources have a point.
    """
    matrix = normal[..., BOTH, BOTH]
    right = normal[..., BOTH, RESIDUAL] + (matrix @ fluxes[..., None])[..., 0]
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1) * (1 + RIDGE) + 1e-100
    cross = matrix[..., 0, 1, None]
    together = (diagonal[..., ::-1] * right - cross * right[..., ::-1]) / (diagonal.prod(-1, keepdims=True) - cross**2)
    alone = np.maximum(right, 0) / diagonal
    alone[..., 1] *= enveloped
    gain = alone * right
    alone *= np.stack([gain[..., 0] >= gain[..., 1], gain[..., 0] < gain[..., 1]], axis=-1)
    return np.where((enveloped & (together > 0).all(axis=-1))[..., None], together, alone), right


def overlaps(shapes: Shapes, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs (i, k) of neighbours, both ways round, and the correlation of Gaussians of their `size` matrices."""
    i, k = ellipses.touching(shapes.x, shapes.y, ellipses.axes(size)[0])
    both = size[i] + size[k]
    q = ellipses.distance_squared(both, shapes.x[i] - shapes.x[k], shapes.y[i] - shapes.y[k])
    return i, k, 2 * ellipses.width(size[i]) * ellipses.width(size[k]) / ellipses.width(both) ** 2 * np.exp2(-q)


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
    """The fluxes once each of the `chosen` has been solved in turn with its neighbours subtracted, until all rest.

    `pairs` has the neighbours in each image.
    """
    fluxes, moving = fluxes.copy(), stamps.usable.copy()
    damping, last = np.ones(moving.shape), np.zeros(moving.shape)
    for _ in range(rounds):
        place, image = np.nonzero(moving)
        source = chosen[place]
        normal = stamps.products(shapes, fluxes, weights, moving, FIRST_SHAPE_TERM)
        step = bounded_solution(normal, fluxes[source, image], shapes.enveloped[source])[0] - fluxes[source, image]
        damping[moving] *= np.where(step.sum(axis=1) * last[moving] < 0, 0.7, 1)
        last[moving] = step.sum(axis=1)
        fluxes[source, image] += damping[moving][:, None] * step
        restless = np.zeros(fluxes.shape[:2], bool)
        restless[source, image] = np.einsum("ni,nij,nj->n", step, normal[:, BOTH, BOTH], step) > tolerance**2
        woken = np.zeros_like(restless)
        for number, (i, k) in enumerate(pairs):
            woken[i[restless[k, number]], number] = True
        moving = (woken[chosen] | (restless[chosen] & (damping < 1))) & stamps.usable
        if not moving.any():
            break
    return fluxes


def solve_fluxes(backend: Backend, planes: list[Plane], shapes: Shapes, parameters: DefaultParameters) -> Fluxes:
    """They follow from the shapes and the image alone, so a catalog's shapes give its fluxes again."""
    everyone, parts = np.arange(len(shapes)), np.zeros((len(shapes), len(planes), 2))
    stamps = StampSet(backend, planes, shapes, everyone, parameters)
    sizes = [shapes.model + plane.beam_size for plane in planes]
    blends = [overlaps(shapes, size) for size in sizes]
    pairs = [blend[:2] for blend in blends]
    for tolerance in (10 * parameters.tolerance, parameters.tolerance / 3):  # the first weights see the sources too
        weights = stamps.weigh(shapes, parts)
        parts = relax(stamps, shapes, everyone, parts, weights, pairs, parameters.iterations, tolerance)
    normal = stamps.products(shapes, parts, weights, np.ones(parts.shape[:2], bool), TERMS)
    normal = normal.reshape(*parts.shape[:2], TERMS, TERMS)
    parts, right = bounded_solution(normal, parts, shapes.enveloped[:, None])
    precision = np.where(stamps.usable, normal[..., BODY, BODY], np.nan)
    seen = parts.sum(axis=-1) > 0
    total = np.where(seen, parts.sum(axis=-1), right[..., 0] / precision)
    significance = np.where(seen, np.sqrt(abs(parts * right).sum(axis=-1)), total * np.sqrt(precision))

    factor = 1 + (parameters.error_factor**2 - 1) * weights.cirrus
    at_shape = np.where(seen, (total / np.where(seen, significance, 1)) ** 2, 1 / precision)
    variance = factor * _free_variance(normal, parts, shapes, np.stack(sizes, axis=1), parameters)
    variance = np.maximum(variance + (parameters.mismatch * total) ** 2, np.minimum(total, 0) ** 2)
    noise = at_shape * (1 - weights.cirrus)
    for image, (i, k, overlap) in enumerate(blends):
        # What a neighbour's flux is wrong by, this one makes up for.
        variance[:, image] += np.bincount(i, overlap**2 * np.fmin(variance[i, image], variance[k, image]), len(shapes))
    return Fluxes(
        parts=parts,
        total=total,
        error=np.sqrt(variance),
        peak_error=np.sqrt(
            np.maximum(factor * at_shape + (parameters.mismatch * total) ** 2, np.minimum(total, 0) ** 2)
        ),
        significance=significance,
        shared=np.sqrt(np.maximum(1 - noise / variance, 0)),
    )


def _free_variance(
    normal: np.ndarray, parts: np.ndarray, shapes: Shapes, size: np.ndarray, parameters: DefaultParameters
) -> np.ndarray:
    """That of the total flux, if this image alone had to give the shape, within the priors."""
    square = ellipses.width(size) ** 2
    scatter = np.empty((*square.shape, TERMS - BODY))
    scatter[..., 0] = np.inf
    scatter[..., 1] = np.where(shapes.enveloped[:, None], np.inf, 1e-30)
    scatter[..., 2:4] = parameters.position_scatter * np.sqrt(square)[..., None]
    scatter[..., 4:7] = square[..., None] * np.array([2, 1, 2]) * parameters.size_scatter
    scatter[..., 7:] = parameters.profile_scatter
    matrix, index = normal[..., BODY:, BODY:].copy(), np.arange(TERMS - BODY)
    matrix[..., index, index] = matrix[..., index, index] * (1 + RIDGE) + scatter**-2.0 + 1e-100
    total = (index < 2).astype(float)
    return np.linalg.solve(matrix, total) @ total
