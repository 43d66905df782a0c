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
from gpusources.method.decomposition import Decomposition
from gpusources.method.default.scales import scales_of
from gpusources.method.lattice import move_mask
from gpusources.method.planes import toward
from gpusources.sky.noise import noisiest

LONGEST_WARM = 170.0  # microns
LEAST_RATIO, BEST_RATIO = 1.5, 2.2  # of the wavelengths
MOST_ELONGATED = 1.1  # of the beams, which are matched as if they were round
LARGEST = 1.5  # maximum sizes: larger scales are taken out, or a gradient of the colour would multiply them
CELLS = 2.5  # within the reach of the colour
HALO_SHARE = 0.2  # of a tile's margin: the most that this reach is, so that a tile sees all that it needs
ROUNDS = 3


def choose_pair(channels: list[Channel]) -> tuple[Plane, Plane] | None:
    """Return the warm and the cold band that give a cold excess, or None if there are no such bands."""
    usable = {
        channel.wavelength: channel.observed
        for channel in channels
        if channel.detect and not channel.own and channel.wavelength and _is_round(channel)
    }
    short = max((wavelength for wavelength in usable if wavelength <= LONGEST_WARM), default=None)
    if not short:
        return None
    longer = [long for long in usable if long >= LEAST_RATIO * short and _is_coarser(usable[long], usable[short])]
    if not longer:
        return None
    best = min(longer, key=lambda long: abs(math.log(long / short / BEST_RATIO)))
    return usable[short], usable[best]


def _is_coarser(plane: Plane, other: Plane) -> bool:
    """Return whether a plane is no finer than the other, both in its beam and in its lattice."""
    return plane.beam >= other.beam and plane.lattice.step >= other.lattice.step


def _is_round(channel: Channel) -> bool:
    """Return whether a band's beam is round enough to be matched with another."""
    major, minor, _ = ellipses.axes(channel.detection.beam_size)
    return bool(major <= MOST_ELONGATED * minor)


def cold_excess(backend: Backend, channels: list[Channel], reach: float) -> Plane | None:
    """Return the cold excess, or None if no two bands give one.

    With the warm band smoothed to the cold band's beam, and the largest scales taken out of both::

        excess = cold - colour * warm

    Parameters
    ----------
    reach : float
        The sigma of the area in which the cirrus has one colour, in beams.

    Returns
    -------
    Plane
        It has the cold band's beam, lattice and unit, and is masked where either band is.
    """
    if not (pair := choose_pair(channels)):
        return None
    warm, cold = pair
    scale, blur = scales_of(cold.beam, cold.max_size)[1], math.sqrt(cold.beam**2 - warm.beam**2)
    largest, lattice = LARGEST * cold.max_size, scale.lattice(cold)
    valid = cold.valid & move_mask(backend, warm.valid, warm.lattice, cold.lattice)
    parts = [
        Decomposition(backend, plane, largest, mirror=True) for plane in (toward(backend, warm, cold.lattice), cold)
    ]
    template = parts[0].between(math.hypot(scale.fine, blur), math.hypot(scale.coarse, blur), lattice)
    single = parts[1].between(scale.fine, scale.coarse, lattice)
    known = move_mask(backend, valid, cold.lattice, lattice).astype(np.float32)
    template, single, known = (
        answer.get() for answer in [*map(backend.fetch, (template * known, single * known, known))]
    )

    # The colour is found in coarse cells. By axis, one matrix gathers the scale into them, and one spreads them again.
    cell = min(reach * cold.beam, HALO_SHARE * cold.halo) / CELLS
    gather, spread = [], []
    for axis in (1, 0):
        length, anchor = cold.grid_shape[1 - axis], cold.anchor[axis]
        nodes = anchor + cell * np.arange(math.floor(-anchor / cell), math.ceil((length - 1 - anchor) / cell) + 1)
        gather.append(_weights(nodes, lattice.axes()[axis], 0.4 * cell))
        spread.append(_weights(cold.lattice.axes()[axis], nodes, 0.8 * cell))
    products = template**2, single**2, template * single, known
    cells = [(gather[0] @ image @ gather[1].T).astype(float) for image in products]
    colour = _cirrus_colour(*cells).astype(np.float32)
    del products

    finest = math.sqrt(cold.blur)  # what the cold band has on its lattice
    predicted = parts.pop(0).between(math.hypot(finest, blur), math.hypot(largest, blur), cold.lattice)
    predicted *= backend.upload(spread[0] @ (colour @ spread[1].T))
    excess = parts.pop().between(finest, largest)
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
        noise=noisiest([warm.noise, cold.noise]),
        holes=(),
        pixels=None,
    )


def _weights(wanted: np.ndarray, known: np.ndarray, sigma: float) -> sparse.csr_array:
    """Return the matrix that takes values at the `known` places of a line to Gaussian means at the `wanted` ones."""
    gaussian = np.exp(-(((wanted[:, None] - known) / sigma) ** 2) / 2)
    weights = np.maximum(gaussian - 1e-3, 0).astype(np.float32)  # the tails are cut, so that the matrix is sparse
    return sparse.csr_array(weights / np.maximum(weights.sum(axis=1, keepdims=True), np.float32(1e-9)))


def _cirrus_colour(warm: np.ndarray, cold: np.ndarray, cross: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """Return the slope of cold on warm round each cell, from the cells' mean squares and their mean product.

    A cell counts by the inverse of what the slope leaves in it, so one that holds a source hardly counts.
    """
    left = cold
    for _ in range(ROUNDS):
        weight = np.where(cold > 0, fill / np.maximum(left, 1e-4 * cold + 1e-30), 0)
        above, below = (ndimage.gaussian_filter(weight * a, CELLS, mode="constant") for a in (cross, warm))
        slope = np.maximum(above, 0) / (below + 1e-30)
        left = cold - 2 * slope * cross + slope**2 * warm
    return require_finite(slope, "the colour of the cirrus")
