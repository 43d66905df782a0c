"""The stamps of some sources in some images, and the steps that fit them. All of that stays on the device."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpusources.backends.protocol import Array, Backend
from gpusources.backends.protocol.fits import (
    FIRST_SHAPE_TERM,
    LAYOUT_COLUMNS,
    LEAST_SAMPLES,
    MODEL_COLUMNS,
    NOTE_MASKED,
    SAMPLES,
    STAMP,
    TERMS,
    Fit,
    Neighbours,
    StampImage,
    Stamps,
    StepRules,
)
from gpusources.method import ellipses
from gpusources.method.data import Plane, Shapes, require_finite
from gpusources.method.default.backgrounds import backgrounds
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.neighbours import touching

LEAST_SPACING = 1.2  # nodes of a plane's lattice, or pixels of its map: closer samples would show them
MOST_ALONG_BEAM = 5.0  # spacings: a stamp must hold the ends of a long beam, or a point would pass for a ridge
NEIGHBOUR_REACH = 1.5  # FWHM: a source this near to a stamp is subtracted from it


class Pairs(NamedTuple):
    """Pairs of sources, both ways round."""

    source: np.ndarray
    neighbour: np.ndarray
    overlap: np.ndarray  # the correlation of their Gaussians, by image if their sizes were


class Solved(NamedTuple):
    """The arrays of a `Fit` on the host. Each runs over the chosen sources and then over the images."""

    models: np.ndarray
    notes: np.ndarray
    normal: np.ndarray | None

    @property
    def usable(self) -> np.ndarray:
        """Return whether each stamp has enough data."""
        return self.notes[..., NOTE_MASKED] <= SAMPLES - LEAST_SAMPLES


def overlaps(shapes: Shapes, size: np.ndarray) -> Pairs:
    """Return the pairs of sources whose Gaussians of these `size` matrices overlap."""
    source, neighbour = touching(shapes.x, shapes.y, ellipses.axes(size)[0])
    return Pairs(source, neighbour, _correlation(shapes, size[:, None], source, neighbour)[:, 0])


def _correlation(shapes: Shapes, size: np.ndarray, source: np.ndarray, neighbour: np.ndarray) -> np.ndarray:
    """Return, by pair and image, the correlation of two sources' Gaussians, given their `size` in each image."""
    both, width = size[source] + size[neighbour], ellipses.width(size)
    dx, dy = shapes.x[source] - shapes.x[neighbour], shapes.y[source] - shapes.y[neighbour]
    if_concentric = 2 * width[source] * width[neighbour] / np.sqrt(ellipses.determinant(both))
    return if_concentric * np.exp2(-ellipses.distance_squared(both, dx[:, None], dy[:, None]))


def model_table(shapes: Shapes, fluxes: np.ndarray) -> np.ndarray:
    """Return the models of `FitOperations`, by source and then by image, given the two fluxes in each image."""
    table = np.empty((*fluxes.shape[:2], MODEL_COLUMNS))
    table[..., :-2] = np.column_stack([shapes.x, shapes.y, ellipses.entries(shapes.model), shapes.profile])[:, None]
    table[..., -2:] = fluxes
    return table.reshape(-1, MODEL_COLUMNS)


class StampSet:
    """The stamps of the `chosen` sources in all `planes`. The other sources are subtracted as they stand.

    Parameters
    ----------
    fluxes : (sources, images, 2) array
        The first fluxes of the body and the point of all `shapes`, in each plane's normalised unit.
    chosen : (chosen,) int array
        The rising numbers of the sources that are fitted.
    size : (sources, images or 1, 2, 2) array
        The size matrices by which sources disturb each other.
    extra : list of arrays
        Tables that go to the device with the stamps, and are then the attribute `extra`.
    """

    def __init__(
        self,
        backend: Backend,
        planes: list[Plane],
        shapes: Shapes,
        fluxes: np.ndarray,
        chosen: np.ndarray,
        size: np.ndarray,
        parameters: DefaultParameters,
        extra: tuple[np.ndarray, ...] = (),
    ) -> None:
        self._backend, self._chosen, self._images = backend, chosen, len(planes)
        self._backgrounds = backgrounds(parameters.sampling, parameters.ridge_ratio)
        fwhm = ellipses.width(shapes.model[:, None] + [plane.beam_size for plane in planes])
        spacing = _spacing(planes, fwhm[chosen], parameters)
        near = _Near(shapes, chosen, spacing * STAMP / 2, NEIGHBOUR_REACH * fwhm, ellipses.axes(size)[0])
        #: The chosen sources that disturb each other, by their places among the chosen.
        self.pairs = near.pairs(size)
        starts = np.searchsorted(self.pairs.source, np.arange(len(chosen) + 1)).astype(np.int32)
        by_image = np.broadcast_to(self.pairs.overlap, (len(self.pairs.source), len(planes)))
        tables = [
            _layout(planes, shapes.x[chosen], shapes.y[chosen], spacing),
            *near.members(),
            model_table(shapes, fluxes),
            np.repeat(shapes.enveloped[chosen], len(planes)),
            *(starts, self.pairs.neighbour.astype(np.int32), by_image),
        ]
        layout, starts, members, models, enveloped, *others = backend.upload_all([*tables, *extra])
        self._neighbours, self.extra = Neighbours(*others[:3]), others[3:]
        images = [StampImage(plane.image, plane.valid, plane.lattice.first, plane.lattice.step) for plane in planes]
        values, places, notes = backend.cut_stamps(images, layout)
        weights = backend.full((spacing.size, len(self._backgrounds.noise)), 0, np.float32)
        normal = backend.full((spacing.size, TERMS, TERMS), 0, np.float32)
        self._fit = Fit(Stamps(values, places, layout, starts, members), models, enveloped, notes, weights, normal)

    def weigh(self) -> None:
        """Give each stamp the weights for the background that its present residual shows."""
        self._backend.weigh_stamps(self._fit, self._backgrounds)

    def solve(self, terms: int, moving: Array = None) -> None:
        """Find the normal equations in so many `terms`, and the best fluxes, of the `moving` stamps or else of all."""
        self._backend.solve_stamps(self._fit, self._backgrounds, self._all() if moving is None else moving, terms)

    def relax(self, rounds: int, tolerance: float) -> None:
        """Find each flux with its neighbours subtracted, until all steps are under `tolerance` times their errors."""

        def one_round(moving: Array) -> None:
            self.solve(FIRST_SHAPE_TERM, moving)
            self._backend.relax_fluxes(self._fit, moving, tolerance)

        self._until_at_rest(one_round, rounds, 0.0)

    def step(self, shapes: Array, rules: StepRules, steps: int, tolerance: float) -> list[Array]:
        """Take steps in shape until all are under `tolerance` times their errors. Return the tally of each."""
        tallies = []

        def one_step(moving: Array) -> None:
            self.solve(TERMS, moving)
            tallies.append(self._backend.step_shapes(self._fit, moving, shapes, rules).sum(axis=0))

        self._until_at_rest(one_step, steps, tolerance)
        return tallies

    def _all(self) -> Array:
        """Return a mask of all stamps."""
        return self._backend.full((len(self._chosen) * self._images,), True, bool)

    def _until_at_rest(self, step: Callable[[Array], None], most: int, tolerance: float) -> None:
        """Take at `most` so many steps. One in which nothing moves changes nothing, so a GPU is seldom asked."""
        backend, moving = self._backend, self._all()
        for number in range(1, most + 1):
            step(moving)
            moving = backend.wake(self._fit, self._neighbours, tolerance)
            if number % backend.steps_ahead == 0 and number < most and not backend.count(moving).get():
                return

    def solved(self, with_equations: bool = False) -> Solved:
        """Return the fit, once the device has finished it."""
        fit, images = self._fit, self._images
        asked = [self._backend.fetch(array) for array in (fit.models, fit.notes, fit.normal)[: 2 + with_equations]]
        arrays = (require_finite(answer.get(), "the fit of a source") for answer in asked)
        models, notes, *normal = (array.reshape(-1, images, *array.shape[1:]) for array in arrays)
        return Solved(models[self._chosen], notes, normal[0].astype(float) if normal else None)


def _spacing(planes: list[Plane], fwhm: np.ndarray, parameters: DefaultParameters) -> np.ndarray:
    """Return the distance between the samples of a stamp, given each source's `fwhm` in each image."""
    beam_lengths = ellipses.axes(np.array([plane.beam_size for plane in planes]))[0]
    least = [LEAST_SPACING * max(plane.lattice.step, plane.pixel) for plane in planes]
    return np.maximum(fwhm / parameters.sampling, np.maximum(beam_lengths / MOST_ALONG_BEAM, least))


def _layout(planes: list[Plane], x: np.ndarray, y: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return the `layout` of `Stamps`."""
    layout = np.zeros((*spacing.shape, LAYOUT_COLUMNS))
    layout[..., 0], layout[..., 1], layout[..., 2] = x[:, None], y[:, None], spacing
    for number, plane in enumerate(planes):
        shares, sizes = plane.blurred_beam_parts
        layout[:, number, 3 : 3 + 4 * len(shares)] = np.column_stack([shares, ellipses.entries(sizes)]).ravel()
    return layout.reshape(-1, LAYOUT_COLUMNS)


class _Near:
    """The sources that lie near each chosen one.

    Lengths are in pixels, by source and image: the `half` widths of the chosen sources' stamps, the `reach` of each
    source's light, and the `major` axis within which it disturbs others.
    """

    def __init__(
        self, shapes: Shapes, chosen: np.ndarray, half: np.ndarray, reach: np.ndarray, major: np.ndarray
    ) -> None:
        self._shapes, self._chosen, self._half, self._reach, self._major = shapes, chosen, half, reach, major
        radius = np.maximum(reach, major).max(axis=1, initial=0)
        radius[chosen] = np.maximum(radius[chosen], half.max(axis=1, initial=0))
        self._place = np.full(len(shapes), -1)
        self._place[chosen] = np.arange(len(chosen))
        own, other = touching(shapes.x, shapes.y, radius)
        kept = np.flatnonzero(self._place[own] >= 0)
        kept = kept[np.argsort(own[kept] * len(shapes) + other[kept])]
        self._own, self._other = own[kept], other[kept]
        self._gap = np.hypot(shapes.x[self._own] - shapes.x[self._other], shapes.y[self._own] - shapes.y[self._other])

    def members(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the `starts` and `members` of `Stamps`."""
        images, count, place = self._reach.shape[1], self._half.size, self._place[self._own]
        pair, image = np.nonzero(self._gap[:, None] < self._half[place] + self._reach[self._other])
        own_models = (self._chosen[:, None] * images + np.arange(images)).ravel()
        stamp = np.concatenate([np.arange(count), place[pair] * images + image])
        model = np.concatenate([own_models, self._other[pair] * images + image])
        starts = np.concatenate([[0], np.cumsum(np.bincount(stamp, minlength=count))])
        return starts.astype(np.int32), model[np.argsort(stamp, kind="stable")].astype(np.int32)

    def pairs(self, size: np.ndarray) -> Pairs:
        """Return the chosen sources that disturb each other in any image, in order, by their places among them."""
        touch = self._gap[:, None] < self._major[self._own] + self._major[self._other]
        kept = touch.any(axis=1) & (self._place[self._other] >= 0)
        own, other = self._own[kept], self._other[kept]
        return Pairs(self._place[own], self._place[other], _correlation(self._shapes, size, own, other) * touch[kept])
