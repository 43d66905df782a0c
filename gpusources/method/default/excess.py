"""The cold excess: the weighted sum of some bands that keeps a cold core, and has the least cirrus and noise.

Cirrus has nearly one colour over arcminutes, so it cancels, while a core that is colder stays. A protostar is warmer,
and shows as a hole. The excess helps to find, place and size sources. No flux is measured in it.
"""

import math
import operator
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import ndimage

from gpusources.backends.protocol import Array, Backend
from gpusources.method import ellipses
from gpusources.method.data import Channel, Plane, require_finite
from gpusources.method.decomposition import Decomposition
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.scales import scales_of
from gpusources.method.lattice import Lattice, move_image, move_mask
from gpusources.method.planes import toward
from gpusources.sky.noise import noisiest
from gpusources.sky.spectra import greybody

LONGEST_WARM = 170.0  # microns
LEAST_RATIO, BEST_RATIO = 1.5, 2.2  # of the longest wavelength to the shortest
MOST_ELONGATED = 1.1  # of the beams, which are matched as if they were round
LARGEST = 1.5  # maximum sizes: larger scales are taken out, or a gradient of the weights would multiply them
CELLS = 2.0  # at least so many lie within the reach of the weights
HALO_SHARE = 0.2  # of a tile's margin: the most that this reach is, so that a tile sees all that it needs
#: No two beams match exactly. So this share of each band counts as its own noise, which keeps the weights small.
MISMATCH = 0.02
ROUNDS = 3


def choose_bands(channels: list[Channel]) -> dict[float, Plane]:
    """Return the bands that give a cold excess, by rising wavelength. The last one, the *cold* band, is the coarsest.

    There are none unless a warm band has a cold one that is long enough.
    """
    usable = {
        channel.wavelength: channel.observed
        for channel in channels
        if channel.detect and not channel.own and channel.wavelength and _is_round(channel)
    }
    short = max((wavelength for wavelength in usable if wavelength <= LONGEST_WARM), default=None)
    if not short:
        return {}
    longer = [long for long in usable if long >= LEAST_RATIO * short and _is_coarser(usable[long], usable[short])]
    if not longer:
        return {}
    cold = min(longer, key=lambda long: abs(math.log(long / short / BEST_RATIO)))
    between = [wavelength for wavelength in sorted(usable) if short <= wavelength <= cold]
    return {wavelength: usable[wavelength] for wavelength in between if _is_coarser(usable[cold], usable[wavelength])}


def _is_coarser(plane: Plane, other: Plane) -> bool:
    """Return whether a plane is no finer than the other, both in its beam and in its lattice."""
    return plane.beam >= other.beam and plane.lattice.step >= other.lattice.step


def _is_round(channel: Channel) -> bool:
    """Return whether a band's beam is round enough to be matched with another."""
    major, minor, _ = ellipses.axes(channel.detection.beam_size)
    return bool(major <= MOST_ELONGATED * minor)


def cold_excess(backend: Backend, channels: list[Channel], parameters: DefaultParameters) -> Plane | None:
    """Return the cold excess, or None if no bands give one.

    It is an internal linear combination (Tegmark et al. 2003, Phys. Rev. D 68, 123523) of the bands, once these are
    smoothed to the cold band's beam. With the spectrum a of a cold core, and the covariance C of the bands round each
    place in the single scale of that beam, their weights are::

        w = inverse(C) a / (a' inverse(C) a)

    Returns
    -------
    Plane
        It has the cold band's beam, lattice and unit, and is masked where any of the bands is.
    """
    if not (by_wavelength := choose_bands(channels)):
        return None
    bands = list(by_wavelength.values())
    cold = bands[-1]
    lattice, largest = cold.lattice, LARGEST * cold.max_size
    valid = reduce(operator.and_, (move_mask(backend, band.valid, band.lattice, lattice) for band in bands))
    transforms = [Decomposition(backend, toward(backend, band, lattice), largest, mirror=True) for band in bands]

    def between(number: int, fine: float, coarse: float) -> Array:
        """Return what a band has between two FWHM, under the cold band's beam."""
        blur = math.sqrt(cold.beam**2 - bands[number].beam ** 2)
        return transforms[number].between(math.hypot(fine, blur), math.hypot(coarse, blur), lattice)

    reach = min(parameters.colour_reach * cold.beam, HALO_SHARE * cold.halo)
    cell = max(2 ** math.floor(math.log2(reach / CELLS)), lattice.step)
    cells = Lattice.of_cells(cold.grid_shape, cell, cold.corner)
    scale = scales_of(cold.beam, cold.max_size)[1]
    singles = [between(number, scale.fine, scale.coarse) * valid for number in range(len(bands))]
    products, cover = _mean_products(backend, singles, valid, lattice, cells)
    del singles

    spectrum = greybody(np.array(list(by_wavelength)), parameters.core_temperature) / [band.unit for band in bands]
    weights = _weights(products, cover, spectrum / spectrum[-1], reach / cell)
    excess = backend.full(lattice.shape, 0, np.float32)
    for number, weight in enumerate(backend.upload_all(list(weights))):
        weighted = between(number, math.sqrt(cold.blur), largest)
        weighted *= backend.enlarge(weight, cell // lattice.step, lattice.shape, lattice.to_nodes(*cells.first))
        excess += weighted
    excess *= valid
    return replace(
        cold,
        name=f"{cold.name}/excess",
        image=excess,
        valid=valid,
        complete=all(band.complete for band in bands),
        warm=False,
        derived=True,
        noise=noisiest([band.noise for band in bands]),
        holes=(),
        pixels=None,
    )


def _mean_products(
    backend: Backend, images: list[Array], valid: Array, lattice: Lattice, cells: Lattice
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean product of each two images, of shape (*cells, images, images), and each cell's valid share."""
    rows, columns = np.triu_indices(len(images))

    def in_cells(image: Array) -> Array:
        return backend.fetch(move_image(backend, image, lattice, cells))

    asked = [in_cells(images[row] * images[column]) for row, column in zip(rows, columns, strict=True)]
    cover = in_cells(valid.astype(np.float32)).get()
    for axis, centres, nodes in zip((1, 0), cells.axes(), lattice.axes(), strict=True):  # the outer cells overhang
        inside = (abs(centres[:, None] - nodes) < cells.step / 2).sum(axis=1) * lattice.step / cells.step
        cover = cover * np.expand_dims(inside, 1 - axis)
    products = np.empty((*cells.shape, len(images), len(images)))
    products[..., rows, columns] = products[..., columns, rows] = np.stack([mean.get() for mean in asked], axis=-1)
    return products, cover


def _weights(products: np.ndarray, cover: np.ndarray, spectrum: np.ndarray, reach: float) -> np.ndarray:
    """Return each band's weight in each cell, in a float32 array of shape (bands, rows, columns).

    The covariance round a cell is a mean of the `products` under a Gaussian whose sigma is `reach` cells. A cell counts
    by the inverse of what the weights leave in it, so one that holds a source hardly counts.
    """
    identity, cold = np.eye(len(spectrum)), products[..., -1, -1]
    products = products * (1 + MISMATCH**2 * identity)
    left = cold
    for _ in range(ROUNDS):
        share = np.where(cold > 0, cover / (left + 1e-30), 0)
        covariance = ndimage.gaussian_filter(share[..., None, None] * products, reach, mode="constant", axes=(0, 1))
        weights = np.linalg.solve(covariance + 1e-30 * identity, spectrum)
        weights /= (weights @ spectrum)[..., None]
        left = np.einsum("...i,...ij,...j", weights, products, weights)
    return require_finite(np.moveaxis(weights, -1, 0), "the weights of the cold excess").astype(np.float32, order="C")
