"""What the normal equations of a source's stamps say of its shape, once its fluxes are solved for."""

from typing import NamedTuple

import numpy as np

from gpusources.backends.protocol.fits import BODY, FIRST_SHAPE_TERM, POINT, RESIDUAL, TERMS
from gpusources.method import ellipses
from gpusources.method.data import Plane
from gpusources.method.default.fluxes import BOTH, REGULARISATION, bounded_solution
from gpusources.method.default.shape_parameters import COUNT, OUTLINE

SHAPE = slice(FIRST_SHAPE_TERM, TERMS)
#: Ratios of beams. Up to the first, two images share a source's shape. From the second on, the sharper one decides.
ALIKE, COARSER = 1.2, 1.6
CLEAR = 1.5  # sigma: from this far above `shown`, an image outranks the coarser ones in full


class ShapeEquations(NamedTuple):
    """The equations of a step in shape. Every array runs over sources and then over images."""

    fluxes: np.ndarray  # the best fluxes of the body and the point at the present shape
    significance: np.ndarray  # of those fluxes. It is negative in a hole.
    unmasked: np.ndarray  # how much of its weight each image keeps beside the sharper ones
    band_weight: np.ndarray  # how much each image counts in the shape
    flux_response: np.ndarray  # how far the two fluxes fall with a step in each of the model's seven columns
    curvature: np.ndarray  # of the cost in those columns, with the fluxes following
    slope: np.ndarray  # the right side of the equations


def outranked(planes: list[Plane]) -> np.ndarray:
    """Return, by image and other image, the share of its weight that the first loses if the other shows a source.

    A coarse image blends a source with what lies round it, and would widen it. A warm band outranks no cold one, as
    it shows a protostar and not its envelope.
    """
    beams, warm = np.array([plane.beam for plane in planes]), np.array([plane.warm for plane in planes])
    return np.clip((beams[:, None] / beams - ALIKE) / (COARSER - ALIKE), 0, 1) * (warm[:, None] | ~warm)


def shape_equations(
    normal: np.ndarray, fluxes: np.ndarray, enveloped: np.ndarray, outranked: np.ndarray, shown: float
) -> ShapeEquations:
    """Return the equations of each source's shape, from which its fluxes are eliminated.

    An image in which a source has the significance z gets the weight max(1 - (shown / z) ** 2, 0), times what the
    sharper images leave of that.

    Parameters
    ----------
    normal : (sources, images, 10, 10) array
        The sums of `StampSet.products`.
    fluxes : (sources, images, 2) array
        The fluxes of the body and the point at which those were taken, in each plane's normalised unit.
    enveloped : (sources,) bool array
        Whether the source may have a point.
    outranked : (images, images) array
        See the function of that name.
    shown : float
        The significance below which an image has no weight.
    """
    best_fluxes, right_side = bounded_solution(normal, fluxes, enveloped[:, None])
    squares = (best_fluxes * right_side).sum(axis=-1)
    in_a_hole = right_side[..., 0] / np.sqrt(normal[..., BODY, BODY] + 1e-100)
    significance = np.where(squares > 0, np.sqrt(abs(squares)), in_a_hole)

    clearness = np.clip((significance - shown) / CLEAR, 0, 1)
    unmasked = (1 - clearness[:, None] * outranked).prod(axis=2)
    band_weight = unmasked * np.maximum(1 - shown**2 / (squares + 1e-30), 0)
    # The same cirrus lies in all images, so several say little more than one.
    band_weight /= np.maximum(band_weight.sum(axis=1, keepdims=True), 1)

    coupling = normal[..., BOTH, SHAPE]
    flux_response = _free_inverse(normal[..., BOTH, BOTH], free=best_fluxes > 0) @ coupling
    curvature = normal[..., SHAPE, SHAPE] * (1 + REGULARISATION * np.eye(COUNT)) - coupling.mT @ flux_response
    taken_by_fluxes = (best_fluxes - fluxes)[..., None, :] @ coupling
    slope = normal[..., SHAPE, RESIDUAL] - taken_by_fluxes[..., 0, :]
    return ShapeEquations(best_fluxes, significance, unmasked, band_weight, flux_response, curvature, slope)


def two_parts_significance(normal: np.ndarray, fluxes: np.ndarray, enveloped: np.ndarray) -> np.ndarray:
    """Return, for each source, the lesser of the significances of a body and of a point, each in its best image.

    The body must be more than a point could give. A point that is kept must be more than a smaller body could give.
    """
    outline = range(FIRST_SHAPE_TERM + OUTLINE.start, FIRST_SHAPE_TERM + OUTLINE.stop)
    terms = [RESIDUAL, POINT, BODY, *outline]
    left = normal[..., terms, :][..., terms]
    left[~enveloped, :, 3:] = 0  # a source that has no point yet keeps its outline
    left[~enveloped, :, :, 3:] = 0
    while left.shape[-1] > 2:  # Gaussian elimination of all but the residual and the point
        pivot = left[..., -1:, -1:] * (1 + 100 * REGULARISATION) + 1e-100
        left = left[..., :-1, :-1] - left[..., :-1, -1:] * left[..., -1:, :-1] / pivot
    point_precision = abs(left[..., 1, 1]) + 1e-100
    point_flux = fluxes[..., 1] + left[..., 1, 0] / point_precision
    of_point = point_flux * np.sqrt(point_precision)

    like_a_point = normal[..., BODY, POINT] ** 2 / (normal[..., POINT, POINT] + 1e-100)
    body_precision = abs(normal[..., BODY, BODY] - like_a_point)
    of_body = fluxes[..., 0] * np.sqrt(body_precision)
    return np.minimum(of_point.max(axis=1), of_body.max(axis=1))


def _free_inverse(matrix: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the inverses of 2 x 2 matrices within their `free` rows and columns, and 0 outside."""
    both_free = free[..., None] & free[..., None, :]
    invertible = np.where(both_free, matrix * (1 + REGULARISATION * np.eye(2)), np.eye(2))
    return ellipses.inverse(invertible) * both_free
