"""The shapes of sources, fitted to all detection images at once by damped Gauss-Newton steps."""

from dataclasses import dataclass, fields
from itertools import compress

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.backends.protocol.fits import (
    BODY,
    FIRST_SHAPE_TERM,
    LONGEST_STEP,
    MODEL_FLUXES,
    NOTE_CIRRUS,
    NOTE_SIGNIFICANCE,
    RESIDUAL,
    SHAPE_CHANGE,
    SHAPE_TWO_PARTS,
    SHAPE_WIDTH_ERROR,
    StepRules,
)
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane, Shapes
from gpusources.method.default import resolution
from gpusources.method.default.candidates import Candidates
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.shape_parameters import OUTLINE, PROFILE, Expected, ShapeSpace
from gpusources.method.default.stamps import StampSet

#: Iterations before the stamps are cut anew, for the sizes that they give.
ROUGH_ITERATIONS = 4
FINAL_PASSES = 3
#: Ratios of beams. Up to the first, two images share a source's shape. From the second on, the sharper one decides.
ALIKE, COARSER = 1.2, 1.8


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
        #: By image: it shows heat, and it was observed. One that was made counts so only if there is nothing else.
        self.warm = np.array([plane.warm for plane in planes])
        self.observed = np.array([not plane.derived or all(other.derived for other in planes) for plane in planes])
        by_beam = sorted(compress(planes, self.observed), key=lambda plane: plane.beam)
        #: The size matrix of the typical beam, which is the median one, and its FWHM.
        self.beam_size = by_beam[(len(by_beam) - 1) // 2].beam_size
        self.beam = float(ellipses.width(self.beam_size))
        self._outranked = _outranked(planes)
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
        backend, parameters, rows = self._backend, self._parameters, np.flatnonzero(chosen)
        fits = fits.copy()
        if not len(rows):
            return fits
        stamps = self._stamps(fits, rows, self._space.table(fits[rows]), self._outranked, self.observed)
        stamps.weigh()
        stamps.relax(rounds=2, tolerance=1.0)
        if np.isinf(fits.change[rows]).any():  # new sources were part of the residual
            stamps.weigh()
        shapes, outranked, observed = stamps.extra
        xx, xy, yy = ellipses.entries(self.beam_size)
        rules = StepRules(outranked, observed, xx, xy, yy, self._space.max_size, parameters.shown, parameters.mismatch)
        tallies = stamps.step(shapes, rules, min(iterations, parameters.iterations), parameters.tolerance)

        asked = [backend.fetch(array) for array in (shapes, *(tallies if observer else ()))]
        models, notes, _ = stamps.solved()
        shapes, *tallies = (answer.get() for answer in asked)
        fits.fluxes[rows], fits.cirrus[rows] = models[..., MODEL_FLUXES:], notes[..., NOTE_CIRRUS]
        if iterations:
            fits.x[rows], fits.y[rows], xx, xy, yy, *profile = models[:, 0, :MODEL_FLUXES].T
            fits.model[rows], fits.profile[rows] = ellipses.symmetric(xx, xy, yy), np.transpose(profile)
            fits.significance[rows], fits.change[rows] = notes[..., NOTE_SIGNIFICANCE], shapes[:, SHAPE_CHANGE]
            fits.width_error[rows], fits.two_parts[rows] = shapes[:, SHAPE_WIDTH_ERROR], shapes[:, SHAPE_TWO_PARTS]
        if observer:
            self._note(observer, tallies, unchosen=fits.fluxes[~chosen].sum(axis=(0, 2)))
        return fits

    def _stamps(self, fits: Fits, rows: np.ndarray, *extra: np.ndarray) -> StampSet:
        """Return the stamps of some `rows` of the fits."""
        size = (fits.model + self.beam_size)[:, None]
        return StampSet(self._backend, self._planes, fits, fits.fluxes, rows, size, self._parameters, extra)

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
        """Return, by source and image, the significance of each `chosen` new source at its first shape, or else 0.

        `doubt` is a further error of their fluxes, by chosen source and image.
        """
        rows, significance = np.flatnonzero(chosen), np.zeros(fits.significance.shape)
        if len(rows):
            stamps = self._stamps(fits, rows)
            stamps.weigh()
            stamps.solve(FIRST_SHAPE_TERM)
            normal = stamps.solved(with_equations=True).normal
            assert normal is not None
            variance = 1 / (normal[..., BODY, BODY] + 1e-100)
            significance[rows] = normal[..., BODY, RESIDUAL] * variance / np.sqrt(variance + doubt**2)
        return significance

    def enveloped(self, fits: Fits, chosen: np.ndarray, fwhm: np.ndarray) -> Fits:
        """Return the fits with each `chosen` source begun anew, as a point in a round body of this observed `fwhm`."""
        fits = fits.copy()
        fits.model[chosen] = (fwhm**2 - self.beam**2)[:, None, None] * np.eye(2)
        fits.profile[chosen] = fits.expected[chosen, PROFILE]
        fits.expected[chosen, OUTLINE] = self._space.parameters_of(fits[chosen])[:, OUTLINE]
        fits.enveloped[chosen], fits.change[chosen] = True, np.inf
        return fits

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

    def _note(self, observer: Observer, tallies: list[np.ndarray], unchosen: np.ndarray) -> None:
        """Tell the observer by what share each step has changed the fluxes of each image, with the `unchosen` ones."""
        for fluxes, steps, _ in (tally.T for tally in tallies if tally[0, 2]):
            changes = steps / np.maximum(fluxes + unchosen, 1e-30)
            for plane, change in zip(self._planes, changes.tolist(), strict=True):
                observer.note("convergence", band=plane.name, change=change)


def _outranked(planes: list[Plane]) -> np.ndarray:
    """Return, by image and other image, the share of its weight that the first loses if the other shows a source.

    A coarse image blends a source with what lies round it, and would widen it. A warm band outranks no cold one, as
    it shows a protostar and not its envelope.
    """
    beams, warm = np.array([plane.beam for plane in planes]), np.array([plane.warm for plane in planes])
    return np.clip((beams[:, None] / beams - ALIKE) / (COARSER - ALIKE), 0, 1) * (warm[:, None] | ~warm)
