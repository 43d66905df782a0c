"""The points of an image's single scales that lie on ridges."""

from dataclasses import dataclass

import numpy as np
import scipy  # its parts load on first use, which spares a plain run their time

from gpusources.backends.protocol import Array, Backend
from gpusources.backends.protocol.cleaning import Share
from gpusources.method.data import Plane, Rows
from gpusources.method.decomposition import SAMPLES_PER_SCALE, Decomposition
from gpusources.method.default.scales import RATIO, single_scales
from gpusources.method.default.sigmas import SigmaMap
from gpusources.method.filaments.parameters import FilamentParameters
from gpusources.method.lattice import Lattice, grid_step

QUIET_SOFTNESS = 0.06  # with this a local sigma follows the lowest fifth of the pixels
STEEPEST = 1.0  # the power of the scale as which sigma grows
NOISE_HALO = 0.6  # of a tile's margin: the most that it reaches
SEGMENT, DIRECTIONS = 1.7, 16  # its length in maximum sizes, and its directions in half a turn
#: A ridge must fall to both sides, this many widths out, by its height in the single scale over DROP. A step does not.
SIDES, DROP = 1.2, 0.25
SMOOTHING = 0.7  # beams: it calms the noise of the image in which those sides are read
SAME_RIDGE = 0.6  # widths: points of two scales that are nearer lie on one ridge


@dataclass
class Points(Rows):
    """Points of crests, from any single scale. Lengths are in pixels of the working grid."""

    significance: np.ndarray
    width: np.ndarray  # the resolution of its single scale


def without_sources(backend: Backend, plane: Plane, light: Array) -> Array:
    """Return the image less the `light` of its sources.

    A fit takes some of the filament under a core. So under sources the image leans on its opening by straight segments
    that no source could fill, which keeps a filament and errs the other way.
    """
    step, rest = grid_step(plane.beam, SAMPLES_PER_SCALE), plane.image - light
    lattice = Lattice.of_points(plane.grid_shape, step)
    smooth = Decomposition(backend, plane, plane.beam, mirror=True).smoothed(SMOOTHING * plane.beam, lattice)
    half = SEGMENT * plane.max_size / step / 2
    headings = np.exp(1j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS)
    along = np.outer(headings, np.linspace(-half, half, 25))
    segments = np.rint(np.stack([along.real, along.imag], axis=-1)).astype(np.int32)
    gap = backend.enlarge(backend.opening(smooth, segments), step, rest.shape) - rest
    absolute_light, absolute_gap = backend.maximum(light, light * -1), backend.maximum(gap, gap * -1)
    return rest + gap * absolute_light / (absolute_light + absolute_gap + 1e-9)


def crest_points(backend: Backend, plane: Plane, parameters: FilamentParameters) -> Points:
    """Return the points of all searched scales that lie on a significant ridge.

    A point's significance is min(height, DROP * fall of the image to its higher side) / sigma, with the height and
    the local sigma of its single scale.

    Parameters
    ----------
    plane : Plane
        The image `without_sources`, on the working grid.

    Returns
    -------
    Points
        Arrays of shape (points,). Positions and widths are in pixels.
    """
    least, finest = parameters.filament_point, parameters.filament_least_scale
    coarsest = max(parameters.filament_most_scale * plane.max_size / plane.beam, RATIO * finest)
    reach = min(parameters.filament_noise_reach * plane.beam, NOISE_HALO * plane.halo)
    smooth = Decomposition(backend, plane, plane.beam, mirror=True).smoothed(SMOOTHING * plane.beam)
    found, ring = [], np.exp(2j * np.pi * np.arange(16) / 16)

    def sample(source: Array, at: np.ndarray) -> np.ndarray:
        return backend.sample([source], at.real.ravel(), at.imag.ravel()).get().reshape(at.shape)

    for single in single_scales(backend, plane, within=(0, coarsest)):
        scale, lattice = single.scale, single.lattice
        if scale.number and scale.fwhm <= finest * plane.beam:
            continue
        quiet = SigmaMap(backend, single, reach, plane.anchor, QUIET_SOFTNESS)
        if not scale.number:
            noise, first = quiet, scale.fwhm
            continue
        # A filament that fills the map would set its own sigma. But no cirrus grows faster with scale than this.
        growth = (scale.fwhm / first) ** STEEPEST
        lowest = least * min(quiet.least, growth * noise.least)
        marked = backend.crests(single.image, single.valid)
        share = Share(lowest, smallest=1, gain=0, weight=1)
        index, _, height = backend.combine([marked], [single.valid], [share]).get()
        cells = index % marked.shape[1] + 1j * (index // marked.shape[1])
        x, y = lattice.to_grid(cells.real, cells.imag)
        sigma = np.minimum(quiet.at(x, y), growth * noise.at(x, y))
        high = height > least * sigma
        cells, height, sigma = cells[high], height[high], sigma[high]
        around = sample(single.image, cells[:, None] + scale.width / lattice.step / 2 * ring)
        across = ring[(around[:, :8] + around[:, 8:]).argmin(axis=1)]  # the direction in which it falls most
        places = cells * lattice.step + complex(*lattice.first)
        left, top, right = sample(smooth, places + np.outer([-1, 0, 1], SIDES * scale.width * across))
        significance = np.minimum(height, DROP * (top - np.maximum(left, right))) / sigma
        points = Points(places.real, places.imag, significance, np.full(len(cells), scale.width))
        found.append(points[significance > least])
    return Points.join(found)


def clearest(points: Points) -> Points:
    """Return the points of each ridge in the one scale where it is most significant, of the many that show it."""
    kept, places = np.ones(len(points), bool), np.c_[points.x, points.y]
    for width in np.unique(points.width):
        own = np.flatnonzero(points.width == width)
        tree = scipy.spatial.KDTree(places[own])
        distance, nearest = tree.query(places, distance_upper_bound=SAME_RIDGE * points.width.max())
        near = (distance < SAME_RIDGE * np.maximum(points.width, width)) & (points.width != width)
        kept[near] &= points.significance[near] > points.significance[own[nearest[near]]]
    return points[kept]
