"""Noise that varies over a map: from a primary beam, a plane of errors, or the map itself."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from gpusources import InputError, completeness, edit, extract, load
from gpusources.outputs.catalog import filled
from tests.helpers import gpusources
from tests.pointings import PLACES, PRIMARY, RMS, X, beam_noise, flat_map, header, points, write_field


def found_at(catalog, places=PLACES):
    """By place, the row of the nearest reliable source, which must lie within a pixel and a half."""
    catalog = Table(catalog[catalog["reliable"]])
    gaps = np.hypot(filled(catalog, "x") - places[:, :1], filled(catalog, "y") - places[:, 1:])
    assert (gaps.min(axis=1) < 1.5).all()
    return catalog[gaps.argmin(axis=1)], len(catalog) - len(places)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("primary_beam", [None, "none"])
def test_a_corrected_map_gives_its_sources_and_nothing_on_its_rim(tmp_path, preset, primary_beam):
    result = extract(write_field(tmp_path), preset=preset, primary_beam=primary_beam, name="mm")
    rows, others = found_at(result.catalog)
    assert others <= 1 and result.catalog.meta["bands"][0]["origins"]["noise"] == (
        "map itself" if primary_beam else "primary beam"
    )
    assert np.allclose(filled(rows, "peak_mm"), 0.02, rtol=0.2)
    ratio = result.images["noise-mm"].data * PRIMARY
    assert np.nanpercentile(abs(ratio / np.nanmedian(ratio) - 1), 95) < (0.25 if primary_beam else 0.03)


def test_both_backends_detect_against_the_noise_alike(tmp_path, device):
    path = write_field(tmp_path)
    for preset in ("default", "paper"):
        ours, reference = (extract(path, device=name, preset=preset, name="mm").catalog for name in (device, "cpu"))
        assert np.allclose(filled(found_at(ours)[0], "flux_mm"), filled(found_at(reference)[0], "flux_mm"), rtol=1e-3)


def test_flat_and_corrected_maps_give_one_catalog_and_the_run_says_which(tmp_path):
    corrected = write_field(tmp_path)
    flat, unnamed = tmp_path / "G.image.fits", tmp_path / "unnamed.fits"
    for path in (flat, unnamed):
        fits.writeto(path, flat_map(), header())
    run = gpusources("extract", flat, "-o", tmp_path / "out")
    assert "G.pb.fits (beside the map)" in run.out + run.err and "has flat noise" in run.out + run.err
    expected = extract(corrected).catalog
    for catalog in (load(tmp_path / "out").catalog, extract(unnamed, primary_beam=tmp_path / "G.pb.fits").catalog):
        assert np.allclose(filled(catalog, "flux_1303"), filled(expected, "flux_1303"), rtol=1e-3)
    rows = found_at(expected)[0]
    assert np.allclose(rows["primary_beam_1303"], PRIMARY[tuple(PLACES.T[::-1].round().astype(int))], atol=0.02)
    again = extract(config=tmp_path / "out/run.toml").catalog
    assert (again["flux_1303"] == load(tmp_path / "out").catalog["flux_1303"]).all()


def test_a_map_that_shows_neither_names_the_option_that_settles_it(tmp_path):
    write_field(tmp_path)
    fits.writeto(path := tmp_path / "half.fits", flat_map() / PRIMARY**0.5, header())
    with pytest.raises(InputError, match=r"half\.fits.*--pb-corrected"):
        extract(path, primary_beam=tmp_path / "G.pb.fits")
    assert len(extract(path, primary_beam=tmp_path / "G.pb.fits", pb_corrected=True).catalog)
    with pytest.raises(InputError, match="is no primary beam"):
        extract(path, primary_beam=(5 * PRIMARY, header()))


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("with_errors", [True, False])
def test_the_shallow_part_of_a_mosaic_keeps_its_sources(preset, with_errors):
    rms = RMS / 2 * np.where(X > 115, 4, 1)
    hdus = fits.HDUList([fits.PrimaryHDU(points(0.02) + rms * beam_noise(3), header())])
    hdus.extend([fits.ImageHDU(rms, name="ERROR")] * with_errors)
    assert found_at(extract(hdus, preset=preset).catalog)[1] <= (preset == "paper")


def test_even_noise_and_errors_that_follow_the_sky_give_no_map_of_the_noise():
    sky = points(0.02) + 0.05 * np.exp(X / 60) + RMS * beam_noise(1)
    for more in ([], [fits.ImageHDU(0.2 * sky, name="ERROR")]):
        assert "noise-1303" not in extract(fits.HDUList([fits.PrimaryHDU(sky, header()), *more])).images


@pytest.mark.parametrize("primary_beam", ["G.pb.fits", "none"])
def test_tiles_detect_against_the_noise_as_the_whole_field_does(tmp_path, primary_beam):
    path, given = write_field(tmp_path), tmp_path / primary_beam if primary_beam != "none" else primary_beam
    command = "extract", path, "--primary-beam", given, "--max-size", "0.8", "--no-report"
    assert gpusources(*command, "--tile", "64", "-o", tmp_path / "tiled").status == 0
    assert found_at(load(tmp_path / "tiled").catalog)[1] <= 1


def test_a_primary_beam_from_memory_stays_with_the_run_and_reaches_an_added_source(tmp_path):
    extract((flat_map(), header()), primary_beam=PRIMARY, pb_corrected=False).write(tmp_path)
    assert found_at(extract(config=tmp_path / "run.toml").catalog)[1] <= 1
    place = load(tmp_path).images.grid.wcs.pixel_to_world(60, 60)
    with pytest.warns(match="is tentative"):
        catalog = edit(tmp_path, add=place).catalog
    assert catalog["primary_beam_1303"][catalog["edited"] == "added"] == pytest.approx(PRIMARY[60, 60], abs=0.02)


@pytest.mark.filterwarnings("ignore::gpusources.InputWarning")
def test_points_injected_under_a_long_beam_keep_their_flux_and_the_negated_map_is_counted():
    negative = points(-0.02, beam=(9, 4))
    result = extract((negative + RMS * beam_noise(2, (9, 4)), header((9, 4))))
    trials = completeness(result, trials=2, sources=6, flux=(0.05, 0.06), size=(0.01, 0.011)).record.trials
    assert np.nanmedian(trials.injected["measured_flux"] / trials.injected["flux"]) == pytest.approx(1, abs=0.05)
    assert trials.injected.meta["false_sources"] in (len(PLACES), len(PLACES) + 1)
