"""Each source as an elliptical profile on its own sloping background, with its neighbours' models subtracted.

All bands share a source's position. Its size in a band is drawn toward the size that the other bands give, by as much
as the band's own signal is weak. The device sums the normal equations; the host solves them, a few numbers a source.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gpusources.backends.protocol import FIT_TERMS, Backend
from gpusources.method import ellipses
from gpusources.method.data import Plane, require_finite
from gpusources.method.default.model import Model, profile_area, profiles
from gpusources.method.default.overlaps import close_pairs, overlaps
from gpusources.method.default.scales import RATIO, ladder, response

#: The full axis of the fitted area in FWHM, by amplitude over error: a bright source's wings rise above the cirrus.
WINDOW = ((6.0, 12.0, 30.0), (1.9, 2.45, 3.2))
USUAL_WING = -0.7  # of a Bonnor-Ebert sphere. The beam takes it toward 0, as the cube of the resolved share
WINGS = (-0.8, 0.5)
#: Blended neighbours move at once. A step is cut to DAMPING, and to STABLE over the sum of a source's overlaps, itself
#: included: above 2 the amplitudes of a tight group would swing ever wider.
DAMPING, STABLE = 0.7, 1.8
MOMENTUM = 0.8  # of the common size
LONGEST_STEP = 0.4
#: How far a band's shape may be expected to lie from the common one, in the coordinates of `_coordinates`.
SHAPE_SCATTER = np.array([0.25, 0.15, 0.15, 0.25])
POSITION_SCATTER = 0.15  # widths, about the detected position
MOST_GROWTH = 2.5  # of the largest scale in which a source had a peak
MOST_ELLIPTICITY = 0.85
GUESS_WEIGHT = 1.5  # the significance that the first guess of a size counts for
MISMATCH = 0.01  # of the amplitude: no source follows the profile exactly
SHAPE, PLANE, DATA = [0, 3, 4, 5, 6], slice(7, 10), -1  # terms of `Backend.fit_sums`; SHAPE has the amplitude first


def fit(
    backend: Backend,
    planes: list[Plane],
    model: Model,
    sigmas: list[np.ndarray],
    iterations: int,
    steer: np.ndarray,
    shift: float,
) -> np.ndarray:
    """Improve the model in place, moving no source by more than `shift` widths.

    `sigmas` has each band's fluctuations by rung and source. Only the bands marked `steer` move the positions and
    set the common size. Returns the mean relative change of the fluxes, by iteration and band.
    """
    if not len(model):
        return np.empty((0, len(planes)))
    beams = np.array([plane.beam_size for plane in planes])
    room = np.array([max(plane.max_size**2 - plane.beam**2, 0) for plane in planes])
    limited = partial(_limited, beams, np.minimum(room, (MOST_GROWTH * model.reach[:, None]) ** 2))
    pairs = close_pairs(model)
    previous, history = None, []
    for _ in range(iterations):
        errors = np.array([_amplitude_error(p, model.size[:, band], sigmas[band]) for band, p in enumerate(planes)]).T
        errors = np.hypot(errors, MISMATCH * model.amplitude)
        common = _common_size(beams, model, errors, steer)
        # Each band is tied to the last common size, so all would creep: look ahead.
        expected = limited(beams + (common if previous is None else common + MOMENTUM * (common - previous))[:, None])
        previous = common
        resolved = 1 - (ellipses.width(beams) / ellipses.width(expected)) ** 2  # only so far can a source have an edge
        sums = _normal_equations(backend, planes, model, errors)
        crowding, likeness = overlaps(model, *pairs)
        damping = np.minimum(DAMPING, STABLE / crowding)
        curvature, pull = _step(
            model, sums, _coordinates(expected, USUAL_WING * resolved**3), limited, WINGS[0] * resolved, damping
        )
        _move(model, curvature[:, steer].sum(axis=1), pull[:, steer].sum(axis=1), shift)
        history.append(model.restless.mean(axis=0))
    # A fit takes the neighbours as known. What it could trade with them adds to its errors.
    inflation = crowding**2 / np.maximum(1 - likeness**2, 0.01)
    model.peak_variance, model.flux_variance = model.peak_variance * inflation, model.flux_variance * inflation
    return np.array(history)


def _amplitude_error(plane: Plane, size: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The peak of a Gaussian that reaches one local sigma in the single scale just below its own size."""
    rungs = ladder(plane.beam, plane.max_size)
    place = np.clip(np.log(0.8 * ellipses.width(size) / rungs[0].scale) / math.log(RATIO), 0, len(rungs) - 1.0001)
    numbers = place.astype(int) + np.array([[0], [1]])
    errors = sigma[numbers, np.arange(len(size))] / response(size, rungs[0].scale * RATIO**numbers)
    return errors[0] ** (1 - place % 1) * errors[1] ** (place % 1)


def _common_size(beams: np.ndarray, model: Model, errors: np.ndarray, steer: np.ndarray) -> np.ndarray:
    """The mean size with the beams taken out. A band counts as far as it sees the source and resolves it."""
    resolved = np.minimum(model.reach[:, None] / ellipses.width(model.size), 1) ** 4
    weight = np.maximum(model.amplitude / errors, 0) ** 2 * resolved * steer
    total = (GUESS_WEIGHT * model.guess[:, None, None]) ** 2 * np.eye(2) + np.einsum(
        "nb,nbij->nij", weight, model.size - beams
    )
    return total / (GUESS_WEIGHT**2 + weight.sum(axis=1))[:, None, None]


def _coordinates(size: np.ndarray, wing: np.ndarray) -> np.ndarray:
    """A shape as the logarithm of its mean curvature, two ellipticities, and its wing."""
    xx, xy, yy = size[..., 0, 0], size[..., 0, 1], size[..., 1, 1]
    return np.stack(
        [np.log(2 * (xx + yy) / ellipses.determinant(size)), (yy - xx) / (xx + yy), -2 * xy / (xx + yy), wing], -1
    )


def _size(coordinates: np.ndarray) -> np.ndarray:
    curvature, plus, cross, _ = np.moveaxis(coordinates, -1, 0)
    shrink = np.minimum(1, MOST_ELLIPTICITY / np.maximum(np.hypot(plus, cross), 1e-9))
    form = ellipses.symmetric(1 + plus * shrink, cross * shrink, 1 - plus * shrink)
    return 4 * ellipses.inverse(np.exp(curvature)[..., None, None] * form)


def _limited(beams: np.ndarray, most: np.ndarray, size: np.ndarray) -> np.ndarray:
    """No smaller than the beam, and no larger than the maximum size or than detection makes credible."""
    large, small, angle = ellipses.eigen(size - beams)
    return beams + ellipses.from_eigen(np.clip(large, 0, most), np.clip(small, 0, most), angle)


def _normal_equations(backend: Backend, planes: list[Plane], model: Model, errors: np.ndarray) -> np.ndarray:
    """Products of the terms amplitude, x, y, the four shape coordinates and the data, with the plane eliminated.

    Pixels are correlated, so the products are scaled to give `errors` for an amplitude at a fixed shape.
    """
    x, y, amplitude = model.x[:, None], model.y[:, None], model.amplitude
    window = np.interp(amplitude / errors, *WINDOW)[..., None, None]
    rows = ellipses.table(x, y, window**2 * model.size, amplitude, model.size, model.wing)
    painted = profiles(x, y, amplitude, model.size, model.wing)
    sums = np.empty((*amplitude.shape, FIT_TERMS, FIT_TERMS))
    for band, plane in enumerate(planes):
        image = backend.paint(plane.image.shape, painted[:, band].copy())
        sums[:, band] = backend.fit_sums(plane.image, plane.valid, image, rows[:, band].copy())
    require_finite(sums, "the fits")
    signal = np.where([bool(plane.excess_of) for plane in planes], amplitude, np.maximum(amplitude, 0))
    mean = (rows[..., 3] + rows[..., 5]) / 2
    change = np.zeros((*sums.shape[:3], 8))
    change[..., 0, 0] = change[..., DATA, DATA] = 1
    change[..., 1, 1] = change[..., 2, 2] = change[..., 6, 6] = signal
    change[..., 3:6, 3] = signal[..., None] * rows[..., 3:6]
    change[..., 3, 4], change[..., 5, 4], change[..., 4, 5] = signal * mean, -signal * mean, signal * mean
    change[..., PLANE, :] = -np.linalg.inv(sums[..., PLANE, PLANE] + 1e-6 * np.eye(3)) @ (sums[..., PLANE, :] @ change)
    sums = change.mT @ sums @ change
    seen = sums[..., 0, 0] > 1e-3
    sums *= (seen / np.maximum(sums[..., 0, 0], 1e-3) / errors**2)[..., None, None]
    sums[~seen, 0, 0], sums[~seen, 0, DATA] = 1e-12, -1e-12 * amplitude[~seen]  # no data: the amplitude fades
    return sums


def _step(
    model: Model,
    sums: np.ndarray,
    expected: np.ndarray,
    limited: Callable[[np.ndarray], np.ndarray],
    least_wing: np.ndarray,
    damping: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Update the amplitudes and shapes. Returns each band's normal equations for the positions."""
    amplitude, wing, prior = model.amplitude, model.wing, SHAPE_SCATTER**-2
    here, shape_rows = _coordinates(model.size, wing), sums[..., SHAPE, :]
    vector = shape_rows[..., DATA].copy()
    vector[..., 1:] += prior * (expected - here)
    covariance = np.linalg.inv(shape_rows[..., SHAPE] + np.diag([0, *prior]))
    step = covariance @ vector[..., None]
    there = here + damping[..., None] * np.clip(step[..., 1:, 0], -LONGEST_STEP, LONGEST_STEP)
    model.size, model.wing = limited(_size(there)), np.clip(there[..., 3], least_wing, WINGS[1])
    taken = _coordinates(model.size, model.wing) - here  # the limits may have changed it, and the amplitude follows
    rise = (damping * sums[..., 0, DATA] - (sums[..., 0, 3:DATA] * taken).sum(axis=-1)) / sums[..., 0, 0]
    model.amplitude = amplitude + rise

    spread = np.log(profile_area(wing + 0.01) / profile_area(wing)) / 0.01
    flux_gradient = np.stack([np.ones_like(wing), -amplitude, 0 * wing, 0 * wing, amplitude * spread], -1)
    model.peak_variance, model.assumed = covariance[..., 0, 0], covariance[..., 1, 1] * prior[0]
    model.flux_variance = (flux_gradient[..., None, :] @ covariance @ flux_gradient[..., None])[..., 0, 0]
    model.restless = abs(rise + (flux_gradient[..., 1:] * taken).sum(axis=-1)) / np.sqrt(
        amplitude**2 + model.flux_variance
    )
    coupling = shape_rows[..., 1:3]
    return sums[..., 1:3, 1:3] - coupling.mT @ covariance @ coupling, sums[..., 1:3, DATA] - (coupling.mT @ step)[
        ..., 0
    ]


def _move(model: Model, curvature: np.ndarray, pull: np.ndarray, shift: float) -> None:
    stiffness, offset = (POSITION_SCATTER * model.width[:, None]) ** -2, np.c_[model.x, model.y] - model.home
    step = ellipses.inverse(curvature + stiffness[..., None] * np.eye(2)) @ (pull - stiffness * offset)[..., None]
    offset += DAMPING * step[..., 0]
    offset *= np.minimum(1, shift * model.width / np.maximum(np.hypot(*offset.T), 1e-9))[:, None]
    model.x, model.y = (model.home + offset).T
