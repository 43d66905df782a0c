"""A band on a coarse lattice gives what it gives on the working grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpusources import extract
from gpusources.method.decomposition import Decomposition
from gpusources.method.lattice import Lattice, move_image, move_mask
from gpusources.method.neighbours import pairs_within
from gpusources.outputs.catalog import filled
from gpusources.run import products
from tests.helpers import assert_true_sky, gaussian, make_wcs, plane_of, rows_for, sky_map


@pytest.mark.parametrize("step", [2, 4])
def test_a_single_scale_does_not_depend_on_the_lattice(backend, step):
    image = gaussian((121, 134), 60.3, 55.8, 24, 16, 0.5)
    fine, coarse = (plane_of(backend, image, beam=16, step=n) for n in (1, step))
    scales = [
        backend.download(Decomposition(backend, plane, 30, mirror=True).between(9.5, 13.5, coarse.lattice)) * plane.unit
        for plane in (fine, coarse)
    ]
    assert_allclose(*scales, atol=2e-3 * scales[0].max())


def test_images_and_masks_move_between_lattices(backend):
    fine, coarse = (Lattice.of_cells((61, 70), step, (6.5, 0.5)) for step in (1, 4))
    assert coarse.first == (0.5, -1.5) and coarse.shape == (16, 18)
    on_fine, on_coarse = (np.add.outer(2 * y, x).astype(np.float32) for x, y in (fine.axes(), coarse.axes()))
    made = backend.download(move_image(backend, backend.upload(on_fine), fine, coarse))
    assert_allclose(made[1:-1, 1:-1], on_coarse[1:-1, 1:-1], atol=1e-4)
    made = backend.download(move_image(backend, backend.upload(on_coarse), coarse, fine))
    assert_allclose(made[20:-20, 20:-20], on_fine[20:-20, 20:-20], atol=0.01)
    mask = np.ones(coarse.shape, bool)
    mask[2, 3] = False
    rows, columns = np.nonzero(~backend.download(move_mask(backend, backend.upload(mask), coarse, fine)))
    assert set(rows) == {5, 6, 7, 8} and set(columns) == {11, 12, 13, 14}


def test_an_oversampled_map_gives_the_true_sky_and_the_errors_of_its_own_pixels(monkeypatch):
    hdu = sky_map(make_wcs((384, 384), 1.35), (384, 384), noise=3)
    result = extract(hdu)
    assert_true_sky(result.catalog)
    assert result.images["background-850"].shape == (384, 384)
    monkeypatch.setattr("gpusources.run.bands.NODES_PER_BEAM", 99)
    on_grid, on_lattice = rows_for(extract(hdu).catalog), rows_for(result.catalog)
    for name in ("flux_850", "peak_850"):
        assert_allclose(filled(on_lattice, name), filled(on_grid, name), rtol=0.01)
    # Each stamp's noise is found from about 50 values, and so to a tenth.
    ratios = filled(on_lattice, "significance_850") / filled(on_grid, "significance_850")
    assert ratios.mean() == pytest.approx(1, abs=0.12)


def test_images_are_made_only_when_they_are_asked_for_and_from_the_run_s_own_copy(monkeypatch):
    made, real = [], products.BandProducts
    monkeypatch.setattr(products, "BandProducts", lambda *given: made.append(given[3]) or real(*given))
    maps = [sky_map(wavelength=850), sky_map(wavelength=1200)]
    result, before = extract(maps), maps[1].data.copy()
    assert len(result.catalog) == 3 and "subtracted-1200" in result.images and not made
    maps[1].data[:] = 0
    assert_allclose(result.images["background-1200"].data + result.images["subtracted-1200"].data, before, atol=1e-4)
    assert made == [1]


def test_pairs_are_those_of_trying_all():
    rng = np.random.default_rng(0)
    (x, y), (u, v), radius = (
        rng.integers(0, 90, (2, 400)) * 1.0,
        rng.integers(0, 99, (2, 300)) * 1.0,
        rng.choice([0, 5, 40.0], 400),
    )
    x[3] = v[5] = radius[7] = np.nan
    expected = np.nonzero((x[:, None] - u) ** 2 + (y[:, None] - v) ** 2 <= radius[:, None] ** 2)
    assert np.array_equal(pairs_within(x, y, radius, u, v), expected)
