"""The peaks of maps with model cores in them, each with its patch and its label. All labels are made by rules."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from gpusources import backends
from gpusources.backends.protocol.peaks import DROP_RADIUS, RADII, RADIUS_COUNT
from gpusources.method import ellipses
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks, stretches
from gpusources.method.default.scales import single_scales
from gpusources.method.default.search import examine
from gpusources.method.lattice import NODES_PER_BEAM, Lattice, grid_step
from gpusources.method.planes import DeviceMap
from gpusources.sky.pixels import Pixels
from training import backgrounds
from training.cores import with_cores

MADE_UP_MAPS = 320
#: In FWHM of a core. A peak within the first may stand for it. One within the second is a part of it.
CENTRED, WITHIN = 0.25, 0.5
#: A peak stands for a core if its width is within these shares of the core's FWHM.
FINEST, COARSEST = 0.6, 1.8
#: Of a real map's peaks that are no model's, this share is kept, so that the models are not too rare to learn.
KEPT_IN_REAL_MAPS = 0.5


class Examples(NamedTuple):
    """Peaks to train on. Each array runs over them."""

    patches: np.ndarray
    numbers: np.ndarray
    is_model: np.ndarray  # it stands for a model core
    own_chance: np.ndarray  # that it is a source of the real map itself
    is_real: np.ndarray  # its map is
    shape: np.ndarray  # of the model: ln of its FWHM, and its offset, in the peak's widths


def _own_chance(peaks: Peaks, patches: np.ndarray) -> np.ndarray:
    """Return the chance that each peak of a real map is one of its own sources, which must not be taught as cirrus.

    People list the peaks that are high for their map, that are no stretch of a ridge, and round which the map
    itself falls to all sides: the negative ring of a bright neighbour can make a peak where it does not.
    """
    single = patches[..., :RADIUS_COUNT]
    single = single * (abs(single) + np.sqrt(single**2 + 4)) / 2  # as it was before it was squashed
    near, far = (single[..., abs(RADII - radius).argmin()] for radius in (1, 2))
    ridge = np.minimum(near, far).max(axis=1)
    over_whole, over_noise = np.minimum(peaks.height / peaks.whole, 20), np.minimum(peaks.height / peaks.noise, 30)
    score = 0.82 * np.log(over_whole) + 0.38 * np.log(over_noise) - 0.9 * ridge - 2.5
    least_fall = -patches[..., RADIUS_COUNT + DROP_RADIUS].max(axis=1)
    return expit(4 * score) * expit(25 * (peaks.drop - 0.18)) * expit(30 * (least_fall - 0.12))


def examples_of(seed: int, number: int, folder: Path, name: str | None) -> Examples:
    """Return the examples of one map: the real one of this `name`, or else a made-up one."""
    rng, backend = np.random.default_rng([seed, number]), backends.select("cpu", 1)
    background = backgrounds.real(rng, folder, name) if name else backgrounds.made_up(rng)
    image, cores = with_cores(rng, background)
    pixels = Pixels(np.ascontiguousarray(image, np.float32), image.shape)
    facts: dict[str, Any] = {"name": "", "beam_size": background.beam_size, "max_size": 6 * background.beam}
    step = grid_step(float(ellipses.axes(background.beam_size)[1]), NODES_PER_BEAM)
    plane = DeviceMap(backend, lambda: pixels, mended=False, **facts).on(
        Lattice.of_cells(image.shape, step, (0.5, 0.5))
    )
    peaks, patches, _ = examine(
        backend, plane, lambda: single_scales(backend, plane), DefaultParameters(least_height=4.0)
    )
    patches = patches[peaks.patch]

    cores = np.r_[cores[:, :3], np.tile([-1e6, -1e6, 1], (3, 1))]  # a small map may have fewer than three
    distances, near = KDTree(cores[:, :2]).query(np.c_[peaks.x, peaks.y], k=3)
    core = cores[near[np.arange(len(peaks)), (distances / cores[near, 2]).argmin(axis=1)]]
    to_core = core[:, :2] - np.c_[peaks.x, peaks.y]
    gap, fineness = np.hypot(*to_core.T) / core[:, 2], peaks.width / core[:, 2]
    is_model = (gap < CENTRED) & (fineness > FINEST) & (fineness < COARSEST)
    # A fine peak on a core's flank or rim would split it, and a coarse one over two cores would join them.
    is_piece = (gap > CENTRED) & (gap < WITHIN) & (fineness < 0.75)
    is_blend = (distances[:, 1] < 0.7 * peaks.width) & (fineness > COARSEST)
    is_clear = gap > WITHIN
    is_kept = (
        is_model | is_piece | is_blend | (is_clear & (rng.random(len(peaks)) < (KEPT_IN_REAL_MAPS if name else 1)))
    )

    own_chance = _own_chance(peaks, patches) * (gap > 2 * WITHIN) * background.is_real
    offset = np.linalg.solve(stretches(plane, peaks.width), to_core[..., None])[..., 0]
    shape = np.c_[-np.log(fineness), offset].astype(np.float32)
    is_real = np.full(len(peaks), background.is_real)
    made = patches.astype(np.float16), peaks.numbers.astype(np.float32), is_model, own_chance, is_real, shape
    return Examples(*(values[is_kept] for values in made))


def map_names() -> list[str | None]:
    """Return the file of each map to train on, with None for each that is made up."""
    real = [name for name, (_, uses) in backgrounds.REAL_MAPS.items() for _ in range(uses)]
    return [*real, *[None] * MADE_UP_MAPS]
