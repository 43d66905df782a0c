"""The shapes of sources, fitted to all detection images at once by damped Gauss-Newton steps.

A source's *figure* is the vector that the priors are stated in: x, y, ln FWHM and two ellipticities with a typical
beam, the edge and the cusp.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.backends.protocol.fits import BODY, FIRST_SHAPE_TERM, POINT, RESIDUAL, TERMS
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane, Shapes
from gpusources.method.default.candidates import Candidates
from gpusources.method.default.fluxes import BOTH, RIDGE, bounded_solution, overlaps, relax
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.stamps import StampSet

POSITION, LOG_WIDTH, OUTLINE, PROFILE = slice(0, 2), 2, slice(2, 5), slice(5, 7)
FIGURE = TERMS - FIRST_SHAPE_TERM
SHAPE = slice(FIRST_SHAPE_TERM, TERMS)
#: Within these edges and cusps a profile falls steadily.
LEAST_PROFILE, MOST_PROFILE = (-0.3, -0.8), (1.5, 1.0)
LONGEST_STEP = 1.0  # scatters of the priors


@dataclass
class Fits(Shapes):
    """Shapes, and what their fit says of them. The second axis runs over the fitted images."""

    expected: np.ndarray  # the figure that the priors centre on
    fluxes: np.ndarray  # by image: of the body and the point
    significance: np.ndarray  # by image. It is negative in a hole.
    cirrus: np.ndarray  # by image: the share of the flux's variance that is no noise
    compactness: np.ndarray  # the area of a typical beam over its own
    width_error: np.ndarray  # of ln FWHM, without the prior
    two_parts: np.ndarray  # the lesser of the significances of a body and a point, each in its best band
    change: np.ndarray  # the last step, in errors


class ShapeFitter:
    """`planes` are the images that have a say. With `fixed`, no source moves."""

    def __init__(self, backend: Backend, planes: list[Plane], parameters: DefaultParameters, fixed: bool) -> None:
        self._backend, self._planes, self._parameters, self._fixed = backend, planes, parameters, fixed
        by_beam = sorted((plane for plane in planes if not plane.derived), key=lambda plane: plane.beam) or planes
        self.beam_size = by_beam[(len(by_beam) - 1) // 2].beam_size
        self.beam = float(ellipses.width(self.beam_size))

    def start(self, candidates: Candidates) -> Fits:
        count = len(candidates)
        shapes = Shapes(
            candidates.x,
            candidates.y,
            model=candidates.size[:, None, None] ** 2 * np.eye(2),
            profile=np.tile([self._parameters.usual_edge, 0.0], (count, 1)),
            enveloped=np.zeros(count, bool),
        )
        return Fits(
            **shapes.arrays(),
            expected=self._figures(shapes),
            fluxes=np.zeros((count, len(self._planes), 2)),
            significance=np.zeros((count, len(self._planes))),
            cirrus=np.zeros((count, len(self._planes))),
            compactness=np.ones(count),
            width_error=np.ones(count),
            two_parts=np.zeros(count),
            change=np.full(count, np.inf),
        )

    def fit(self, fits: Fits, chosen: np.ndarray, iterations: int, observer: Observer | None = None) -> Fits:
        """Cut stamps round the sources in the mask `chosen`, and fit those. The others stay as they are."""
        parameters, rows = self._parameters, np.flatnonzero(chosen)
        fits = fits.copy()
        if not len(rows):
            return fits
        stamps = StampSet(self._backend, self._planes, fits, rows, parameters)
        i, k, overlap = overlaps(fits, fits.model + self.beam_size)
        weights = stamps.weigh(fits, fits.fluxes)
        fits.fluxes = relax(stamps, fits, rows, fits.fluxes, weights, [(i, k)] * len(self._planes), 2, 1.0)
        if np.isinf(fits.change[rows]).any():  # new sources were part of the residual
            weights = stamps.weigh(fits, fits.fluxes)
        fits.cirrus[rows] = weights.cirrus
        moving, damping, last = chosen.copy(), np.ones(len(fits)), np.zeros((len(fits), FIGURE))
        for _ in range(min(iterations, parameters.iterations)):
            now = np.flatnonzero(moving)
            wanted = np.repeat(moving[rows], len(self._planes))
            normal = stamps.products(fits, fits.fluxes, weights, wanted, TERMS).reshape(len(now), -1, TERMS, TERMS)
            stepped, step, damping[now] = self._step(fits[now], normal, damping[now], last[now])
            last[now] = step
            if observer:
                self._note(observer, fits.fluxes, stepped.fluxes - fits.fluxes[now])
            fits.put(now, stepped)
            change = np.where(moving, fits.change, 0)
            moving = chosen & (change + np.bincount(i, overlap * change[k], len(fits)) > parameters.tolerance)
            if not moving.any():
                break
        return fits

    def _note(self, observer: Observer, fluxes: np.ndarray, steps: np.ndarray) -> None:
        changes = abs(steps).sum(axis=(0, 2)) / np.maximum(fluxes.sum(axis=(0, 2)), 1e-30)
        for plane, change in zip(self._planes, changes.tolist(), strict=True):
            observer.note("convergence", band=plane.name, change=change)

    def with_envelopes(self, fits: Fits, chosen: np.ndarray, iterations: int) -> Fits:
        """Try a point within each source that is compact or has a sharp peak. Keep it where both parts are real."""
        parameters = self._parameters
        width = ellipses.width(fits.model + self.beam_size)
        compact = (width < parameters.compact * self.beam) & (fits.significance.max(axis=1) > parameters.clear)
        tried = (compact | (fits.two_parts > parameters.envelope / 2)) & chosen & ~fits.enveloped
        trial = fits.copy()
        size = np.maximum(width[tried], parameters.envelope_size * self.beam) ** 2 - self.beam**2
        trial.model[tried], trial.profile[tried] = size[:, None, None] * np.eye(2), fits.expected[tried, PROFILE]
        trial.expected[tried, OUTLINE] = self._figures(trial[tried])[:, OUTLINE]
        trial.enveloped[tried] = True
        for _ in range(2):  # the first weights are those of a poor fit
            trial = self.fit(trial, tried, iterations)
        kept = tried & (trial.two_parts > parameters.envelope)
        trial.put(~kept, fits[~kept])
        return trial

    def settled(self, fits: Fits) -> Shapes:
        """Noise can only make a point look larger, so a size counts in full from twice the significance it needs."""
        growth = np.log(ellipses.width(fits.model + self.beam_size) / self.beam) / fits.width_error
        share = np.clip(growth / max(self._parameters.resolved, 1e-9) - 0.5, 0, 1)
        model = fits.model * np.where(fits.enveloped, 1, share)[:, None, None]
        return Shapes(fits.x, fits.y, model=model, profile=fits.profile, enveloped=fits.enveloped).copy()

    def _figures(self, shapes: Shapes) -> np.ndarray:
        xx, xy, yy = ellipses.entries(shapes.model + self.beam_size).T
        square = np.sqrt(xx * yy - xy**2)
        outline = np.log(square) / 2, (xx - yy) / 2 / square, xy / square
        return np.column_stack([shapes.x, shapes.y, *outline, shapes.profile])

    def _bounded(self, fits: Fits, figures: np.ndarray) -> Fits:
        """With these figures, as far as they are allowed."""
        parameters, expected = self._parameters, fits.expected
        shift = figures[:, POSITION] - expected[:, POSITION]
        allowed = parameters.shift * np.exp(expected[:, LOG_WIDTH]) * (not self._fixed)
        shift *= np.minimum(allowed / (np.hypot(*shift.T) + 1e-30), 1)[:, None]
        log_width, plus, cross = figures[:, OUTLINE].T
        square = np.exp(2 * np.minimum(log_width, expected[:, LOG_WIDTH] + np.log(parameters.most_growth)))
        mean = np.sqrt(1 + plus**2 + cross**2)
        size = square[:, None, None] * ellipses.symmetric(mean + plus, cross, mean - plus)
        large, small, angle = ellipses.eigen(size - self.beam_size)
        most = max(plane.max_size for plane in self._planes) ** 2
        x, y = (expected[:, POSITION] + shift).T
        return replace(
            fits,
            x=x,
            y=y,
            model=ellipses.from_eigen(np.clip(large, 0, most), np.clip(small, 0, most), angle),
            profile=np.clip(figures[:, PROFILE], LEAST_PROFILE, MOST_PROFILE),
        )

    def _scatter(self, fits: Fits) -> np.ndarray:
        """Of the priors."""
        parameters = self._parameters
        position = 1e-6 if self._fixed else parameters.position_scatter
        outline = parameters.size_scatter, parameters.shape_scatter, parameters.shape_scatter
        scatter = np.tile([position, position, *outline, *[parameters.profile_scatter] * 2], (len(fits), 1))
        scatter[:, POSITION] *= np.exp(fits.expected[:, LOG_WIDTH, None])
        return scatter

    def _step(
        self, fits: Fits, normal: np.ndarray, damping: np.ndarray, last: np.ndarray
    ) -> tuple[Fits, np.ndarray, np.ndarray]:
        """The fits after one step, that step in scatters, and its damping. A step that turns back is damped more."""
        fluxes, right = bounded_solution(normal, fits.fluxes, fits.enveloped[:, None])
        squares = (fluxes * right).sum(axis=-1)
        say = np.maximum(1 - self._parameters.shown**2 / (squares + 1e-30), 0)
        # The same cirrus lies in all images, so several say little more than one.
        say /= np.maximum(say.sum(axis=1, keepdims=True), 1)
        # The fluxes follow the shape, so they are taken out of its equations.
        coupling = normal[..., BOTH, SHAPE]
        following = _free_inverse(normal[..., BOTH, BOTH], fluxes > 0) @ coupling
        curvature = normal[..., SHAPE, SHAPE] * (1 + RIDGE * np.eye(FIGURE)) - coupling.mT @ following
        slope = normal[..., SHAPE, RESIDUAL] - ((fluxes - fits.fluxes)[..., None, :] @ coupling)[..., 0, :]

        figures, scatter = self._figures(fits), self._scatter(fits)
        chain = _chain(figures) * scatter[:, None]
        matrix = chain.mT @ np.einsum("ni,nijk->njk", say, curvature) @ chain + np.eye(FIGURE)
        pull = np.einsum("ni,nij,njk->nk", say, slope, chain, optimize=["einsum_path", (0, 1), (0, 1)])
        pull -= (figures - fits.expected) / scatter
        covariance = np.linalg.inv(matrix)
        step = (covariance @ pull[..., None])[..., 0]
        damping = np.where((step * last).sum(axis=1) < 0, damping / 2, np.minimum(1.3 * damping, 1))
        step *= (damping / np.maximum(abs(step).max(axis=1) / LONGEST_STEP, 1))[:, None]

        moved = self._bounded(fits, figures + step * scatter)
        taken = (self._figures(moved) - figures) / scatter
        fluxes -= (following @ (chain @ taken[..., None])[:, None])[..., 0]
        moved.fluxes = np.maximum(fluxes, 0)
        hole = right[..., 0] / np.sqrt(normal[..., BODY, BODY] + 1e-100)
        moved.significance = np.where(squares > 0, np.sqrt(abs(squares)), hole)
        moved.compactness = (self.beam / ellipses.width(moved.model + self.beam_size)) ** 2
        from_data = np.maximum(1 / abs(covariance[:, LOG_WIDTH, LOG_WIDTH]) - 1, 1e-6)
        moved.width_error = scatter[:, LOG_WIDTH] / np.sqrt(from_data)
        moved.two_parts = self._two_parts(normal, fits.fluxes, fits.enveloped)
        # For a bright source the errors are the mismatch of its profile, and not the noise.
        in_errors = np.sqrt(abs(np.einsum("nj,njk,nk->n", taken, matrix, taken)))
        moved.change = np.minimum(in_errors, abs(taken).max(axis=1) / self._parameters.mismatch)
        return moved, step, damping

    def _two_parts(self, normal: np.ndarray, fluxes: np.ndarray, enveloped: np.ndarray) -> np.ndarray:
        """The body must be more than a point could give. A point that is kept must be more than a smaller body."""
        real = [number for number, plane in enumerate(self._planes) if not plane.derived] or slice(None)
        normal, fluxes = normal[:, real], fluxes[:, real]
        terms = [RESIDUAL, POINT, BODY, *range(FIRST_SHAPE_TERM + OUTLINE.start, FIRST_SHAPE_TERM + OUTLINE.stop)]
        left = normal[..., terms, :][..., terms]
        left[~enveloped, :, 3:], left[~enveloped, :, :, 3:] = 0, 0
        while left.shape[-1] > 2:
            pivot = left[..., -1:, -1:] * (1 + 100 * RIDGE) + 1e-100
            left = left[..., :-1, :-1] - left[..., :-1, -1:] * left[..., -1:, :-1] / pivot
        precision = abs(left[..., 1, 1]) + 1e-100
        point = (fluxes[..., 1] + left[..., 1, 0] / precision) * np.sqrt(precision)
        unlike = normal[..., BODY, BODY] - normal[..., BODY, POINT] ** 2 / (normal[..., POINT, POINT] + 1e-100)
        return np.minimum(point.max(axis=1), (fluxes[..., 0] * np.sqrt(abs(unlike))).max(axis=1))


def _free_inverse(matrix: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverses of 2x2 matrices within their `free` rows and columns, and 0 outside."""
    both = free[..., None] & free[..., None, :]
    return ellipses.inverse(np.where(both, matrix * (1 + RIDGE * np.eye(2)), np.eye(2))) * both


def _chain(figures: np.ndarray) -> np.ndarray:
    """The derivatives of the models' columns by the figures."""
    log_width, plus, cross = figures[:, OUTLINE].T
    mean = np.sqrt(1 + plus**2 + cross**2)
    by_outline = [
        [2 * (mean + plus), plus / mean + 1, cross / mean],
        [2 * cross, 0 * mean, 1 + 0 * mean],
        [2 * (mean - plus), plus / mean - 1, cross / mean],
    ]
    chain = np.tile(np.eye(FIGURE), (len(figures), 1, 1))
    chain[:, OUTLINE, OUTLINE] = (np.exp(2 * log_width) * np.array(by_outline)).transpose(2, 0, 1)
    return chain
