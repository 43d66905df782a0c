"""The fluxes of sources of known shape. Each image is solved alone, and all its sources together."""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.backends.protocol.fits import (
    BODY,
    FIRST_SHAPE_TERM,
    NOTE_BODY,
    NOTE_CIRRUS,
    NOTE_POINT,
    NOTE_SIGNIFICANCE,
    REGULARISATION,
    TERMS,
)
from gpusources.method import ellipses
from gpusources.method.data import Plane, Shapes
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.stamps import StampSet

PLAIN = 25.0  # sigma: a source that one band shows so plainly is there, and has no negative flux in any other
CONFUSED_ROUNDS = 10  # times the iterations: points may lie far closer than the search would ever list two sources


@dataclass(frozen=True)
class Fluxes:
    """The fluxes by source and image, in the planes' normalised units. They are NaN where a stamp lacks data."""

    parts: np.ndarray  # of the body and the point, which are never negative
    total: np.ndarray  # their sum, or where both are 0 the negative flux that the data ask for, unless it is blended
    error: np.ndarray
    peak_error: np.ndarray  # the error that the flux has at its shape, which is that of the peak in proportion
    significance: np.ndarray  # the flux over the error that the residual implies at its shape
    shared: np.ndarray  # the correlation of its error with what the errors of all bands have in common


def relaxed_stamps(backend: Backend, planes: list[Plane], shapes: Shapes, parameters: DefaultParameters) -> StampSet:
    """Return the stamps of all sources, once their fluxes have come to rest."""
    no_fluxes, size = np.zeros((len(shapes), len(planes), 2)), shapes.model[:, None] + [p.beam_size for p in planes]
    stamps = StampSet(backend, planes, shapes, no_fluxes, np.arange(len(shapes)), size, parameters)
    rounds = parameters.iterations * (CONFUSED_ROUNDS if parameters.point_sources else 1)
    for tolerance in (10 * parameters.tolerance, parameters.tolerance / 3):  # the first weights see the sources too
        stamps.weigh()
        stamps.relax(rounds, tolerance)
    return stamps


def solve_parts(backend: Backend, planes: list[Plane], shapes: Shapes, parameters: DefaultParameters) -> np.ndarray:
    """Return the `Fluxes.parts` alone."""
    stamps = relaxed_stamps(backend, planes, shapes, parameters)
    stamps.solve(FIRST_SHAPE_TERM)
    return stamps.solved().notes[..., [NOTE_BODY, NOTE_POINT]]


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
    stamps = relaxed_stamps(backend, planes, shapes, parameters)
    stamps.solve(TERMS)
    solved, (source, neighbour, overlap) = stamps.solved(with_equations=True), stamps.pairs
    assert solved.normal is not None
    parts, cirrus = solved.notes[..., [NOTE_BODY, NOTE_POINT]], solved.notes[..., NOTE_CIRRUS]
    precision = np.where(solved.usable, solved.normal[..., BODY, BODY], np.nan)
    seen = parts[..., 0] + parts[..., 1] > 0
    total = np.where(seen, parts.sum(axis=-1), solved.notes[..., NOTE_SIGNIFICANCE] / np.sqrt(precision))
    # An image cannot part two sources that are so alike. The neighbour was solved with this one at 0, and has the light
    # of both, so what is left here says nothing.
    pair, image = np.nonzero((overlap > parameters.same_shape) & seen[neighbour])
    total[source[pair], image] = np.maximum(total[source[pair], image], 0)
    significance = np.where(seen, solved.notes[..., NOTE_SIGNIFICANCE], total * np.sqrt(precision))

    def in_full(variance_of_fit: np.ndarray) -> np.ndarray:
        on_cirrus = 1 + (parameters.error_factor**2 - 1) * cirrus
        with_mismatch = on_cirrus * variance_of_fit + (parameters.mismatch * total) ** 2
        return np.maximum(with_mismatch, np.minimum(total, 0) ** 2)  # a negative flux is wrong by at least itself

    variance_at_shape = np.where(seen, (total / np.where(seen, significance, 1)) ** 2, 1 / precision)
    size = shapes.model[:, None] + [plane.beam_size for plane in planes]
    variance = in_full(_free_variance(solved.normal, shapes, size, parameters))
    # What a neighbour's flux is wrong by, this one makes up for.
    np.add.at(variance, source, overlap**2 * np.fmin(variance[source], variance[neighbour]))
    noise_variance = variance_at_shape * (1 - cirrus)
    return Fluxes(
        parts=parts,
        total=np.where((significance > PLAIN).any(axis=1, keepdims=True), np.maximum(total, 0), total),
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
