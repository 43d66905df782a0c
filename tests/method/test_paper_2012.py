"""The method as it was published, against what the paper claims for its simulated region (Appendix C)."""

from dataclasses import asdict

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy.stats import median_abs_deviation

from gpusources import extract
from gpusources.method.flags import Flag
from gpusources.method.paper.boundaries import straightened
from gpusources.method.paper.combination import Combined
from gpusources.method.paper.levels import Landscape
from gpusources.method.paper.parameters import PUBLISHED
from gpusources.outputs.catalog import filled, words
from gpusources.simulation.models import Model, add_stamp
from gpusources.simulation.scoring import score
from gpusources.simulation.skies import PAPER_BEAMS, simulate
from gpusources.sky.constants import GAUSSIAN_AREA, JY_PER_ARCSEC2
from tests.helpers import assert_same_catalog, gaussian, sky_map

PIXEL, BEAM_350 = 2.0, 24.0


@pytest.fixture(scope="module")
def region():
    """A quarter of the paper's field, as crowded."""
    sky = simulate(900, pixel=PIXEL, seed=0, beams=PAPER_BEAMS)
    return sky, extract(list(sky.maps.values()), preset="paper-2012", save="accumulated")


def test_cleaning_leaves_no_significant_peak_of_a_source_in_the_residuals(region):
    sky, result = region
    at_sources = tuple(np.rint([sky.truth["y"], sky.truth["x"]]).astype(int))
    residual, clean = (result.images[f"accumulated-{kind}-350"].data for kind in ("residual", "clean"))
    sigma = median_abs_deviation(residual, axis=None, scale="normal")
    assert (clean[at_sources] > 5 * sigma).sum() > 20
    assert (residual[at_sources] < 5 * sigma).all()


def test_the_measurements_converge_in_5_to_30_iterations(region):
    """In the finest bands the wide footprint of a source at the level of the noise can wander without end.

    Whether their area then meets the tolerance depends on rounding. There the clear sources must have come to rest.
    """
    sky, result = region
    table = result.tables["convergence"]
    table = table[table["stage"] == "final measurement"]
    for band in sky.maps:
        last = table[table["band"] == str(band)][-1]
        assert 5 <= last["iteration"] <= 30
        assert last["change"] < 1e-3 or (band < 160 and last["iteration"] == 30)
    for band in (70, 100):
        is_clear = filled(result.catalog, f"significance_{band}") > 7
        is_clear &= filled(result.catalog, f"peak_{band}") > 7 * filled(result.catalog, f"peak_err_{band}")
        assert is_clear.sum() > 10
        assert not (result.catalog[f"flag_{band}"][is_clear] & Flag.UNCONVERGED).any()


def test_each_band_has_its_own_footprints_and_no_column_density_is_made_unasked(region):
    sky, result = region
    catalog = result.catalog[result.catalog["significance_500"] > 7]
    assert [band["name"] for band in catalog.meta["bands"]] == [str(band) for band in sky.maps]
    assert np.isnan(filled(catalog, "model_major")).all() and "method" not in catalog.meta["settings"]
    maps = [sky.maps[band] for band in (160, 250, 350)]
    cut = {"center": "247 -24.5", "size": 500, "offset": 0}
    assert "flux_density" in extract(maps, preset="paper-2012", density=True, **cut).catalog.colnames


def pair_at_350(seed):
    """The measured peaks and fluxes of two blended cores on cirrus, over the true ones."""
    sky, peaks, fluxes = simulate(200, pixel=PIXEL, seed=seed, sources=0, beams=PAPER_BEAMS), [], []
    pair = Model("core", 88.3, 96.4, 14, 12), Model("core", 112.1, 105.7, 17, 12)
    for model, peak_at_250 in zip(pair, (300, 200), strict=True):
        total = peak_at_250 / model.stamp(17 / PIXEL, 250)[0].max()
        for (wavelength, hdu), beam in zip(sky.maps.items(), PAPER_BEAMS, strict=True):
            stamp, top, left = model.stamp(beam / PIXEL, wavelength)
            add_stamp(hdu.data, stamp * total * model.spectrum(wavelength), top, left)
        in_jansky = model.stamp(BEAM_350 / PIXEL, 350)[0] * total * model.spectrum(350) * JY_PER_ARCSEC2
        peaks.append(in_jansky.max() * GAUSSIAN_AREA * BEAM_350**2)
        fluxes.append(in_jansky.sum() * PIXEL**2)
    catalog = extract(list(sky.maps.values()), preset="paper-2012").catalog
    rows = catalog[[np.hypot(filled(catalog, "x") - m.x, filled(catalog, "y") - m.y).argmin() for m in pair]]
    return filled(rows, "peak_350") / peaks, filled(rows, "flux_350") / fluxes, rows["flag_350"] & Flag.BLENDED > 0


def test_a_blended_pair_at_350_microns_is_measured_as_the_paper_s_was():
    """The paper's one pair had peaks 1% and 5% low, and fluxes 0.5% and 12%. Cirrus scatters ours, so take a median."""
    peaks, fluxes, blended = np.median([pair_at_350(seed) for seed in range(5)], axis=0)
    assert blended.all()
    assert_allclose(peaks, [0.989, 0.949], atol=0.05)
    assert_allclose(fluxes, [0.995, 0.88], atol=0.08)


@pytest.mark.parametrize("name", ["cirrus", "filaments"])
def test_the_independent_skies_give_an_f1_near_0_8_and_nine_tenths_of_the_flux(shared, name):
    folder = shared / "data/sky" / name
    catalog = extract(sorted(folder.glob("band*.fits")), preset="paper-2012").catalog
    marks = score(catalog, Table.read(folder / "truth.ecsv"))
    assert marks.f1 > 0.75 and 0.9 <= marks.flux_ratio <= 1.05


def test_each_departure_of_the_paper_preset_is_a_parameter():
    maps = list(simulate(200, pixel=5.0, seed=3, sources=25).maps.values())[2:5]
    undone = extract(maps, preset="paper", density=False, method=asdict(PUBLISHED)).catalog
    assert len(undone) > 5
    assert_same_catalog(extract(maps, preset="paper-2012").catalog, undone)


def test_a_hot_pixel_is_doubted_only_if_vetting_is_asked_for():
    hdu = sky_map()
    hdu.data[20, 100] += 3000
    for vetting in (False, True):
        catalog = extract(hdu, preset="paper-2012", method={"vetting": vetting}).catalog
        assert ("narrow" in words(catalog, "doubt")) == vetting


def test_touching_masks_part_along_the_normal_through_their_lowest_place():
    image = 1 + 30 * gaussian((60, 80), 30, 24, 16) + 8 * gaussian((60, 80), 46, 32, 7)
    index = np.flatnonzero(image > 1.2)
    combined = Combined(4.0, 1, image.shape, index, image.ravel()[index], 1.0, image.ravel()[index])
    land = Landscape(combined, 0.1)
    by_valley = land.flood(np.ones(len(index), bool), 1.0)
    owner = straightened(combined, land, by_valley)
    first, second = land.x[np.unique(owner)] + 1j * land.y[np.unique(owner)]
    share = ((land.x + 1j * land.y - first) / (second - first)).real
    line = first + np.linspace(0, 1, 200) * (second - first)
    lowest = image[np.rint(line.imag).astype(int), np.rint(line.real).astype(int)].argmin() / 200
    assert (owner != by_valley).sum() > 20
    assert (owner == owner.max())[share > lowest + 0.06].all() and (owner == owner.min())[share < lowest - 0.06].all()
