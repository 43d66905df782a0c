"""`FitOperations` on a GPU."""

from collections.abc import Iterator, Sequence

import cupy
import numpy as np

from gpusources.backends.cuda.transfers import Transfers
from gpusources.backends.protocol import Array
from gpusources.backends.protocol.fits import (
    NOTE_COLUMNS,
    PROFILE,
    SAMPLES,
    Backgrounds,
    Fit,
    Neighbours,
    StampImage,
    StepRules,
)

STAMPS_AT_ONCE = 16384


class CudaFits(Transfers):
    """See `FitOperations` for what each operation does. A stamp that rests costs a kernel only one read."""

    steps_ahead = 15

    def cut_stamps(self, images: Sequence[StampImage], layout: Array) -> tuple[Array, Array, Array]:
        count = layout.shape[0]
        values, places = cupy.empty((count, SAMPLES), np.float32), cupy.empty((count, SAMPLES), np.int32)
        notes, sources = cupy.zeros((count, NOTE_COLUMNS), float), count // len(images)
        for number, (image, valid, first, step) in enumerate(images):
            place, which = (float(first[0]), float(first[1]), step), (layout, number, len(images), sources)
            self._run.items("cut_stamps", sources, image, valid, *image.shape, *place, *which, values, threads=SAMPLES)
        self._run.items("fill_stamps", count, values, count, places, notes)
        return values, places, notes

    def _stamp_terms(self, fit: Fit, moving: Array, terms: int) -> Iterator[tuple[slice, int, Array]]:
        """Yield parts of the stamps: their range, their count, and the terms of those that move."""
        tables, total = (fit.models, *self.constants(PROFILE), moving), moving.size
        for first in range(0, total, STAMPS_AT_ONCE):
            count = min(STAMPS_AT_ONCE, total - first)
            made = cupy.empty((count, terms, SAMPLES), np.float32)
            self._run.items("stamp_terms", count, *fit.stamps, *tables, first, count, terms, made, threads=SAMPLES)
            yield slice(first, first + count), count, made

    def weigh_stamps(self, fit: Fit, backgrounds: Backgrounds) -> None:
        whiteners, *priors, _ = self._backgrounds(backgrounds)
        total, kinds = fit.weights.shape
        for some, count, residuals in self._stamp_terms(fit, self.full((total,), True, bool), 1):
            self._run.items("misfits", count, residuals, count, whiteners, kinds, fit.weights[some], threads=kinds)
        self._run.items("weigh_stamps", total, total, kinds, backgrounds.freedom, *priors, fit.notes, fit.weights)

    def _backgrounds(self, known: Backgrounds) -> list[Array]:
        """Return the whiteners, priors, shares of noise and precisions on the device."""
        return self.constants(known.whiteners, known.log_priors, known.noise, known.precisions)

    def solve_stamps(self, fit: Fit, backgrounds: Backgrounds, moving: Array, terms: int) -> None:
        precisions, (total, kinds) = self._backgrounds(backgrounds)[-1], fit.weights.shape
        for some, count, made in self._stamp_terms(fit, moving, terms):
            weighted, which = cupy.empty(made.shape, np.float32), (moving[some], count, terms)
            weighting = precisions, fit.weights[some], kinds
            self._run.items("weigh_terms", count, made, *weighting, *which, weighted, threads=SAMPLES)
            self._run.items("products", count, made, weighted, *which, fit.normal[some], threads=terms * terms)
        self._run.items("best_fluxes", total, *_state(fit), moving, total, fit.enveloped)

    def relax_fluxes(self, fit: Fit, moving: Array, tolerance: float) -> None:
        self._run.items("relax_fluxes", moving.size, *_state(fit), moving, moving.size, float(tolerance))

    def step_shapes(self, fit: Fit, moving: Array, shapes: Array, rules: StepRules) -> Array:
        count, images = shapes.shape[0], rules.observed.size
        tally, common = cupy.empty((count, images, 3), float), (*rules[:2], *map(float, rules[2:]))
        self._run.items(
            "step_shapes", count, *_state(fit), moving, count, images, fit.enveloped, shapes, *common, tally
        )
        return tally

    def wake(self, fit: Fit, neighbours: Neighbours, tolerance: float) -> Array:
        count, images = fit.notes.shape[0], neighbours.overlaps.shape[1]
        moving = cupy.empty((count,), bool)
        self._run.items("wake", count, fit.notes, count, images, *neighbours, float(tolerance), moving)
        return moving


def _state(fit: Fit) -> tuple[Array, ...]:
    """Return the arrays that every kernel of steps.cu begins with."""
    return fit.normal, fit.models, fit.stamps.starts, fit.stamps.members, fit.notes
