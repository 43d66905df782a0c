"""The cold excess: a long band, less the cirrus that a short band predicts for it.

Cirrus has nearly one colour over arcminutes, so it cancels, while a core that is colder stays. A protostar is warmer,
and shows as a hole. The excess helps to find, place and size sources. No flux is measured in it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Channel, Plane, require_finite
from gpusources.method.decomposition import Decomposition, thin_mask
from gpusources.method.default.scales import first_point, scales_of

LONGEST_WARM = 170.0  # microns
LEAST_RATIO, BEST_RATIO = 1.5, 2.2  # of the wavelengths
MOST_ELONGATED = 1.1  # of the beams, which are matched as if they were round
LARGEST = 1.5  # maximum sizes: larger scales are taken out, or a gradient of the colour would multiply them
CELLS = 2.5  # within the reach of the colour
HALO_SHARE = 0.2  # of a tile's margin: the most that this reach is, so that a tile sees all that it needs
ROUNDS = 3


def choose_pair(channels: list[Channel]) -> tuple[Plane, Plane] | None:
    """The warm and the cold band, if there are such."""
    usable = {c.wavelength: c.observed for c in channels if c.detect and not c.own and c.wavelength and _is_round(c)}
    short = max((wavelength for wavelength in usable if wavelength <= LONGEST_WARM), default=None)
    longer = [
        w for w, plane in usable.items() if short and w >= LEAST_RATIO * short and plane.beam >= usable[short].beam
    ]
    if not short or not longer:
        return None
    return usable[short], usable[min(longer, key=lambda wavelength: abs(math.log(wavelength / short / BEST_RATIO)))]


def _is_round(channel: Channel) -> bool:
    major, minor, _ = ellipses.axes(channel.detection.beam_size)
    return bool(major <= MOST_ELONGATED * minor)


def cold_excess(backend: Backend, channels: list[Channel], reach: float) -> Plane | None:
    """A plane with the cold band's beam, masked where either band is. The cirrus has one colour in `reach` beams."""
    if not (pair := choose_pair(channels)):
        return None
    warm, cold = pair
    scale, blur = scales_of(cold.beam, cold.max_size)[1], math.sqrt(cold.beam**2 - warm.beam**2)
    largest, first, valid = LARGEST * cold.max_size, first_point(cold, scale.step), warm.valid & cold.valid
    parts = [Decomposition(backend, plane, largest, mirror=True) for plane in pair]
    template = parts[0].between(math.hypot(scale.fine, blur), math.hypot(scale.coarse, blur), scale.step, first)
    single = parts[1].between(scale.fine, scale.coarse, scale.step, first)
    known = thin_mask(backend, valid, scale.step, first).astype(np.float32)
    template, single, known = map(backend.download, (template * known, single * known, known))
    cell, gather, spread = min(reach * cold.beam, HALO_SHARE * cold.halo) / CELLS, [], []
    for length, count, start, anchor in zip(valid.shape, known.shape, first[::-1], cold.anchor[::-1], strict=True):
        nodes = anchor + cell * np.arange(math.floor(-anchor / cell), math.ceil((length - 1 - anchor) / cell) + 1)
        gather.append(_weights(nodes, start + scale.step * np.arange(count), 0.4 * cell))
        spread.append(_weights(np.arange(length), nodes, 0.8 * cell))
    cells = [
        (gather[0] @ image @ gather[1].T).astype(float) for image in (template**2, single**2, template * single, known)
    ]
    predicted = parts.pop(0).between(blur, math.hypot(largest, blur))  # each spectrum is let go once it is used
    predicted *= backend.upload(spread[0] @ (_cirrus_colour(*cells).astype(np.float32) @ spread[1].T))
    excess = parts.pop().between(0.0, largest)
    excess -= predicted
    excess *= valid
    return replace(
        cold,
        name=f"{cold.name}/excess",
        image=excess,
        valid=valid,
        complete=warm.complete and cold.complete,
        warm=False,
        derived=True,
        holes=(),
    )


def _weights(wanted: np.ndarray, known: np.ndarray, sigma: float) -> sparse.csr_array:
    """The matrix that takes values at the `known` places of a line to Gaussian means at the `wanted` ones."""
    weights = np.maximum(np.exp(-(((wanted[:, None] - known) / sigma) ** 2) / 2) - 1e-3, 0).astype(np.float32)
    return sparse.csr_array(weights / np.maximum(weights.sum(axis=1, keepdims=True), np.float32(1e-9)))


def _cirrus_colour(warm: np.ndarray, cold: np.ndarray, cross: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """The slope of cold on warm round each cell, from the cells' mean squares of each and their mean product.

    A cell counts by the inverse of what the slope leaves in it, so one that holds a source hardly counts.
    """
    left = cold
    for _ in range(ROUNDS):
        weight = np.where(cold > 0, fill / np.maximum(left, 1e-4 * cold + 1e-30), 0)
        above, below = (ndimage.gaussian_filter(weight * a, CELLS, mode="constant") for a in (cross, warm))
        slope = np.maximum(above, 0) / (below + 1e-30)
        left = cold - 2 * slope * cross + slope**2 * warm
    return require_finite(slope, "the colour of the cirrus")
