"""The shapes of sources, fitted to all detection images at once by damped Gauss-Newton steps."""

from dataclasses import dataclass, fields

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.backends.protocol.fits import BODY, FIRST_SHAPE_TERM, RESIDUAL, TERMS
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane, Shapes
from gpusources.method.default import resolution
from gpusources.method.default.candidates import Candidates
from gpusources.method.default.fluxes import overlaps, relax
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.shape_equations import outranked, shape_equations, two_parts_significance
from gpusources.method.default.shape_parameters import (
    COUNT,
    LOG_WIDTH,
    OUTLINE,
    PROFILE,
    Expected,
    ShapeSpace,
    jacobian,
)
from gpusources.method.default.stamps import StampSet

#: Iterations before the stamps are cut anew, for the sizes that they give.
ROUGH_ITERATIONS = 4
USUAL_ENVELOPE = 2.6  # beams: a wider one may be a hump of the cloud under a point, and needs more significance
FINAL_PASSES = 3
LONGEST_STEP = 1.0  # scatters of the priors: within this the model is nearly linear
#: A step that turns back multiplies the damping factor by the first, and any other step by the second, up to 1.
DAMPING_FALL, DAMPING_RISE = 0.5, 1.3
#: In units of `envelope`. Before its body has widened, a source shows only a part of its point's significance.
ENVELOPE_HINT = 0.5


@dataclass
class Fits(Expected):
    """Shapes, and what their fit says of them. The second axis runs over the fitted images."""

    fluxes: np.ndarray  # by image: of the body and the point
    significance: np.ndarray  # by image. It is negative in a hole.
    cirrus: np.ndarray  # by image: the share of the flux's variance that is no noise
    width_error: np.ndarray  # of ln FWHM, without the prior
    two_parts: np.ndarray  # the lesser of the significances of a body and a point, each in its best band
    change: np.ndarray  # the last step, in errors


class ShapeFitter:
    """Fits one shape to each source in all the `planes`."""

    def __init__(self, backend: Backend, planes: list[Plane], parameters: DefaultParameters) -> None:
        self._backend, self._planes, self._parameters = backend, planes, parameters
        # What is made from the other bands counts only if there is nothing else.
        self._observed = [number for number, plane in enumerate(planes) if not plane.derived] or [*range(len(planes))]
        by_beam = sorted((planes[number] for number in self._observed), key=lambda plane: plane.beam)
        #: The size matrix of the typical beam, which is the median one, and its FWHM.
        self.beam_size = by_beam[(len(by_beam) - 1) // 2].beam_size
        self.beam = float(ellipses.width(self.beam_size))
        self._outranked = outranked(planes)
        max_size = 0.0 if parameters.point_sources else max(plane.max_size for plane in planes)
        self._space = ShapeSpace(self.beam_size, max_size, parameters)

    def start(self, candidates: Candidates) -> Fits:
        """Return round sources without flux, at the positions and sizes that their peaks suggest."""
        count = len(candidates)
        shapes = Shapes(
            candidates.x,
            candidates.y,
            model=np.minimum(candidates.size, self._space.max_size)[:, None, None] ** 2 * np.eye(2),
            profile=np.tile([self._parameters.usual_edge, 0.0], (count, 1)),
            enveloped=np.zeros(count, bool),
        )
        return self.start_at(shapes)

    def start_at(self, shapes: Shapes) -> Fits:
        """Return sources without flux that have these shapes, and are expected to."""
        count = len(shapes)
        return Fits(
            **{item.name: getattr(shapes, item.name).copy() for item in fields(Shapes)},
            expected=self._space.parameters_of(shapes),
            fluxes=np.zeros((count, len(self._planes), 2)),
            significance=np.zeros((count, len(self._planes))),
            cirrus=np.zeros((count, len(self._planes))),
            width_error=np.ones(count),
            two_parts=np.zeros(count),
            change=np.full(count, np.inf),
            fixed=np.zeros(count, bool),
        )

    def fit(self, fits: Fits, chosen: np.ndarray, iterations: int, observer: Observer | None = None) -> Fits:
        """Return the fits after the `chosen` sources have taken steps until they rest. The others stay as they are.

        With its neighbours subtracted, each source minimises::

            sum over images of (band weight * r' P r) + sum over shape parameters of ((value - expected) / scatter) ** 2

        where r is the residual in its stamp, and P the inverse covariance of the background there.

        Parameters
        ----------
        fits : Fits
            All sources. Lengths are in pixels of the working grid, and fluxes in each plane's normalised unit.
        chosen : (sources,) bool array
            The sources round which stamps are cut.
        iterations : int
            The most steps. With 0, only the fluxes are solved.
        observer : Observer, optional
            It is told how far the fluxes change in each step.
        """
        parameters, images, rows = self._parameters, len(self._planes), np.flatnonzero(chosen)
        fits = fits.copy()
        if not len(rows):
            return fits
        stamps = StampSet(self._backend, self._planes, fits, rows, parameters)
        source, neighbour, overlap = overlaps(fits, fits.model + self.beam_size)
        pairs = [(source, neighbour)] * images
        weights = stamps.weigh(fits, fits.fluxes)
        fits.fluxes = relax(stamps, fits, rows, fits.fluxes, weights, pairs, rounds=2, tolerance=1.0)
        if np.isinf(fits.change[rows]).any():  # new sources were part of the residual
            weights = stamps.weigh(fits, fits.fluxes)
        fits.cirrus[rows] = weights.cirrus

        moving, damping, last_step = chosen.copy(), np.ones(len(fits)), np.zeros((len(fits), COUNT))
        for _ in range(min(iterations, parameters.iterations)):
            now = np.flatnonzero(moving)
            wanted = np.repeat(moving[rows], images)
            normal = stamps.products(fits, fits.fluxes, weights, wanted, TERMS).reshape(len(now), -1, TERMS, TERMS)
            stepped, last_step[now], damping[now] = self._step(fits[now], normal, damping[now], last_step[now])
            if observer:
                self._note(observer, fits.fluxes, stepped.fluxes - fits.fluxes[now])
            fits.put(now, stepped)
            own_change = np.where(moving, fits.change, 0)
            neighbours_change = np.bincount(source, overlap * own_change[neighbour], len(fits))
            moving = chosen & (own_change + neighbours_change > parameters.tolerance)
            if not moving.any():
                break
        return fits

    def fit_roughly(self, fits: Fits, chosen: np.ndarray | None = None) -> Fits:
        """Return the fits after a few steps of the `chosen` sources, or else of all."""
        return self.fit(fits, np.ones(len(fits), bool) if chosen is None else chosen, ROUGH_ITERATIONS)

    def fit_finally(self, fits: Fits, chosen: np.ndarray, observer: Observer | None = None) -> Fits:
        """Return the fits once the `chosen` sources rest. One that has gone far gets new stamps and weights."""
        for _ in range(FINAL_PASSES):
            before, fits = fits, self.fit(fits, chosen, self._parameters.iterations, observer)
            moved = self._space.parameters_of(fits) - self._space.parameters_of(before)
            chosen = chosen & (abs(moved / self._space.prior_scatter(fits)).max(axis=1) > LONGEST_STEP)
        return fits

    def first_significance(self, fits: Fits, chosen: np.ndarray, doubt: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the best significance of each of the `chosen` new sources, at its first shape. The others get 0.

        `doubt` is a further error of their fluxes, by chosen source and image.
        """
        rows, significance = np.flatnonzero(chosen), np.zeros(len(fits))
        if len(rows):
            stamps = StampSet(self._backend, self._planes, fits, rows, self._parameters)
            weights = stamps.weigh(fits, fits.fluxes)
            normal = stamps.products(fits, fits.fluxes, weights, np.ones(stamps.usable.shape, bool), FIRST_SHAPE_TERM)
            normal = normal.reshape(len(rows), -1, FIRST_SHAPE_TERM, FIRST_SHAPE_TERM)
            variance = 1 / (normal[..., BODY, BODY] + 1e-100)
            significance[rows] = (normal[..., BODY, RESIDUAL] * variance / np.sqrt(variance + doubt**2)).max(axis=1)
        return significance

    def with_envelopes(self, fits: Fits, chosen: np.ndarray) -> Fits:
        """Return the fits with a point within each `chosen` source in which both a body and a point are significant.

        It is tried for the sources that are compact and bright, and for those that have a sharp peak.
        """
        parameters = self._parameters
        width = ellipses.width(fits.model + self.beam_size)
        is_compact = width < parameters.compact * self.beam
        is_bright = fits.significance.max(axis=1) > parameters.compact_significance
        has_sharp_peak = fits.two_parts > ENVELOPE_HINT * parameters.envelope
        tried = ((is_compact & is_bright) | has_sharp_peak) & chosen & ~fits.enveloped
        tried &= not parameters.point_sources

        trial = fits.copy()
        envelope_square = np.maximum(width[tried], parameters.envelope_size * self.beam) ** 2 - self.beam**2
        trial.model[tried] = envelope_square[:, None, None] * np.eye(2)
        trial.profile[tried] = fits.expected[tried, PROFILE]
        trial.expected[tried, OUTLINE] = self._space.parameters_of(trial[tried])[:, OUTLINE]
        trial.enveloped[tried] = True
        for _ in range(2):  # the first weights are those of a poor fit
            trial = self.fit_roughly(trial, tried)
        wideness = ellipses.width(trial.model + self.beam_size) / (USUAL_ENVELOPE * self.beam)
        kept = tried & (trial.two_parts > parameters.envelope * np.maximum(wideness, 1))
        trial.put(~kept, fits[~kept])
        return trial

    def is_at_maximum(self, shapes: Shapes) -> np.ndarray:
        """Return whether each source's body has reached the maximum size."""
        return (ellipses.axes(shapes.model)[0] >= 0.999 * self._space.max_size) & (self._space.max_size > 0)

    def settled(self, fits: Fits, is_known: np.ndarray | None = None) -> Shapes:
        """Return the final shapes, in which the sizes of likely points have shrunk to nothing.

        A shape that `is_known` is kept, and tells of the others.
        """
        excess = np.log(ellipses.width(fits.model + self.beam_size) / self.beam)
        evidence = resolution.size_evidence(excess, fits.width_error, self._parameters)
        is_sure = fits.enveloped if is_known is None else fits.enveloped | is_known
        evidence[is_sure] = np.where(excess[is_sure] > 1e-6, np.inf, -np.inf)
        reach = min(resolution.REACH * self.beam, resolution.HALO_SHARE * self._planes[0].halo)
        shares = resolution.size_shares(fits.x, fits.y, evidence, reach, self._parameters)
        model = fits.model * np.where(is_sure, 1, shares)[:, None, None]
        return Shapes(fits.x, fits.y, model=model, profile=fits.profile, enveloped=fits.enveloped).copy()

    def _note(self, observer: Observer, fluxes: np.ndarray, steps: np.ndarray) -> None:
        """Tell the observer by what share a step has changed the fluxes of each image."""
        changes = abs(steps).sum(axis=(0, 2)) / np.maximum(fluxes.sum(axis=(0, 2)), 1e-30)
        for plane, change in zip(self._planes, changes.tolist(), strict=True):
            observer.note("convergence", band=plane.name, change=change)

    def _step(
        self, fits: Fits, normal: np.ndarray, damping: np.ndarray, last_step: np.ndarray
    ) -> tuple[Fits, np.ndarray, np.ndarray]:
        """Return the fits after one step, that step in scatters of the priors, and its damping factor."""
        equations = shape_equations(normal, fits.fluxes, fits.enveloped, self._outranked, self._parameters.shown)
        shape_parameters = self._space.parameters_of(fits)
        scatter = self._space.prior_scatter(fits)

        # In units of the scatters, the curvature of the priors is the identity.
        chain = jacobian(shape_parameters) * scatter[:, None]
        curvature = np.einsum("ni,nijk->njk", equations.band_weight, equations.curvature)
        precision = chain.mT @ curvature @ chain + np.eye(COUNT)
        in_order = ["einsum_path", (0, 1), (0, 1)]
        pull = np.einsum("ni,nij,njk->nk", equations.band_weight, equations.slope, chain, optimize=in_order)
        pull -= (shape_parameters - fits.expected) / scatter
        covariance = np.linalg.inv(precision)
        step = (covariance @ pull[..., None])[..., 0]

        turns_back = (step * last_step).sum(axis=1) < 0
        damping = np.where(turns_back, DAMPING_FALL * damping, np.minimum(DAMPING_RISE * damping, 1))
        excess_length = np.maximum(abs(step).max(axis=1) / LONGEST_STEP, 1)
        step *= (damping / excess_length)[:, None]
        moved = self._space.bounded(fits, shape_parameters + step * scatter)
        taken = (self._space.parameters_of(moved) - shape_parameters) / scatter

        flux_fall = equations.flux_response @ (chain @ taken[..., None])[:, None]
        moved.fluxes = np.maximum(equations.fluxes - flux_fall[..., 0], 0)
        moved.significance = equations.significance
        precision_from_data = np.maximum(1 / abs(covariance[:, LOG_WIDTH, LOG_WIDTH]) - 1, 1e-6)
        moved.width_error = scatter[:, LOG_WIDTH] / np.sqrt(precision_from_data)
        observed, heard = self._observed, normal * equations.unmasked[..., None, None]
        moved.two_parts = two_parts_significance(heard[:, observed], fits.fluxes[:, observed], fits.enveloped)
        # For a bright source the errors are the mismatch of its profile, and not the noise.
        in_errors = np.sqrt(abs(np.einsum("nj,njk,nk->n", taken, precision, taken)))
        moved.change = np.minimum(in_errors, abs(taken).max(axis=1) / self._parameters.mismatch)
        return moved, step, damping
