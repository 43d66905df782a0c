"""A real cloud gives the same sources and filaments, whole and in tiles."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from gpusources import load
from gpusources.outputs.catalog import filled
from gpusources.simulation.scoring import at_matches, match
from tests.helpers import gpusources


def test_sources_and_crests_agree(shared, tmp_path):
    command = "extract", *sorted(shared.glob("data/aquila/aquila-*.fits")), "--max-size", 110, "--distance", 436
    for name, more in (("whole", ()), ("tiled", ("--tile", 500))):
        assert gpusources(*command, "--filaments", "--no-report", *more, "-o", tmp_path / name).status == 0
    whole, tiled = (load(tmp_path / name) for name in ("whole", "tiled"))
    pairs = match(whole.catalog, tiled.catalog, np.full(len(whole.catalog), 3.0))
    pulls = [
        (at_matches(tiled.catalog, f"flux_{band}", pairs) - filled(whole.catalog, f"flux_{band}"))
        / filled(whole.catalog, f"flux_err_{band}")
        for band in (70, 160, 250, 350, 500)
    ]
    assert (abs(np.array(pulls)) < 0.5).all(axis=0).mean() >= 0.98
    one, other = (np.c_[run.tables["crests"]["x"], run.tables["crests"]["y"]] for run in (whole, tiled))
    assert min((KDTree(a).query(b)[0] <= 3).mean() for a, b in ((one, other), (other, one))) >= 0.97
    filaments = whole.tables["filaments"]
    assert (filaments["length"] > filaments["width"]).all() and (filaments["line_mass"] > 0).all()


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_tiles_save_the_images_of_the_grid_and_have_a_completeness(small_sky, tmp_path, preset):
    saved = "observed,detection,shapes,errors,cutouts,accumulated" + ",flattened,scaling,annuli" * (preset == "paper")
    command = "extract", *small_sky[1:], "--preset", preset, "--max-size", 60, "--save", saved, "--no-report"
    for name, more in (("whole", ()), ("tiled", ("--tile", 100))):
        run = gpusources(*command, *more, "-o", tmp_path / name)
        assert run.status == 0, run.err
    whole, tiled = (load(tmp_path / name).images for name in ("whole", "tiled"))
    assert set(whole) == set(tiled) and len(whole["cutouts-250"]) == len(tiled["cutouts-250"]) > 3
    assert_allclose(tiled["shapes-250"].data, shapes := whole["shapes-250"].data, atol=0.02 * shapes.max())
    assert gpusources("completeness", tmp_path / "tiled", "--trials", 1, "--sources", 5).status == 0
    assert fits.getdata(tmp_path / "tiled/observed-250.fits").shape == shapes.shape
