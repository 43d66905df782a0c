"""`FitOperations` on the CPU."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpusources.backends.cpu import fitting, steps
from gpusources.backends.cpu.threads import Threaded
from gpusources.backends.protocol import Array
from gpusources.backends.protocol.fits import NOTE_COLUMNS, SAMPLES, Backgrounds, Fit, Neighbours, StampImage, StepRules

STAMP_WORK = 5_000  # pixels that take as long as a stamp
STAMPS_AT_ONCE = 256  # so few stay in the cache


class CpuFits(Threaded):
    """See `FitOperations` for what each operation does."""

    def cut_stamps(self, images: Sequence[StampImage], layout: Array) -> tuple[Array, Array, Array]:
        values = np.empty((len(layout) // len(images), len(images), SAMPLES), np.float32)
        lattices = [
            (layout[number :: len(images), :3] - [*first, 0]) / step for number, (*_, first, step) in enumerate(images)
        ]

        def part(start: int, stop: int) -> None:
            for number, (image, valid, *_) in enumerate(images):
                fitting.cut_stamps(start, stop, image, valid, lattices[number], number, values)

        self._split(part, len(values), each=STAMP_WORK * len(images))
        by_stamp = values.reshape(-1, SAMPLES)
        places, notes = np.empty(by_stamp.shape, np.int32), np.zeros((len(layout), NOTE_COLUMNS))
        fitting.fill_stamps(by_stamp, places, notes)
        return by_stamp, places, notes

    def weigh_stamps(self, fit: Fit, backgrounds: Backgrounds) -> None:
        rows, whiteners = np.arange(len(fit.notes)), backgrounds.whiteners.reshape(-1, SAMPLES**2)
        kinds = whiteners, backgrounds.freedom, backgrounds.log_priors, backgrounds.noise

        def part(start: int, stop: int) -> None:
            for some, residuals in _stamp_terms(fit, rows, start, stop, 1):
                fitting.weigh(residuals, *kinds, fit.notes[some], fit.weights[some])

        self._split(part, len(rows), each=STAMP_WORK)

    def solve_stamps(self, fit: Fit, backgrounds: Backgrounds, moving: Array, terms: int) -> None:
        rows, precisions = np.flatnonzero(moving), backgrounds.precisions.reshape(-1, SAMPLES**2)

        def part(start: int, stop: int) -> None:
            for some, made in _stamp_terms(fit, rows, start, stop, terms):
                fitting.products(made, precisions, fit.weights, rows[some], fit.normal)

        self._split(part, len(rows), each=STAMP_WORK)
        steps.best_fluxes(fit.normal, fit.models, _own_models(fit), fit.enveloped, rows, fit.notes)

    def relax_fluxes(self, fit: Fit, moving: Array, tolerance: float) -> None:
        steps.relax(fit.normal, fit.models, _own_models(fit), moving, float(tolerance), fit.notes)

    def step_shapes(self, fit: Fit, moving: Array, shapes: Array, rules: StepRules) -> Array:
        tally = np.empty((len(shapes), len(rules.observed), 3))
        state = fit.normal, fit.models, _own_models(fit), fit.enveloped, fit.notes, moving, shapes
        steps.step_shapes(*state, rules.outranked, rules.observed, np.array(rules[2:], float), tally)
        return tally

    def wake(self, fit: Fit, neighbours: Neighbours, tolerance: float) -> Array:
        moving = np.empty(len(fit.notes), bool)
        steps.wake(fit.notes, *neighbours, float(tolerance), moving)
        return moving


def _own_models(fit: Fit) -> np.ndarray:
    """Return the number of each stamp's own model."""
    return fit.stamps.members[fit.stamps.starts[:-1]]


def _stamp_terms(fit: Fit, rows: np.ndarray, start: int, stop: int, terms: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield parts of a range of `rows`, with their terms."""
    for first in range(start, stop, STAMPS_AT_ONCE):
        some = slice(first, min(first + STAMPS_AT_ONCE, stop))
        made = np.empty((some.stop - first, terms, SAMPLES), np.float32)
        fitting.stamp_terms(*fit.stamps, fit.models, rows[some], made)
        yield some, made
