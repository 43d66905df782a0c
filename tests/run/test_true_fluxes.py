"""Fluxes under real cameras' whole beams, and of sources that the fit does not expect."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy import ndimage

from gpusources import Band, InputError, completeness, cores, edit, extract, load, publish
from gpusources.dust.model import Dust
from gpusources.method.flags import Flag
from gpusources.outputs.catalog import filled, words
from gpusources.simulation.scoring import match
from gpusources.simulation.skies import simulate
from tests import pointings
from tests.helpers import SOURCES, found, make_wcs, rows_for, sky_map

pytestmark = pytest.mark.filterwarnings("ignore::gpusources.InputWarning")


def stars(tool, folder, name, unknown=False, **options):
    """Return the rows of a camera's points, their fluxes over the true ones, and their errors over those."""
    camera = tool("cameras").CAMERAS[name]
    if unknown:
        camera = *camera[:4], {"TELESCOP": "X", "WAVELNTH": 50, "BMAJ": camera[1] / 3600, "BMIN": camera[1] / 3600}
    path, truth = tool("cameras").points(3, folder / "points.fits", camera)
    catalog = extract(path, name="band", **options).catalog
    rows = match(truth, catalog, truth["fwhm"] / 3)
    assert rows.min() >= 0
    return catalog[rows], *(filled(catalog[rows], key) / truth["flux"].data for key in ("flux_band", "flux_err_band"))


@pytest.mark.parametrize("name", ["spire", "pacs", "mips"])
@pytest.mark.parametrize("given", [False, True], ids=["known camera", "psf"])
def test_points_under_a_whole_beam(tool, tmp_path, name, given):
    options = {"psf": tool("cameras").CAMERAS[name][0], "unknown": True} if given else {}
    rows, ratio, error = stars(tool, tmp_path, name, **options)
    assert np.median(ratio) == pytest.approx(1, abs=0.03) and np.mean(abs(ratio - 1) < error) >= 0.6
    assert np.mean(filled(rows, "model_major") > 0) <= 0.15


@pytest.mark.parametrize("name", ["pacs", "mips"])
def test_an_unknown_beam_comes_from_the_stars(tool, tmp_path, name):
    rows, ratio, error = stars(tool, tmp_path, name, unknown=True)
    assert rows.meta["bands"][0]["profile"]["origin"] == "stars"
    assert np.median(ratio) == pytest.approx(1, abs=0.08) and np.mean(abs(ratio - 1) < 2 * error) >= 0.9


def test_a_psf_without_a_pixel_is_refused(tmp_path):
    fits.writeto(tmp_path / "psf.fits", pointings.points(1, [(90, 90)]))
    with pytest.raises(InputError, match=r"psf\.fits.*PIXSCALE"):
        extract(sky_map(), psf=tmp_path / "psf.fits")


def test_a_confused_field_is_measured_jointly(tool, tmp_path):
    path, truth = tool("cameras").confused(2, tmp_path / "deep.fits")
    catalog = extract(path, name="band", positions=truth["id", "ra", "dec"], point_sources=True).catalog
    ratio = filled(catalog[np.argsort(catalog["id"])], "flux_band") / truth["flux"].data
    assert np.mean(abs(ratio[truth["flux"] > 0.015] - 1) <= 0.2) >= 0.95


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("wide_position", {}, 0.2),
        ("wide_position", {"beams": 5.5, "seed": 2}, 0.2),
        ("unlisted_neighbour", {}, 0.1),
        ("unlisted_neighbour", {"gap": 0.6}, 0.2),
        ("flat_disc", {}, 0.1),
        ("flat_disc", {"across": 5, "flux": 20}, 0.1),
        ("shifted_band", {}, 0.1),
    ],
)
def test_the_fit_follows_the_data(case, tmp_path, name, options, tolerance):
    run, truth = case(name, "--no-report", **options)
    rows, band = found(tmp_path, truth)
    assert_allclose(filled(rows, f"flux_{band}"), truth["flux"], rtol=tolerance)
    assert load(tmp_path / "out").catalog["reliable"].sum() == 5
    assert run.err.count("offset from") == (name == "shifted_band")


def test_a_source_beyond_the_maximum_size_is_flagged(case, tmp_path):
    run, truth = case("wide_source", "--no-report")
    rows, band = found(tmp_path, truth)
    assert (rows[f"flag_{band}"] & Flag.ABOVE_MAXIMUM > 0).tolist() == [False, False, True, False, False]
    assert "--max-size" in run.out + run.err


def test_a_long_beam_is_no_size(case, tmp_path):
    _, truth = case("long_beam_radius", "--no-report")
    assert_allclose(filled(found(tmp_path, truth)[0], "radius"), truth["radius"], rtol=0.1)


def test_a_coarser_band_does_not_spoil_a_sharp_one(shared):
    (path,) = (shared / "data/alma").glob("744714*.fits")
    data, header = fits.getdata(path, header=True)
    added, wider = np.sqrt(3 * header["BMAJ"] * header["BMIN"]), header.copy()
    wider.update({key: np.hypot(header[key], added) for key in ("BMAJ", "BMIN")})
    smooth = ndimage.gaussian_filter(np.nan_to_num(data), added / header["CDELT2"] / 2.355, axes=(-2, -1)) + 0 * data
    sharp = Band(fits.PrimaryHDU(data, header), wavelength=1380, name="sharp")
    alone = extract(sharp).catalog
    both = extract([sharp, Band(fits.PrimaryHDU(4 * smooth, wider), wavelength=3000, name="coarse")]).catalog
    alone = alone[alone["reliable"]]
    rows = match(alone, both, np.full(len(alone), 0.25))
    ratio = (filled(both[rows], "flux_sharp") / filled(alone, "flux_sharp"))[rows >= 0]
    assert len(ratio) >= 28 and ratio.max() < 1.5


def test_an_aperture_holds_a_gaussian_s_flux_but_for_its_skirt():
    rows = rows_for(extract(sky_map(noise=0.1)).catalog)
    inside = 1 - 2 ** -(2.3**2)  # within a footprint of 2.3 FWHM
    in_ring = (2 ** -(2.3**2) - 2 ** -((1.25 * 2.3) ** 2)) / (1.25**2 - 1)
    assert_allclose(filled(rows, "aperture_flux_850"), np.array(SOURCES)[:, 2] * (inside - in_ring), rtol=0.03)


def test_a_beam_too_wide_for_cores_gives_clumps_also_when_one_is_added(shared):
    result = extract(shared / "data/other/NGC0628_SPIRE_250.fits.gz", distance=9.8e6, temperature=20)
    result = edit(result, add=result.images.grid.wcs.pixel_to_world(*(filled(result.catalog, a)[0] + 9 for a in "xy")))
    kinds = words(result.catalog, "kind")
    assert set(kinds) <= {"clump", ""} and (kinds == "clump").sum() > 50


def test_the_paragraph_claims_only_the_corrections_that_were_made():
    options = {"distance": 300, "temperature": 15}
    corrected, thin = (
        publish(extract(sky_map(), optical_depth=on, **options), prefix="TEST").method for on in (True, False)
    )
    assert "corrected for the optical depth" in corrected and "optically thin" in thin
    assert "No colour correction was made" in corrected


def test_a_cold_core_beside_a_protostar_is_no_piece_of_it():
    star, core = (0, 0, 40.0, 9, 9, 0), (42, 0, 6.0, 34, 30, 0)
    warm = sky_map(sources=[star], beam=9.0, wavelength=70)
    cold = sky_map(sources=[(0, 0, 10.0, 20, 20, 0), (0, 0, 20.0, 36, 36, 0), core], wavelength=250, seed=1)
    rows = rows_for(extract([warm, cold], density=False).catalog, [core], within=3)
    assert_allclose(filled(rows, "flux_250"), 6, rtol=0.2)


def test_a_trial_s_models_come_back_with_their_own_masses():
    """The fit allows for Herschel's passbands. Without them in the models, these come out too light."""
    maps = simulate(160, pixel=4.0, seed=3, sources=0).maps
    for hdu in maps.values():
        hdu.header["TELESCOP"] = "Herschel Space Observatory"
    run = extract([maps[band] for band in (160, 250, 350, 500)], distance=300, density=False, optical_depth=False)
    models = {"flux": [20.0] * 4, "fwhm": [20.0] * 4, "temperature": [11.0] * 4}
    injected = completeness(run, trials=2, table=Table(models)).record.trials.injected
    assert_allclose(np.nanmedian(filled(injected, "measured_mass") / filled(injected, "mass")), 1, atol=0.04)


def protostars(star, envelope, size):
    """Five maps of a point of dust at 40 K in an envelope at 11 K, with those masses, on noise. At 300 pc."""
    maps, dust = [], Dust()
    for wavelength, beam in {70: 9.0, 160: 13.5, 250: 18.0, 350: 25.0, 500: 36.0}.items():
        point = 0, 0, star * dust.flux(wavelength, 40, 300), *[np.hypot(beam, 3)] * 2, 0  # its beam is not exact
        body = 0, 0, envelope * dust.flux(wavelength, 11, 300), *[np.hypot(beam, size)] * 2, 0
        wcs = make_wcs((200, 200), 3)
        hdu = sky_map(wcs, (200, 200), [point, body], noise=0.5, seed=wavelength, beam=beam, wavelength=wavelength)
        maps.append(Band(hdu, beam_profile=f"1@{beam}"))
    return maps


@pytest.mark.parametrize("size", [25, 40, 55])
def test_a_bright_protostar_keeps_its_envelope_and_lends_it_no_heat(size):
    result = extract(protostars(0.01, 1.0, size), distance=300)
    (row,) = catalog = result.catalog[result.catalog["reliable"]]
    assert row["kind"] == "protostellar"
    assert_allclose(filled(catalog, "flux_350"), Dust().flux(350, np.array([40, 11]), 300) @ [0.01, 1], rtol=0.1)
    assert_allclose([filled(catalog, name)[0] for name in ("mass", "warm_mass")], [1.01, 0.01], rtol=0.15)
    assert_allclose(filled(catalog, "temperature"), 11, atol=0.5)
    plain = cores(result, warm_dust=False)
    assert filled(plain.catalog, "temperature")[0] > 12.5 and "warm_mass" not in plain.catalog.colnames
    assert ["second part" in publish(run, prefix="TEST").method for run in (result, plain)] == [True, False]
