"""Sets up the fits that the device solves, and ties the planes together between them.

All planes share a source's position. Its size in a plane is drawn toward the size that all give together, by as much as
the plane's own signal is weak. Sources that overlap are solved together.
"""

from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import (
    AMPLITUDE,
    CROSS,
    FIT_PROBLEM,
    LOG_WIDTH,
    PLUS,
    POINT,
    SHIFT_X,
    SHIFT_Y,
    STAMP,
    WAKING,
    WING,
    Backend,
    Neighbours,
)
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane, require_finite
from gpusources.method.default.model import REACH, Model, shape_parameters
from gpusources.method.default.parameters import DefaultParameters

BRIGHT = (6.0, 30.0)  # amplitude over error, between which the window grows
WINGS = (-0.8, 0.5)
NARROWEST = 0.4  # beams: no floor at the beam may multiply a flux
MOST_ELLIPTICITY = 1.2
GUESS_WEIGHT = 1.5  # the significance that the first guess of a size counts for
POSITION_SCATTER = 0.15  # widths, about the detected position
WARM_WEIGHT = 0.1  # in a position, of a plane that shows heat more than mass: the rims of cores pull it aside
STABLE = 1.8  # a step is cut to this over the sum of a source's overlaps: above 2 a tight group would swing ever wider
ROUGH_STEPS = 3  # of a fit that another follows
LEAST_ERROR = 1.7  # in cirrus, times the rms that the fit leaves: shapes that follow a poor fit run away together
MOST_GRAIN = 10.0  # the ratio of the squared slopes across a filament and along it that is believed
SHAPE = [LOG_WIDTH, PLUS, CROSS]


@dataclass(frozen=True)
class Fitter:
    """Only the planes marked `steer` move the positions and set the common size."""

    backend: Backend
    planes: list[Plane]
    steer: np.ndarray
    parameters: DefaultParameters
    observer: Observer

    @property
    def beams(self) -> np.ndarray:
        return np.array([plane.beam_size for plane in self.planes])

    def amplitudes(self, model: Model) -> None:
        """Fit nothing else. The errors become what the fits leave, which will do until the sigmas are known."""
        problems = self._problems(model)
        problems["low"][..., POINT:] = problems["high"][..., POINT:] = problems["start"][..., POINT:]
        problems["error"] = 0.003 + 0.01 * abs(model.peak)
        model.error = 0.5 * self._solve(model, problems, False)["rms"] + 1e-6

    def shapes(self, model: Model, *, move: bool = False, first: bool = False, last: bool = False) -> None:
        """Fit the shapes too, and the positions if they are to `move`. At `first` the common size is only a guess."""
        problems, offset = self._problems(model), np.c_[model.x, model.y] - model.home
        self._priors(model, problems, first)
        if move := move and self.parameters.shift > 0:
            for axis, term in enumerate((SHIFT_X, SHIFT_Y)):
                home, far = (
                    problems["start"][..., term] - offset[:, axis, None],
                    (self.parameters.shift * model.width)[:, None],
                )
                problems["mean"][..., term], problems["precision"][..., term] = (
                    home,
                    (POSITION_SCATTER * model.width[:, None]) ** -2,
                )
                problems["low"][..., term] = np.where(self.steer, home - far, problems["low"][..., term])
                problems["high"][..., term] = np.where(self.steer, home + far, problems["high"][..., term])
        problems["start"] = np.clip(problems["start"], problems["low"], problems["high"])
        solutions = self._solve(model, problems, last)
        model.assumed = solutions["covariance"][..., LOG_WIDTH, LOG_WIDTH] * problems["precision"][..., LOG_WIDTH]
        if move:
            self._move(model, problems, solutions)

    def _move(self, model: Model, problems: np.ndarray, solutions: np.ndarray) -> None:
        """To the mean of the planes' positions. One in which the source is more blended than in others counts less."""
        moved = (solutions["value"] - problems["mean"])[..., SHIFT_X : SHIFT_Y + 1]
        prior, variance = problems["precision"][..., SHIFT_X : SHIFT_Y + 1], solutions["variance"][..., :2]
        precision = np.maximum(np.where(variance > 0, 1 / np.maximum(variance, 1e-9), 0), prior)
        weight = self.steer * np.array(
            [1.0 if plane.tracer or plane.is_excess else WARM_WEIGHT for plane in self.planes]
        )
        weight = (weight * model.inflation.min(axis=1, keepdims=True) / model.inflation)[..., None]
        offset = (weight * precision * moved).sum(axis=1) / ((weight * (precision - prior)).sum(axis=1) + prior[:, 0])
        far = self.parameters.shift * model.width[:, None]
        model.x, model.y = (model.home + np.clip(offset, -far, far)).T

    def _problems(self, model: Model) -> np.ndarray:
        """With stamps, windows and errors, and every parameter but the amplitude fixed."""
        problems, size, parameters = np.zeros(model.error.shape, FIT_PROBLEM), model.size, self.parameters
        error = np.hypot(model.error, parameters.mismatch * model.peak)
        window = np.interp(
            np.log(np.maximum(model.peak / error, 1)), np.log(BRIGHT), (parameters.window, parameters.bright_window)
        )
        large, small, angle = ellipses.eigen(size)
        # Never below the first guess: in a window that shrinks with the fit, the plane would take the source.
        least = np.maximum([plane.beam**2 for plane in self.planes], 7.0) + model.guess[:, None] ** 2
        size = window[..., None, None] ** 2 * ellipses.from_eigen(
            np.maximum(large, least), np.maximum(small, least), angle
        )
        problems["block"] = np.ceil(np.sqrt(np.maximum(size[..., 0, 0], size[..., 1, 1])) / (STAMP + 1))
        problems["window"] = 4 * ellipses.inverse(size)[..., [0, 0, 1], [0, 1, 1]]
        position = np.c_[model.x, model.y]
        problems["centre"] = (centre := np.floor(position) + 0.5)[:, None]
        problems["beam"] = self.beams[:, [0, 0, 1], [0, 1, 1]]
        problems["error"] = np.maximum(error, LEAST_ERROR * model.cirrus * np.nan_to_num(model.rms, posinf=0))
        ratio = np.minimum((1 + abs(model.grain)) / (1.000001 - abs(model.grain)), MOST_GRAIN) ** parameters.grain
        tensor = ellipses.from_eigen(1 / ratio, ratio**3, np.angle(model.grain) / 2)[:, None, [0, 0, 1], [0, 1, 1]]
        slopes = model.cirrus * (parameters.smoothness * model.fwhm / problems["block"]) ** 2
        problems["smoothness"] = slopes[..., None] * tensor
        model.value[..., SHIFT_X : SHIFT_Y + 1] = (position - centre)[:, None]
        problems["start"] = problems["low"] = problems["high"] = model.value
        problems["low"][..., AMPLITUDE], problems["high"][..., AMPLITUDE] = -1e30, 1e30
        return problems

    def _priors(self, model: Model, problems: np.ndarray, first: bool) -> None:
        parameters, beams = self.parameters, self.beams
        beam = ellipses.width(beams)
        room = np.array([plane.max_size for plane in self.planes]) ** 2 - beam**2
        room = np.minimum(np.maximum(room, 0), (parameters.most_growth * model.reach[:, None]) ** 2)
        large, small, angle = ellipses.eigen(self._common_size(model, problems["error"], first)[:, None])
        expected = beams + ellipses.from_eigen(np.clip(large, 0, room), np.clip(small, 0, room), angle)
        resolved = 1 - (beam / ellipses.width(expected)) ** 2  # only so far can a source have an edge, or another size
        freedom = 2.5 if first else 0.35 + 0.65 * np.sqrt(np.maximum(resolved, 0))
        freedom = freedom * (1 + model.enveloped[:, None])  # an envelope's size changes more with wavelength
        mean, precision, low, high = (problems[key] for key in ("mean", "precision", "low", "high"))
        mean[..., SHAPE], mean[..., WING] = shape_parameters(expected), parameters.usual_wing * resolved**3
        precision[..., LOG_WIDTH] = (parameters.size_scatter * freedom) ** -2
        precision[..., PLUS] = precision[..., CROSS] = (parameters.shape_scatter * freedom) ** -2
        precision[..., WING] = parameters.wing_scatter**-2
        low[..., LOG_WIDTH], high[..., LOG_WIDTH] = np.log(NARROWEST * beam), np.log(room + 1.01 * beam**2) / 2
        low[..., PLUS:], high[..., PLUS:] = -MOST_ELLIPTICITY, MOST_ELLIPTICITY
        low[..., WING], high[..., WING] = WINGS[0] * resolved, WINGS[1]
        pointed = model.enveloped[:, None] & (model.peak > 0)
        low[..., POINT], high[..., POINT] = 0, np.where(pointed, 2 * model.peak, 0)
        precision[..., POINT] = np.where(pointed, np.maximum(model.peak, 1e-9) ** -2, 0)
        low[..., AMPLITUDE] = np.where(pointed, 0, low[..., AMPLITUDE])

    def _common_size(self, model: Model, error: np.ndarray, first: bool) -> np.ndarray:
        """The mean size with the beams taken out. A plane counts as far as it sees the source and resolves it.

        An envelope takes its size from the cold planes: in a warm one, it is mostly the beam's wings round the point.
        """
        counts = np.minimum(model.reach[:, None] / model.fwhm, 1) ** 4
        counts[model.enveloped] = [plane.tracer > 0 for plane in self.planes]
        weight = np.maximum(model.value[..., AMPLITUDE] / error, 0) ** 2 * counts * self.steer * (not first)
        total = (GUESS_WEIGHT * model.guess[:, None, None]) ** 2 * np.eye(2)
        total += np.einsum("nb,nbij->nij", weight, model.size - self.beams)
        return total / (GUESS_WEIGHT**2 + weight.sum(axis=1))[:, None, None]

    def _solve(self, model: Model, problems: np.ndarray, last: bool) -> np.ndarray:
        neighbours, crowding, likeness = _overlaps(model, problems)
        problems["damping"] = np.minimum(1, STABLE / crowding)
        images, valids = [plane.image for plane in self.planes], [plane.valid for plane in self.planes]
        tolerance, before = self.parameters.tolerance, model.peak * model.fwhm**2
        iterations = self.parameters.iterations if last else min(self.parameters.iterations, ROUGH_STEPS)
        solutions = self.backend.fit(images, valids, problems.T.copy(), neighbours, iterations, tolerance).T
        model.value = require_finite(solutions["value"], "the fits").astype(float, order="C")
        model.covariance = solutions["covariance"].astype(float, order="C")
        model.rms = solutions["rms"] / np.sqrt(
            1 + problems["smoothness"][..., ::2].mean(axis=-1) * (4 * problems["block"] / model.fwhm) ** 2
        )
        model.converged = solutions["change"] <= WAKING * tolerance
        model.inflation = crowding**2 / np.maximum(1 - likeness**2, 0.01)
        change = abs(model.peak * model.fwhm**2 - before) / (np.hypot(model.peak, model.error) * model.fwhm**2)
        for plane, column in zip(self.planes, change.T, strict=True):
            if len(column) and not plane.is_excess:
                self.observer.note("convergence", band=plane.name, change=float(column.mean()))
        return solutions


def _overlaps(model: Model, problems: np.ndarray) -> tuple[Neighbours, np.ndarray, np.ndarray]:
    """The sources that reach into each window. Then the sum and the greatest of each shape's correlations with them."""
    count, planes = problems.shape
    window = STAMP / 2 * problems["block"]
    window = np.minimum(window, ellipses.eigen(ellipses.symmetric(*np.moveaxis(problems["window"], -1, 0)))[1] ** -0.5)
    extent = np.interp(model.value[..., WING], *REACH) / 2.2 * ellipses.axes(model.size)[0]
    i, k = ellipses.neighbours(model.x, model.y, 2 * np.maximum(window, extent).max(axis=1, initial=0))
    i, k = np.divmod(np.unique(np.r_[i * count + k, k * count + i]), max(count, 1))
    gap = np.hypot(model.x[i] - model.x[k], model.y[i] - model.y[k])
    plane, pair = np.nonzero((gap[:, None] < window[i] + extent[k]).T)
    row, other, area = plane * count + i[pair], plane * count + k[pair], model.fwhm.T.ravel() ** 2
    both = area[row] + area[other]
    correlation = 2 * np.sqrt(area[row] * area[other]) / both * np.exp2(-4 * gap[pair] ** 2 / both)
    greatest = np.zeros(count * planes)
    np.maximum.at(greatest, row, correlation)
    total = 1 + np.bincount(row, correlation, count * planes)
    starts = np.searchsorted(row, np.arange(count * planes + 1))
    near = Neighbours(starts.astype(np.int32), other.astype(np.int32))
    return near, total.reshape(planes, count).T, greatest.reshape(planes, count).T
