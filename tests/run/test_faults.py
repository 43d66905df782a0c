"""Faults of other people's maps, each with the right result, in both presets."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from scipy import ndimage

from gpusources import Band, InputError, InputWarning, extract, load
from gpusources.method.flags import Flag
from gpusources.outputs.catalog import filled, words
from gpusources.run import memory
from tests.helpers import MJY_PER_SR, gaussian, gpusources, make_wcs

both = pytest.mark.parametrize("preset", ["default", "paper"])
SHAPE, PIXEL, BEAM = (180, 190), 3.0, 4.5  # the beam in pixels
POINTS = np.array([(45.2, 50.6, 1.2), (140.7, 41.3, 0.7), (92.4, 96.8, 2.5), (50.1, 140.4, 0.9), (146.6, 135.2, 1.6)])
RADIUS = np.hypot(*(np.indices(SHAPE) - np.array([90, 95])[:, None, None]))


def noise(sigma=0.004, smooth=0.0, seed=3):
    image = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(SHAPE), smooth / 2.355, mode="wrap")
    return sigma * image / image.std()


def points(rows=POINTS, beam=BEAM):
    return sum(flux * gaussian(SHAPE, x, y, beam) for x, y, flux in rows)


def as_map(image, projection="TAN", without=(), **cards):
    header = make_wcs(SHAPE, PIXEL, projection=projection).to_header()
    header.update(BUNIT="Jy/beam", WAVELNTH=870, BMAJ=BEAM * PIXEL / 3600, BMIN=BEAM * PIXEL / 3600)
    header.update(cards)
    for key in without:
        del header[key]
    return fits.PrimaryHDU(image.astype(np.float32), header)


def assert_just(result, rows=POINTS, rtol=0.08):
    """These and no other reliable sources, with their fluxes. Returns their rows."""
    catalog = result.catalog[result.catalog["reliable"]]
    gaps = np.hypot(filled(catalog, "x") - rows[:, :1], filled(catalog, "y") - rows[:, 1:2])
    assert len(catalog) == len(rows) and gaps.min(axis=1).max() < 0.7
    found = catalog[gaps.argmin(axis=1)]
    assert_allclose(filled(found, f"flux_{catalog.meta['bands'][0]['name']}"), rows[:, 2], rtol=rtol)
    return found


@both
@pytest.mark.parametrize("top", [np.nan, 0.0, -999.0, "clipped"])
def test_a_saturated_peak_gets_one_flagged_row_from_its_flanks(preset, top):
    rows = POINTS * np.c_[np.ones((5, 2)), [1, 1, 80, 1, 1]]
    image = points(rows) + noise()
    image[image > 50] = 50 if top == "clipped" else top
    with pytest.warns(InputWarning) as caught:
        found = assert_just(extract(as_map(image), preset=preset), rows, 0.1)
    assert "1 source(s) have a blank or clipped peak" in str(caught[-1].message)
    assert (found["flag_870"] & Flag.SATURATED > 0).tolist() == [False, False, True, False, False]
    assert filled(found, "flux_err_870")[2] > 20


@both
def test_an_overstated_beam_is_measured_and_multiplies_no_flux(preset):
    rows = np.array([(x + 0.4, y - 0.1, 1.0) for x in (30, 75, 120, 160) for y in (40, 90, 140)])
    image = (points(rows, 3.0) + noise()) * MJY_PER_SR / (1.1331 * 9.0**2)
    with pytest.warns(InputWarning, match=r"are (8\.9|9)\S* arcsec wide, but its beam is taken to be 13.5"):
        result = extract(as_map(image, BUNIT="MJy/sr"), preset=preset)
    assert_just(result, rows, 0.05)
    assert result.catalog.meta["bands"][0]["measured_beam"] == pytest.approx(9, rel=0.02)


@both
@pytest.mark.parametrize("value", [-999.0, -1.0, 7.5, 1e30, -3.4e38])
def test_a_border_of_any_fill_value_is_masked(preset, value):
    with pytest.warns(InputWarning, match="are a fill value"):
        assert_just(extract(as_map(np.where(RADIUS < 85, points() + noise(), value)), preset=preset))


def test_scattered_fill_pixels_and_a_fill_too_large_for_single_precision():
    hdu = as_map(points() + noise())
    hdu.data = hdu.data.astype(float)
    hdu.data[[20, 70, 160], [100, 20, 99]], hdu.data[:, :4] = -9999, 1e300
    with pytest.warns(InputWarning, match="are a fill value") as caught:
        assert_just(extract(hdu))
    assert len(caught) == 2


@both
def test_sidelobes_are_tentative(preset):
    rows = POINTS * np.c_[np.ones((5, 2)), [1, 1, 12, 1, 1]]
    image = points(rows) + noise(0.004, BEAM) + noise(0.2, BEAM, 9) * np.exp(-((RADIUS / 22) ** 2))
    result = extract(as_map(image), preset=preset)
    assert_just(result, rows)
    assert "artefact" in words(result.catalog, "doubt")


@both
@pytest.mark.parametrize("height", [0.3, 40.0])
def test_hot_pixels_are_tentative(preset, height):
    image = points() + noise()
    image[[25, 95, 165], [95, 20, 100]] += height
    result = extract(as_map(image), preset=preset)
    assert_just(result)
    assert "narrow" in words(result.catalog, "doubt")


@both
def test_a_dense_grid_of_points(preset):
    rows = np.array([(x + 0.2, y - 0.3, 1.0) for x in range(12, 180, 11) for y in range(12, 170, 11)])
    hdu = as_map(points(rows, 3.2) + noise(0.01), BMAJ=9.6 / 3600, BMIN=9.6 / 3600)
    found = assert_just(extract(hdu, preset=preset), rows, 0.12)
    assert np.median(filled(found, "flux_870")) == pytest.approx(1, abs=0.05)


@both
@pytest.mark.parametrize(("key", "power"), [("variance", 2), ("weight", -2), ("HITS", -2), ("VARIANCE", 2)])
def test_a_noisy_rim_makes_no_source_and_scuba_2_needs_no_beam(preset, key, power):
    sigma = np.where(RADIUS < 89, 0.004 * (1 + (RADIUS / 68) ** 6), np.nan)
    cards = {"TELESCOP": "JCMT", "INSTRUME": "SCUBA-2", "WAVELNTH": 850}
    real = 0.98 * points(beam=13 / PIXEL) + 0.02 * points(beam=48 / PIXEL)
    sky = real if preset == "default" else points(beam=14.6 / PIXEL)  # a footprint loses the wing
    hdu = as_map(sky + noise(1) * sigma, without=("BMAJ", "BMIN"), **cards)
    band = (
        Band(hdu, **{key: sigma**power})
        if key.islower()
        else fits.HDUList([hdu, fits.ImageHDU(sigma**power, name=key)])
    )
    with pytest.warns(InputWarning, match="that of SCUBA-2 is assumed, 14.6"):
        assert_just(extract(band, preset=preset))


def test_distortion_cards_count_only_where_they_are_declared(tmp_path):
    hdu = as_map(points() + noise(), CRPIX1=-400.0)
    true = WCS(hdu.header).pixel_to_world(*POINTS[2, :2])
    hdu.header.update(A_ORDER=2, B_ORDER=2, A_2_0=3e-5, B_2_0=1e-5)
    hdu.writeto(tmp_path / "map.fits")
    run = gpusources("extract", tmp_path / "map.fits", "-o", tmp_path / "out")
    assert run.err.count("SIP distortion") == 1 and run.out.count("\n") == 2
    row = load(tmp_path / "out").catalog[0]
    assert SkyCoord(row["ra"], row["dec"]).separation(true).arcsec < 0.3


@both
def test_far_from_the_tangent_point_a_point_s_flux_is_its_peak(preset):
    cards = {"CRPIX2": 90 + np.degrees(np.sin(np.radians(40))) / 0.02, "BMAJ": 0.09, "BMIN": 0.09}
    hdu = as_map(points() + noise(), "SIN", PC1_1=-0.02, PC2_2=0.02, **cards)
    with pytest.warns(InputWarning, match="up to 3.% larger in area"):
        catalog = extract(hdu, preset=preset).catalog
    assert_allclose(np.sort(filled(catalog, "flux_870")[:5]), np.sort(POINTS[:, 2]), rtol=0.08)


def test_casa_s_beams_and_a_map_in_kelvin():
    bare = as_map(points() + noise(), without=("BMAJ", "BMIN"), TELESCOP="ALMA")
    columns = [fits.Column(key, "E", "arcsec", array=[13.5]) for key in ("BMAJ", "BMIN")]
    table = fits.BinTableHDU.from_columns([*columns, fits.Column("BPA", "E", "deg", array=[0])], name="BEAMS")
    assert_just(extract(fits.HDUList([bare, table])))
    bare.header["HISTORY"] = "restoration: 13.5 by 13.5 (arcsec) at pa 0 (deg)"
    assert_just(extract(bare))
    kelvins = 1.222e6 / (230**2 * 13.5**2) * (points() + noise())
    assert_just(extract(as_map(kelvins, without=["WAVELNTH"], BUNIT="K", RESTFRQ=230e9)), rtol=0.03)


def test_a_wavelength_in_the_file_name_is_suggested(tmp_path):
    as_map(points(), without=("BMAJ", "BMIN", "WAVELNTH")).writeto(tmp_path / "cloud2_70.fits")
    with pytest.raises(InputError, match=r"--wavelength cloud2_70.fits=70, as its name suggests"):
        extract(tmp_path / "cloud2_70.fits")


def test_one_warning_for_many_maps_and_numbers_as_typed(tmp_path):
    maps = [as_map(points() + noise(), without=("BMAJ", "BMIN"), WAVELNTH=w, BUNIT="MJy/sr") for w in (160, 100)]
    maps.append(as_map(points() + noise(), BMAJ=float(np.float32(12.4 / 3600)), BMIN=12.4 / 3600))
    with pytest.warns(InputWarning) as caught:
        extract(maps).write(tmp_path)
    assert sum("image 1, image 2: no telescope" in str(warning.message) for warning in caught) == 1
    assert "beam = 12.4\n" in (text := (tmp_path / "run.toml").read_text()) and "999999" not in text


def test_the_lowest_limit_of_a_group_and_its_parents_binds(tmp_path):
    (tmp_path / "job/step/task").mkdir(parents=True)
    for group, limit in (("job", "4000"), ("job/step", "9000"), ("job/step/task", "max")):
        (tmp_path / group / "memory.max").write_text(limit)
    (tmp_path / "own").write_text("0::/job/step/task\n")
    assert min(memory.cgroup_limits(tmp_path / "own", tmp_path)) == 4000
