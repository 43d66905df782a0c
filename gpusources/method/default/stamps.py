"""The stamps of some sources in some images, each weighted for the background that its residual shows."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from gpusources.backends.protocol import Array, Backend
from gpusources.backends.protocol.fits import LAYOUT_COLUMNS, MODEL_COLUMNS, SAMPLES, STAMP, Stamps
from gpusources.backends.protocol.images import SIGMA_FLOOR
from gpusources.method import ellipses
from gpusources.method.data import Plane, Shapes, require_finite
from gpusources.method.default.backgrounds import GAPS, backgrounds
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.neighbours import touching

LEAST_SPACING = 1.2  # nodes of a plane's lattice, or pixels of its map: closer samples would show them
MOST_ALONG_BEAM = 5.0  # spacings: a stamp must hold the ends of a long beam, or a point would pass for a ridge
LEAST_SAMPLES = SAMPLES // 4
NEIGHBOUR_REACH = 1.5  # FWHM: a source this near to a stamp is subtracted from it
LEAST_CHANCE = 0.01  # of a background that counts
_BY_DISTANCE = np.argsort(abs(GAPS), axis=1, kind="stable")


@dataclass(frozen=True)
class Weights:
    """The local noise of stamps."""

    on_device: Array  # by stamp and background: its chance, over the variance that it implies
    cirrus: np.ndarray  # by source and image: the share of a flux's variance that is no noise


def model_table(shapes: Shapes, fluxes: np.ndarray) -> np.ndarray:
    """Return the models of `FitOperations`, by source and then by image, given the two fluxes in each image."""
    table = np.empty((*fluxes.shape[:2], MODEL_COLUMNS))
    table[..., :-2] = np.column_stack([shapes.x, shapes.y, ellipses.entries(shapes.model), shapes.profile])[:, None]
    table[..., -2:] = fluxes
    return table.reshape(-1, MODEL_COLUMNS)


class StampSet:
    """The stamps of the `chosen` sources, by source and then by image. The others are subtracted as they stand."""

    def __init__(
        self, backend: Backend, planes: list[Plane], shapes: Shapes, chosen: np.ndarray, parameters: DefaultParameters
    ) -> None:
        self._backend, self._backgrounds = backend, backgrounds(parameters.sampling, parameters.ridge_ratio)
        self._precisions = backend.constant(self._backgrounds.precisions)
        fwhm = ellipses.width(shapes.model[:, None] + [plane.beam_size for plane in planes])
        spacing = _spacing(planes, shapes[chosen], parameters)
        layout, values = np.zeros((*spacing.shape, LAYOUT_COLUMNS)), np.empty((*spacing.shape, SAMPLES), np.float32)
        for number, plane in enumerate(planes):
            shares, sizes = plane.blurred_beam_parts
            layout[:, number, :3] = np.column_stack([shapes.x[chosen], shapes.y[chosen], spacing[:, number]])
            layout[:, number, 3 : 3 + 4 * len(shares)] = np.column_stack([shares, ellipses.entries(sizes)]).ravel()
            columns, rows = plane.lattice.to_nodes(shapes.x[chosen], shapes.y[chosen])
            in_nodes = np.column_stack([columns, rows, spacing[:, number] / plane.lattice.step])
            values[:, number] = backend.cut_stamps(plane.image, plane.valid, in_nodes)
        self._masked = np.isnan(values).sum(axis=-1)
        self.usable = self._masked <= SAMPLES - LEAST_SAMPLES
        values, places = _filled(values.reshape(-1, SAMPLES))
        values -= values.mean(axis=1, keepdims=True)
        self._least_variance = np.maximum(1e-4 * abs(values).max(axis=1, keepdims=True), SIGMA_FLOOR) ** 2
        starts, members = _members(shapes, chosen, spacing * STAMP / 2, NEIGHBOUR_REACH * fwhm)
        arrays = values, places, layout.reshape(-1, LAYOUT_COLUMNS), starts, members
        self._stamps = Stamps(*map(backend.upload, arrays))

    def weigh(self, shapes: Shapes, fluxes: np.ndarray) -> Weights:
        """Return the weight of each possible background under each stamp.

        With its variance v fitted to the N free values of the residual, a background has a posterior chance q in
        proportion to its prior times v ** (-N / 2). Its weight is q / v.

        Parameters
        ----------
        fluxes : (sources, images, 2) array
            The fluxes of the body and the point of all `shapes`, in each plane's normalised unit.
        """
        known = self._backgrounds
        whiteners = self._backend.constant(known.whiteners)
        misfits = self._backend.stamp_misfits(self._stamps, model_table(shapes, fluxes), whiteners)
        freedom = np.maximum(known.freedom - self._masked.reshape(-1, 1), 1)
        variance = require_finite(misfits, "the fit of a source") / freedom + self._least_variance
        chance = softmax(np.log(known.priors) - freedom / 2 * np.log(variance), axis=1)
        chance = np.maximum(chance - LEAST_CHANCE, 0)
        chance /= chance.sum(axis=1, keepdims=True)
        weights = chance / variance * self.usable.reshape(-1, 1)
        noise_share = (chance @ known.noise).reshape(self.usable.shape)
        return Weights(on_device=self._backend.upload(weights.astype(np.float32)), cirrus=1 - noise_share)

    def products(
        self, shapes: Shapes, fluxes: np.ndarray, weights: Weights, wanted: np.ndarray, terms: int
    ) -> np.ndarray:
        """Return the normal equations of the stamps in the mask `wanted`, of shape (stamps, terms, terms)."""
        rows, models = np.flatnonzero(wanted).astype(np.int32), model_table(shapes, fluxes)
        sums = self._backend.stamp_products(self._stamps, models, self._precisions, weights.on_device, rows, terms)
        return require_finite(sums, "the fit of a source").astype(float)


def _spacing(planes: list[Plane], shapes: Shapes, parameters: DefaultParameters) -> np.ndarray:
    """Return the distance between the samples of a stamp, by source and image."""
    spacing = np.empty((len(shapes), len(planes)))
    for number, plane in enumerate(planes):
        fwhm = ellipses.width(shapes.model + plane.beam_size)
        beam_length = float(ellipses.axes(plane.beam_size)[0])
        wanted = np.maximum(fwhm / parameters.sampling, beam_length / MOST_ALONG_BEAM)
        spacing[:, number] = np.maximum(wanted, LEAST_SPACING * max(plane.lattice.step, plane.pixel))
    return spacing


def _filled(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of stamps with no gaps, and the sample at whose place each was read.

    A masked sample repeats the nearest that has data, and the models are read at the place of that one.
    """
    places = np.tile(np.arange(SAMPLES, dtype=np.int32), (len(values), 1))
    missing = np.isnan(values)
    stamp, sample = np.nonzero(missing & ~missing.all(axis=1, keepdims=True))
    missing_by_distance = missing[stamp[:, None], _BY_DISTANCE[sample]]
    nearest = _BY_DISTANCE[sample, missing_by_distance.argmin(axis=1)]
    places[stamp, sample], values[stamp, sample] = nearest, values[stamp, nearest]
    return np.nan_to_num(values, copy=False), places


def _members(shapes: Shapes, chosen: np.ndarray, half: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `starts` and `members` of `Stamps`, given the stamps' half widths and the sources' reaches.

    Both of those are in pixels, by source and image.
    """
    images, radius = reach.shape[1], reach.max(axis=1, initial=0)
    radius[chosen] = np.maximum(radius[chosen], half.max(axis=1, initial=0))
    own, other = touching(shapes.x, shapes.y, radius)
    place = np.full(len(shapes), -1)
    place[chosen] = np.arange(len(chosen))
    own, other = own[place[own] >= 0], other[place[own] >= 0]
    gap = np.hypot(shapes.x[own] - shapes.x[other], shapes.y[own] - shapes.y[other])
    pair, image = np.nonzero(gap[:, None] < half[place[own]] + reach[other])
    own_models = (chosen[:, None] * images + np.arange(images)).ravel()
    stamp = np.r_[np.arange(half.size), place[own[pair]] * images + image]
    model = np.r_[own_models, other[pair] * images + image]
    order = np.argsort(stamp, kind="stable")
    starts = np.searchsorted(stamp[order], np.arange(half.size + 1))
    return starts.astype(np.int32), model[order].astype(np.int32)
