"""The default preset's score, its fits, and the same answer however a map is stored."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from gpusources import InputError, extract
from gpusources.method.default import second_search
from gpusources.method.flags import Doubt, Flag
from gpusources.outputs.catalog import filled, words
from gpusources.simulation.filaments import draw_filament, paint_filaments
from gpusources.simulation.scoring import at_matches, match
from gpusources.simulation.skies import simulate
from tests.helpers import assert_same_catalog, gaussian, rows_for, sky_map, stored


@cache
def crowded_sky(seed):
    sky = simulate(420, seed=seed, sources=110, filaments=True)
    maps = [sky.maps[wavelength] for wavelength in (160, 250, 350)]
    return maps, extract(maps, offset=0).catalog


@pytest.fixture(scope="module")
def crowded():
    return crowded_sky(8)


@pytest.mark.parametrize(
    ("how", "kept", "within"),
    [("mirrored", 0.99, 0.01), ("transposed", 0.99, 0.01), ("turned", 0.99, 0.01), ("cropped", 0.97, 0.05)],
)
def test_the_way_a_map_is_stored_changes_nothing(how, kept, within):
    ratios = []
    for maps, before in map(crowded_sky, range(8, 13)):
        after = extract([stored(hdu, how) for hdu in maps], offset=0).catalog
        before, after = before[before["reliable"]], after[after["reliable"]]
        flux = at_matches(after, "flux_250", match(before, after, np.full(len(before), 3.0)))
        ratios += list(flux / filled(before, "flux_250"))
        if how != "cropped":  # these hold on each sky alone
            assert len(before) > 30 and np.isfinite(flux).mean() > 0.97
            assert (abs(flux / filled(before, "flux_250") - 1) < within).mean() > 0.9
    assert len(ratios) > 250 and np.isfinite(ratios).mean() >= kept
    assert (abs(np.array(ratios) - 1) < within).mean() > 0.9


def test_a_hidden_candidate_that_fails_leaves_no_trace(monkeypatch):
    sky = sky_map(noise=3.0)
    without = extract(sky, method={"residual_search": False}).catalog
    beside = []

    def on_the_flanks(backend, images, searched, found, parameters):
        beside.append(replace(found.candidates.moved(6, 5), hidden=np.ones(len(found.fits), bool)))
        return beside[0]

    monkeypatch.setattr(second_search, "hidden_candidates", on_the_flanks)
    monkeypatch.setattr(second_search, "FIRST_LOOK", -np.inf)
    assert_same_catalog(extract(sky).catalog["x", "flux_850"], without["x", "flux_850"])
    assert len(beside[0]) == len(without) == 3


def test_one_threshold_on_the_goodness_decides_and_doubt_says_why(crowded):
    maps, catalog = crowded
    assert len(set(filled(catalog, "goodness").round(5))) > len(catalog) / 3
    strict = extract(maps, offset=0, method={"threshold": 0.99}).catalog
    assert strict["reliable"].tolist() == (catalog["reliable"] & (strict["goodness"] >= 0.99)).tolist()
    assert 0 < strict["reliable"].sum() < catalog["reliable"].sum()
    assert [word == "" for word in words(strict, "doubt")] == strict["reliable"].tolist()
    assert set(words(strict, "doubt")) <= {"", *(doubt.name.lower() for doubt in Doubt)}


def test_a_point_in_an_envelope_is_one_source_with_all_its_flux():
    parts = [(0, 0, 6.0, 20, 20, 0), (0, 0, 14.0, 55, 55, 0)]
    catalog = extract(sky_map(sources=parts, noise=0.1)).catalog
    row = rows_for(catalog, parts[:1])
    assert catalog["reliable"].sum() == 1 and row["flag_850"] & Flag.ENVELOPE
    assert_allclose(filled(row, "flux_850"), 20, rtol=0.08)


def test_a_large_core_keeps_its_size_under_the_noise_on_its_top():
    core = [(0, 0, 30.0, 100, 85, 40)]
    row = rows_for(extract(sky_map(shape=(200, 200), sources=core, noise=1.0)).catalog, core, within=4)
    assert_allclose([filled(row, f"{name}_850")[0] for name in ("flux", "fwhm_major")], (30, 100), rtol=0.1)


def test_a_fit_that_is_stopped_early_is_flagged():
    pair = sky_map(sources=[(0, 0, 60.0, 34, 34, 0), (40, 8, 30.0, 30, 30, 0)])
    assert not (extract(pair).catalog["flag_850"] & Flag.UNCONVERGED).any()
    assert (extract(pair, method={"iterations": 1}).catalog["flag_850"] & Flag.UNCONVERGED).any()


def ridge_with_cores(angle, cores):
    """A straight filament of 40 arcsec FWHM through the centre, and unit cores of 30 arcsec along it."""
    along = np.exp(1j * np.radians(angle))
    chain = [(s * along.real, s * along.imag, 0.5, 40, 40, 0) for s in np.arange(-400, 401, 10.0)]
    return sky_map(sources=chain + [(s * along.real, s * along.imag, 1.0, 30, 30, 0) for s in cores], noise=0.1)


@pytest.mark.parametrize("angle", [0, 30])
def test_cores_on_a_filament_take_little_of_it_and_it_gives_no_beads(angle):
    catalog = extract(ridge_with_cores(angle, (-110, 20, 130))).catalog
    catalog = catalog[catalog["reliable"]]
    assert len(catalog) == 3
    assert_allclose(filled(catalog, "flux_850"), 1, rtol=0.15)


def test_five_curved_filaments_give_their_cores_and_no_string_of_beads():
    rng, hdu = np.random.default_rng(3), sky_map(shape=(500, 500), sources=[], noise=1.0)
    lines = [draw_filament(rng, 500, 4.0) for _ in range(5)]
    hdu.data += ndimage.gaussian_filter(paint_filaments(lines, 500), 5 / 2.355)
    places = np.array([line.spine[len(line.spine) * quarter // 4] for line in lines for quarter in (1, 2, 3)])
    for place, crest in zip(places, np.repeat([line.crest for line in lines], 3), strict=True):
        hdu.data += crest * rng.uniform(0.7, 2.5) * gaussian(hdu.shape, *place, rng.uniform(6, 10))
    catalog = extract(hdu).catalog
    catalog = catalog[catalog["reliable"]]
    gaps = np.hypot(filled(catalog, "x") - places[:, :1], filled(catalog, "y") - places[:, 1:])
    assert gaps.min(axis=1).max() < 2 and len(catalog) <= 16


def test_faint_warm_sources_are_reliable_where_noise_rules():
    """Their colour would count against them in cirrus."""
    places = [(east, north) for east in (-110, 0, 110) for north in (-110, 0, 110)]
    maps = [
        sky_map(sources=[(*at, flux, 20, 20, 0) for at in places], seed=wavelength, wavelength=wavelength)
        for wavelength, flux in ((160, 0.012), (350, 0.002))
    ]
    catalog = extract(maps).catalog
    assert catalog["reliable"].sum() == len(places) and np.median(filled(catalog, "significance_160")) < 12
    assert filled(catalog, "significance_350").max() < 5


def test_a_source_that_shows_only_at_70_microns_is_found():
    cold, star = (-100, 0, 2.0, 40, 40, 0), (100, 0, 0.05, 9, 9, 0)
    maps = [sky_map(sources=[star], beam=9, wavelength=70, seed=1)]
    maps += [sky_map(sources=[cold], wavelength=microns, seed=microns) for microns in (160, 250, 350, 500)]
    catalog = extract(maps).catalog
    assert rows_for(catalog, [cold, star], within=3)["reliable"].all() and catalog["reliable"].sum() == 2


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_catalog_gives_itself_again_also_with_another_band(preset):
    maps = simulate(260, seed=8, sources=40, filaments=True).maps
    first = extract([maps[160], maps[250]], preset=preset, density=False).catalog
    again = extract([maps[160], maps[250], maps[500]], preset=preset, density=False, positions=first).catalog
    again = again[np.argsort(again["id"])]
    for name in ("flux_160", "flux_250", "fwhm_major_250"):
        assert_allclose(filled(again, name), filled(first, name), rtol=0.01, atol=0.002)


@pytest.mark.parametrize(("seed", "places"), [(8, [(69, 164), (49, 155)]), (44, [(73, 207), (66, 203)])])
def test_a_core_beside_a_protostar_is_no_piece_of_its_envelope(seed, places):
    sky = simulate(260, seed=seed, sources=40, filaments=True)
    catalog = extract([sky.maps[160], sky.maps[250]], density=False).catalog
    pair = sky.truth[[np.hypot(sky.truth["x"] - x, sky.truth["y"] - y).argmin() for x, y in places]]
    star, core = at_matches(catalog, "flux_160", match(pair, catalog, pair["fwhm_250"] / 3)) / pair["flux_160"]
    assert 0.5 < star < 2 and core > 0


def test_a_clump_that_holds_a_brighter_star_is_not_the_envelope_of_a_faint_one():
    stars, clump = [(0, 0, 2.0, 20, 20, 0), (24, 0, 20.0, 20, 20, 0)], (0, 0, 30.0, 80, 80, 0)
    rows = rows_for(extract(sky_map(sources=[*stars, clump])).catalog, stars)
    assert_allclose(filled(rows, "flux_850"), [2, 20], rtol=0.1)


def test_retired_parameters_are_refused_unless_a_run_stored_them(tmp_path):
    with pytest.raises(InputError, match="has no parameter 'grain'"):
        extract(sky_map(), method={"grain": 2})
    (tmp_path / "run.toml").write_text("format = 1\n[method]\ngrain = 2\nclear = 8\nedge_significance = 20\n")
    parameters = extract(sky_map(), config=tmp_path / "run.toml").catalog.meta["parameters"]
    jobs = ("bonus", "excess", "hidden", "edge", "compact")
    assert [parameters[f"{job}_significance"] for job in jobs] == [8, 8, 8, 20, 8]
