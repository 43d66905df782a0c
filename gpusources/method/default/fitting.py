"""Each source as an elliptical profile on its own sloping background, with its neighbours' models subtracted.

All bands share a source's position. Its size in a band is drawn toward the size that the other bands give, by as much
as the band's own signal is weak. The device sums the normal equations; the host solves them, a few numbers a source.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, require_finite
from gpusources.method.default.linking import Seeds
from gpusources.method.default.scales import RATIO, ladder

#: The full axis of the fitted area in FWHM, by amplitude over error: a bright source's wings rise above the cirrus.
WINDOW = ((10.0, 50.0), (2.35, 3.2))
#: The full axis of a profile in FWHM, by wing.
REACH = ((-0.5, 0.0, 0.5), (1.9, 3.6, 6.0))
USUAL_WING = -0.15  # of a resolved core, which has an edge, as a Bonnor-Ebert sphere does
WINGS = (-0.4, 0.5)
DAMPING = 0.7  # blended neighbours move at once, and would overshoot
MOMENTUM = 0.8  # of the common size
LONGEST_STEP = 0.4
#: How far a band's shape may be expected to lie from the common one, in the coordinates of `_coordinates`, and its wing
#: from the usual one.
SHAPE_SCATTER = np.array([0.25, 0.1, 0.1, 0.2])
POSITION_SCATTER = 0.15  # widths, about the detected position
MOST_GROWTH = 2.5  # of the largest scale in which a source had a peak
MOST_ELLIPTICITY = 0.85
GUESS_WEIGHT = 1.5  # the significance that the first guess of a size counts for
MISMATCH = 0.015  # of the amplitude: no source follows the profile exactly
SHAPE, PLANE, DATA = [0, 3, 4, 5, 6], slice(7, 10), -1  # terms of `Backend.fit_sums`; SHAPE has the amplitude first


@dataclass
class Model(Seeds):
    """Profiles in the planes' normalised units. `x` and `y` move, about `home`."""

    home: np.ndarray
    amplitude: np.ndarray  # by band, as all below
    size: np.ndarray
    wing: np.ndarray
    peak_variance: np.ndarray
    flux_variance: np.ndarray  # over the square of the source's area
    assumed: np.ndarray  # the share of the size that is the other bands'
    restless: np.ndarray  # the last change of the flux, over the flux or its error

    @classmethod
    def start(cls, planes: list[Plane], seeds: Seeds) -> "Model":
        size = np.array([plane.beam_size for plane in planes]) + seeds.guess[:, None, None, None] ** 2 * np.eye(2)
        zeros = np.zeros((6, *size.shape[:2]))
        return cls(*seeds.arrays().values(), np.c_[seeds.x, seeds.y], zeros[0], size, *zeros[1:])

    def seeds(self) -> Seeds:
        return Seeds(
            self.home[:, 0], self.home[:, 1], self.width, self.reach, self.guess, self.beam, self.precision, self.bar
        )

    def paint(self, backend: Backend, plane: Plane, band: int) -> Array:
        rows = profiles(self.x, self.y, self.amplitude[:, band], self.size[:, band], self.wing[:, band])
        return backend.paint(plane.image.shape, rows)


def profiles(x: np.ndarray, y: np.ndarray, peak: np.ndarray, size: np.ndarray, wing: np.ndarray) -> np.ndarray:
    """The ellipse table of fitted sources."""
    return ellipses.table(x, y, np.interp(wing, *REACH)[:, None, None] ** 2 * size, peak, size, wing)


def profile_area(wing: np.ndarray) -> np.ndarray:
    """The flux of a fitted source of unit peak and FWHM."""
    return ellipses.profile_area(np.interp(wing, *REACH) ** 2, wing)


def fit(
    backend: Backend, planes: list[Plane], model: Model, sigmas: list[np.ndarray], iterations: int, steer: np.ndarray,
    shift: float,
) -> np.ndarray:  # fmt: skip
    """Improve the model in place, moving no source by more than `shift` widths.

    `sigmas` has each band's fluctuations by rung and source. Only the bands marked `steer` move the positions and
    set the common size. Returns the mean relative change of the fluxes, by iteration and band.
    """
    if not len(model):
        return np.empty((0, len(planes)))
    previous, history = None, []
    for _ in range(iterations):
        errors = np.array([_amplitude_error(p, model.size[:, band], sigmas[band]) for band, p in enumerate(planes)]).T
        errors = np.hypot(errors, MISMATCH * model.amplitude)
        common = _common_size(planes, model, errors, steer)
        # Each band is tied to the last common size, so all would creep: look ahead.
        common, previous = common if previous is None else common + MOMENTUM * (common - previous), common
        stiffness = (POSITION_SCATTER * model.width[:, None]) ** -2
        offset = np.c_[model.x, model.y] - model.home
        curvature, pull = stiffness[..., None] * np.eye(2), -stiffness * offset
        for band, plane in enumerate(planes):
            sums = _normal_equations(backend, plane, model, band, errors[:, band])
            matrix, vector = _step(plane, model, band, sums, _limited(common + plane.beam_size, plane, model.reach))
            if steer[band]:
                curvature, pull = curvature + matrix, pull + vector
        if shift:
            offset += DAMPING * np.linalg.solve(curvature, pull[..., None])[..., 0]
            offset *= np.minimum(1, shift * model.width / np.maximum(np.hypot(*offset.T), 1e-9))[:, None]
            model.x, model.y = (model.home + offset).T
        history.append(model.restless.mean(axis=0))
    return np.array(history)


def _amplitude_error(plane: Plane, size: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The peak of a Gaussian that reaches one local sigma in the single scale just below its own size."""
    rungs = ladder(plane.beam, plane.max_size)
    errors = sigma / np.array([rung.response(size) for rung in rungs])
    place = np.clip(np.log(0.8 * ellipses.width(size) / rungs[0].scale) / math.log(RATIO), 0, len(rungs) - 1.0001)
    below, rows = place.astype(int), np.arange(len(size))
    return errors[below, rows] ** (1 - place % 1) * errors[below + 1, rows] ** (place % 1)


def _common_size(planes: list[Plane], model: Model, errors: np.ndarray, steer: np.ndarray) -> np.ndarray:
    """The mean size with the beams taken out. A band counts as far as it sees the source and resolves it."""
    own = model.size - np.array([plane.beam_size for plane in planes])
    resolved = np.minimum(model.reach[:, None] / ellipses.width(model.size), 1) ** 4
    weight = np.maximum(model.amplitude / errors, 0) ** 2 * resolved * steer
    guess = (GUESS_WEIGHT * model.guess[:, None, None]) ** 2 * np.eye(2)
    return (guess + np.einsum("nb,nbij->nij", weight, own)) / (GUESS_WEIGHT**2 + weight.sum(axis=1))[:, None, None]


def _coordinates(size: np.ndarray) -> np.ndarray:
    """A shape as the logarithm of its mean curvature, and two ellipticities."""
    xx, xy, yy = size[:, 0, 0], size[:, 0, 1], size[:, 1, 1]
    return np.c_[np.log(2 * (xx + yy) / ellipses.determinant(size)), (yy - xx) / (xx + yy), -2 * xy / (xx + yy)]


def _size(coordinates: np.ndarray) -> np.ndarray:
    shrink = np.minimum(1, MOST_ELLIPTICITY / np.maximum(np.hypot(*coordinates[:, 1:].T), 1e-9))
    plus, cross = coordinates[:, 1:].T * shrink
    return 4 * ellipses.inverse(np.exp(coordinates[:, 0, None, None]) * ellipses.symmetric(1 + plus, cross, 1 - plus))


def _limited(size: np.ndarray, plane: Plane, reach: np.ndarray) -> np.ndarray:
    """No smaller than the beam, and no larger than the maximum size or than detection makes credible."""
    large, small, angle = ellipses.eigen(size - plane.beam_size)
    most = np.minimum(max(plane.max_size**2 - plane.beam**2, 0), (MOST_GROWTH * reach) ** 2)
    return plane.beam_size + ellipses.from_eigen(np.clip(large, 0, most), np.clip(small, 0, most), angle)


def _normal_equations(backend: Backend, plane: Plane, model: Model, band: int, error: np.ndarray) -> np.ndarray:
    """Products of the terms amplitude, x, y, the three shape coordinates, the wing and the data, with the plane eliminated.

    Pixels are correlated, so the products are scaled to give `error` for an amplitude at a fixed shape.
    """
    size, amplitude = model.size[:, band], model.amplitude[:, band]
    window = np.interp(amplitude / error, *WINDOW)[:, None, None]
    rows = ellipses.table(model.x, model.y, window**2 * size, amplitude, size, model.wing[:, band])
    sums = backend.fit_sums(plane.image, plane.valid, model.paint(backend, plane, band), rows)
    require_finite(sums, f"the fits of band {plane.name}")
    signal, mean = np.maximum(amplitude, 0), (rows[:, 3] + rows[:, 5]) / 2
    change = np.zeros((len(model), sums.shape[1], 8))
    change[:, 0, 0] = change[:, DATA, DATA] = 1
    change[:, 1, 1] = change[:, 2, 2] = change[:, 6, 6] = signal
    change[:, 3:6, 3] = signal[:, None] * rows[:, 3:6]
    change[:, 3, 4], change[:, 5, 4], change[:, 4, 5] = signal * mean, -signal * mean, signal * mean
    change[:, PLANE] = -np.linalg.solve(sums[:, PLANE, PLANE] + 1e-6 * np.eye(3), sums[:, PLANE] @ change)
    sums = change.transpose(0, 2, 1) @ sums @ change
    seen = sums[:, 0, 0] > 1e-3
    sums *= (seen / np.maximum(sums[:, 0, 0], 1e-3) / error**2)[:, None, None]
    sums[~seen, 0, 0], sums[~seen, 0, DATA] = 1e-12, -1e-12 * amplitude[~seen]  # no data: the amplitude fades
    return sums


def _step(
    plane: Plane, model: Model, band: int, sums: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Update one band's amplitudes and shapes. Returns its normal equations for the positions."""
    amplitude, wing, prior = model.amplitude[:, band].copy(), model.wing[:, band].copy(), SHAPE_SCATTER**-2
    here = np.c_[_coordinates(model.size[:, band]), wing]
    vector = sums[:, SHAPE, DATA]
    usual_wing = USUAL_WING * (1 - (plane.beam / ellipses.width(expected)) ** 2)
    vector[:, 1:] += prior * (np.c_[_coordinates(expected), usual_wing] - here)
    covariance = np.linalg.inv(sums[:, SHAPE][:, :, SHAPE] + np.diag([0, *prior]))
    step = covariance @ vector[..., None]
    there = here + DAMPING * np.clip(step[:, 1:, 0], -LONGEST_STEP, LONGEST_STEP)
    model.size[:, band], model.wing[:, band] = (
        _limited(_size(there[:, :3]), plane, model.reach),
        np.clip(there[:, 3], *WINGS),
    )
    taken = (
        np.c_[_coordinates(model.size[:, band]), model.wing[:, band]] - here
    )  # the amplitude follows from the limits too
    rise = (DAMPING * sums[:, 0, DATA] - (sums[:, 0, 3:DATA] * taken).sum(axis=1)) / sums[:, 0, 0]
    model.amplitude[:, band] += rise

    spread = np.log(profile_area(wing + 0.01) / profile_area(wing)) / 0.01
    flux_gradient = np.c_[np.ones(len(model)), -amplitude, 0 * wing, 0 * wing, amplitude * spread]
    model.peak_variance[:, band] = covariance[:, 0, 0]
    model.flux_variance[:, band] = np.einsum("ni,nij,nj->n", flux_gradient, covariance, flux_gradient)
    model.assumed[:, band] = covariance[:, 1, 1] * prior[0]
    model.restless[:, band] = abs((flux_gradient * np.c_[rise, taken]).sum(axis=1)) / np.sqrt(
        amplitude**2 + model.flux_variance[:, band]
    )
    coupling = sums[:, 1:3][:, :, SHAPE]
    return sums[:, 1:3, 1:3] - coupling @ covariance @ coupling.transpose(0, 2, 1), sums[:, 1:3, DATA] - (
        coupling @ step
    )[..., 0]
