"""Pixels that hold a number and no data: fill values, declared or not, and the flat tops of clipped peaks."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from gpusources.inputs.borders import mask_soft_border
from gpusources.inputs.patches import LARGE_PATCH, patches

CLIPPED_PATCH = 5  # pixels of the greatest value that cannot be chance
NO_DATUM = 1e29  # no map has such values in any unit
OUTLYING = 10.0  # spreads of the other pixels


def mask_fills(image: np.ndarray, declared: object, tell: Callable[[str], None]) -> None:
    """Set fill values to NaN. `declared` is the header's BLANK, which is often written for floats too."""

    def fill(where: np.ndarray, value: float) -> bool:
        if found := bool(where.any()):
            image[where] = np.nan
            tell(
                f"pixels {f'of {value:g}' if abs(value) < NO_DATUM else 'above 1e29'} are a fill value, and are masked."
            )
        return found

    if (zero := image == 0).any():
        exact = _is_continuous(_census(image)[1])
        zero = patches(zero, np.isnan(image), 2 if exact else LARGE_PATCH)
        image[zero] = np.nan
    if mask_soft_border(image, zero if np.count_nonzero(zero) >= LARGE_PATCH else None):
        tell("its border is nearly constant, or only partly covered, and is masked.")
    if isinstance(declared, int | float) and 0 < abs(declared) < NO_DATUM:
        fill(image == declared, declared)
    if not max(map(abs, extremes := _extremes(image))) < NO_DATUM:
        fill(abs(image) >= NO_DATUM, NO_DATUM)
        extremes = _extremes(image)
    for _ in range(3):  # a map may have several
        values, counts = _census(image)
        suspects = _suspects(image, extremes, values, counts)
        if len(values) < 3 or not any(fill(where, value) for where, value in suspects):
            break
        extremes = _extremes(image)
    top = image == extremes[1]
    if len(values) > 2 * CLIPPED_PATCH and np.count_nonzero(top) >= CLIPPED_PATCH and _is_continuous(counts):
        image[patches(top, None, CLIPPED_PATCH)] = np.nan


def _census(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values of some rows, and how often each occurs."""
    sample = image[:: max(image.size // 100_000, 1)]
    return np.unique(sample[np.isfinite(sample)], return_counts=True)


def _extremes(image: np.ndarray) -> tuple[float, float]:
    return float(np.fmin.reduce(image, None, initial=np.inf)), float(np.fmax.reduce(image, None, initial=-np.inf))


def _is_continuous(counts: np.ndarray) -> bool:
    """Return whether equal values are rare, as they are not in counts, or in a map whose pixels were copied to enlarge
    it.
    """
    return bool(2 * (counts == 1).sum() > len(counts))


def _suspects(
    image: np.ndarray, extremes: tuple[float, float], values: np.ndarray, counts: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield the extremes that lie far from all other values, and the commonest value where it makes patches with a
    step.
    """
    low, high = np.interp([0.02, 0.98], np.linspace(0, 1, len(values)), values)  # percentiles, as they are sorted
    spread = high - low
    for value in extremes:
        if abs(value - np.clip(value, low, high)) > OUTLYING * spread:
            where = image == value
            if np.count_nonzero(where) > 1 or (value < low and value == round(value)):
                rest = _extremes(np.where(where, np.nan, image))
                if abs(value - np.clip(value, *rest)) > OUTLYING * max(spread, (rest[1] - rest[0]) / 30):
                    yield where, value
    value = float(values[counts.argmax()])
    if counts.max() > 10 and _is_continuous(counts):
        where = patches(image == value, None, LARGE_PATCH)
        rim = image[ndimage.binary_dilation(where) & ~where & np.isfinite(image)] if where.any() else values[:0]
        # A sky with no noise is flat too, but meets its sources with no step. A clipped peak is left to the caller.
        clipped = value == extremes[1] and not where[[0, -1]].any() and not where[:, [0, -1]].any()
        if len(rim) and np.median(abs(rim - value)) > 1e-4 * (values[-1] - values[0]) and not clipped:
            yield where, value
