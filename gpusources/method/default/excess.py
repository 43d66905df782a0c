"""The cold excess: a long band, less the cirrus that a short band predicts for it.

Cirrus has nearly one colour over arcminutes, so it cancels, while a core that is colder stays. A protostar is warmer,
and shows as a hole. The excess helps to find, place and size sources. No flux is measured in it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gpusources.backends.protocol import Array
from gpusources.method import ellipses
from gpusources.method.data import Channel, Plane, require_finite
from gpusources.method.decomposition import Decomposition
from gpusources.method.default.noise import Noise
from gpusources.method.default.scales import Rung, ladder

LONGEST_WARM = 170.0  # microns
LEAST_RATIO, BEST_RATIO = 1.5, 2.2  # of the wavelengths
MOST_ELONGATED = 1.1  # of the beams, which are matched as if they were round
COLOUR_REACH = 2.5  # cells: the sigma of the Gaussian in which the cirrus has one colour
ROUNDS = 3
BEAM_ERROR = 0.03
NODE_STEP = 8  # pixels between the values of the colour that go to the device


def choose_pair(channels: list[Channel]) -> tuple[Plane, Plane] | None:
    """The warm and the cold band, if there are such. A column density map does the same job, and takes its place."""
    if any(channel.detect and channel.detection.tracer == 1 for channel in channels):
        return None
    usable = {c.wavelength: c.detection for c in channels if c.detect and c.smooth and c.wavelength and _is_round(c)}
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


def cold_excess(noise: Noise, channels: list[Channel]) -> Plane | None:
    """A plane with the cold band's beam. It is masked where either band is."""
    if not (pair := choose_pair(channels)):
        return None
    (warm, cold), backend = pair, noise.backend
    rung, blur = ladder(cold.beam, cold.max_size)[1], math.sqrt(cold.beam**2 - warm.beam**2)
    parts = [Decomposition(backend, plane, rung.coarse + blur, mirror=True) for plane in pair]
    template = parts[0].between(math.hypot(rung.fine, blur), math.hypot(rung.coarse, blur), rung.step)
    single, valid = parts[1].between(rung.fine, rung.coarse, rung.step), warm.valid & cold.valid
    thin = backend.thin(valid, rung.step)
    (warm_power, count), (cold_power, _), (sum_power, _) = (
        backend.download(backend.cell_power(image, thin, noise.cells(rung))).astype(float)
        for image in (template, single, template + single)
    )
    by_cell = _cirrus_colour(warm_power, cold_power, sum_power, count / rung.cell**2)
    colour = _on_pixels(noise, rung, by_cell, valid.shape)
    image = (cold.image - colour * parts[0].smoothed(blur)) * valid
    return replace(
        cold,
        name=f"{cold.name}/excess",
        image=image,
        valid=valid,
        complete=warm.complete and cold.complete,
        tracer=0.0,
        beam_error=BEAM_ERROR,
        excess_of=cold.name,
    )


def _cirrus_colour(warm: np.ndarray, cold: np.ndarray, both: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """The slope of cold on warm round each cell, from the cells' sums of squares of each and of their sum.

    A cell counts by the inverse of what the slope leaves in it, so one that holds a source hardly counts.
    """
    cross, left = (both - warm - cold) / 2, cold
    for _ in range(ROUNDS):
        weight = np.where(cold > 0, fill / np.maximum(left, 1e-4 * cold + 1e-30), 0)
        above, below = (ndimage.gaussian_filter(weight * a, COLOUR_REACH, mode="constant") for a in (cross, warm))
        slope = np.maximum(above, 0) / (below + 1e-30)
        left = cold - 2 * slope * cross + slope**2 * warm
    return require_finite(slope, "the colour of the cirrus")


def _on_pixels(noise: Noise, rung: Rung, by_cell: np.ndarray, shape: tuple[int, int]) -> Array:
    """A cubic spline through the cells: the kinks of a linear one would print the cells' grid on the excess."""
    size, *corner = noise.cells(rung)
    nodes = [
        (np.arange(0, n + NODE_STEP, NODE_STEP) / rung.step + first + 0.5) / size - 0.5
        for n, first in zip(shape, corner, strict=True)
    ]
    values = ndimage.map_coordinates(by_cell, np.meshgrid(*nodes, indexing="ij"), np.float32, mode="reflect")
    return noise.backend.enlarge(noise.backend.upload(values), NODE_STEP, shape)
