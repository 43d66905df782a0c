"""What the learned score lists, and what `threshold` and `goodness` mean."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpusources import extract
from gpusources.outputs.catalog import filled
from gpusources.simulation.skies import simulate
from tests import pointings
from tests.helpers import SOURCES, sky_map
from training.examples import examples_of

pytestmark = pytest.mark.filterwarnings("ignore::gpusources.InputWarning")


def test_the_threshold_only_labels_rows():
    maps = list(simulate(360, seed=4, sources=110, filaments=True).maps.values())
    usual, strict = (extract(maps, distance=300, method={"threshold": value}).catalog for value in (0.5, 0.99))
    assert strict["reliable"].sum() < usual["reliable"].sum()
    assert_array_equal(strict["reliable"], usual["reliable"] & (usual["goodness"] >= 0.99))
    for name in ("id", "ra", "goodness", "flux_250"):
        assert_array_equal(filled(strict, name), filled(usual, name))
    assert np.nanmax(abs(filled(strict, "mass") / filled(usual, "mass") - 1)) < 1e-6


def test_noise_as_smooth_as_the_beam_gives_next_to_no_source():
    as_smooth = np.multiply(pointings.BEAM, 2**0.5)
    maps = ((pointings.points(0.02) + pointings.RMS * pointings.beam_noise(seed, as_smooth)) for seed in range(10))
    counts = [extract((image, pointings.header())).catalog["reliable"].sum() for image in maps]
    assert min(counts) == len(pointings.PLACES) and sum(counts) - 10 * len(pointings.PLACES) <= 3


@pytest.mark.parametrize("seed", [0, 1])
def test_a_very_bright_source_has_no_rows_in_its_halo(seed):
    star, halo = (-60, -30, 5000.0, 20, 20, 0), (-60, -30, 1000.0, 70, 60, 20)
    hdu = sky_map(shape=(200, 200), sources=[star, halo, (250, 250, *SOURCES[2][2:])], seed=seed)
    assert extract(hdu).catalog["reliable"].sum() == 2


def test_the_examples_of_training_follow_from_the_seed(tmp_path):
    first, again, other = (examples_of(seed, 3, tmp_path, None) for seed in (0, 0, 1))
    assert_array_equal(first.patches, again.patches)
    assert len(other.patches) != len(first.patches) and 0 < first.is_model.mean() < 1
