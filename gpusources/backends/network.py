"""The network that reads a peak's patch. It is written once, for NumPy, CuPy and the JAX that trains it.

All rays share their weights, and a ray hears those on either side of it alike. So a mirror, or a turn by a multiple of
22.5 degrees, changes nothing but the direction of the offset.
"""

from types import ModuleType
from typing import Any

import numpy as np

from gpusources.backends.protocol.peaks import ANGLES, RAY_VALUES

NUMBERS, CHANNELS, HIDDEN = 4, 32, 48
#: The columns of the outputs. The offset of the source is in the peak's widths, and its size is ln(FWHM / width).
LOGIT, LOG_SIZE, OFFSET = 0, 1, slice(2, 4)
#: A GPU takes so many peaks at once. Each needs so many bytes while it passes through, and so many for its patch.
DEVICE_BATCH, WORKING_BYTES, PATCH_BYTES = 4096, 8 * 4 * ANGLES * CHANNELS, 4 * ANGLES * RAY_VALUES
NEIGHBOURS = 1, 2  # by layer: how many rays away its neighbours lie
_TURNS = 2 * np.pi * np.arange(ANGLES) / ANGLES
#: Takes the pull along each ray to an offset.
DIRECTIONS = (np.c_[np.cos(_TURNS), np.sin(_TURNS)] / (5 * ANGLES)).astype(np.float32)
#: The shapes of the weights, in the order in which `outputs` takes them.
SHAPES = [
    *[(RAY_VALUES, CHANNELS), (NUMBERS, CHANNELS), (CHANNELS,)],
    *[*[(CHANNELS, CHANNELS)] * 4, (CHANNELS,)] * len(NEIGHBOURS),
    *[(3 * CHANNELS + NUMBERS, HIDDEN), (HIDDEN,), (HIDDEN, 2), (2,), (CHANNELS, 1)],
]


def random_weights(rng: np.random.Generator) -> list[np.ndarray]:
    """Return random matrices that keep the size of what passes through them, and biases of 0."""
    return [rng.normal(0, (2 * shape[0]) ** -0.5 * (len(shape) > 1), shape).astype(np.float32) for shape in SHAPES]


def outputs(xp: ModuleType, weights: list[Any], directions: Any, patches: Any, numbers: Any) -> Any:
    """Return each peak's logit, size and offset, in an array of shape (peaks, 4).

    Parameters
    ----------
    xp : module
        The library of all the arrays.
    weights : list of float32 arrays
        They have the SHAPES.
    directions : (ANGLES, 2) array
        The DIRECTIONS.
    patches : (peaks, ANGLES, RAY_VALUES) float32 array
    numbers : (peaks, NUMBERS) float32 array
        What a patch cannot show: the peak's scale, and its heights over three sigmas.
    """
    weight = iter(weights).__next__
    rays = xp.maximum(patches.transpose(1, 0, 2) @ weight() + (numbers @ weight() + weight()), 0)
    for step in NEIGHBOURS:
        beside, opposite = xp.roll(rays, step, 0) + xp.roll(rays, -step, 0), xp.roll(rays, ANGLES // 2, 0)
        heard = rays @ weight() + beside @ weight() + opposite @ weight() + (rays.mean(0) @ weight() + weight())
        rays = rays + xp.maximum(heard, 0)
    to_hidden, hidden = weight(), weight()
    for number, pooled in enumerate([rays.mean(0), rays.max(0), rays.min(0), numbers]):
        hidden = hidden + pooled @ to_hidden[number * CHANNELS : (number + 1) * CHANNELS]
    logit_and_size = xp.maximum(hidden, 0) @ weight() + weight()
    pulls = (rays @ weight())[:, :, 0].transpose(1, 0)
    return xp.concatenate([logit_and_size, pulls @ directions], 1)
