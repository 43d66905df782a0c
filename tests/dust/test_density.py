"""The column density and temperature maps, against a cloud of known N and T and against Aquila's own map."""

import numpy as np
import pytest
from astropy import constants, units
from astropy.io import fits
from astropy.modeling.physical_models import BlackBody
from numpy.testing import assert_allclose
from scipy import ndimage

from gpusources import InputError, InputWarning, density, extract, load
from gpusources.outputs.catalog import filled
from gpusources.sky.constants import FWHM_PER_SIGMA
from tests.helpers import gaussian, gpusources, make_wcs

SHAPE, PIXEL = (160, 170), 4.0
BEAMS = {160: 13.5, 250: 18.2, 350: 24.9, 500: 36.3}
Y, X = np.indices(SHAPE)
COLUMN = 4e21 * (2 + np.sin(X / 19) * np.cos(Y / 23) + 4 * gaussian(SHAPE, 60, 90, 9))
TEMPERATURE = 15 + 2 * np.sin(Y / 60)
INNER = np.s_[20:-20, 20:-20]


def smoothed(image, beam):
    return ndimage.gaussian_filter(image, beam / PIXEL / FWHM_PER_SIGMA, mode="reflect")


def cloud(beams=BEAMS, beta=2.0):
    maps = []
    for wavelength, beam in beams.items():
        depth = 0.1 * (300 / wavelength) ** beta * 2.8 * (constants.m_p + constants.m_e).cgs.value * COLUMN
        image = smoothed(BlackBody(TEMPERATURE * units.K)(wavelength * units.um).to_value("MJy/sr") * depth, beam)
        image *= 1 + 0.002 * np.random.default_rng(wavelength).standard_normal(SHAPE)
        header = make_wcs(SHAPE, PIXEL).to_header()
        header.update(BUNIT="MJy/sr", WAVELNTH=wavelength, BMAJ=beam / 3600, BMIN=beam / 3600)
        maps.append(fits.PrimaryHDU(image.astype(np.float32), header))
    return maps


@pytest.mark.parametrize("resolution", BEAMS.values())
def test_a_known_cloud_at_each_resolution(device, resolution):
    maps = density(cloud(), resolution=resolution, device=device)
    assert_allclose(maps.density.data[INNER], smoothed(COLUMN, resolution)[INNER], rtol=0.06)
    assert_allclose(maps.temperature.data[INNER], TEMPERATURE[INNER], rtol=0.03)
    header = maps.density.header
    assert (header["BUNIT"], header["BETA"], header["ZEROLEV"]) == ("cm-2", 2, "maps")
    assert header["BMAJ"] * 3600 == pytest.approx(resolution)
    assert 0.05 < np.median(maps.density_error.data / maps.density.data) < 0.5


def test_two_submillimetre_bands_and_another_dust_model():
    maps = density(cloud({450: 9.8, 850: 14.6}, beta=1.7), beta=1.7, opacity=0.2, offset=0)
    assert np.median(maps.density.data / smoothed(COLUMN, 14.6)) == pytest.approx(0.5, rel=0.02)


def test_zero_levels_are_given_taken_from_a_map_or_said_to_be_guessed(tmp_path):
    maps, true = cloud(), density(cloud()).density.data
    levels = {hdu.header["WAVELNTH"]: float(np.median(hdu.data)) for hdu in maps}
    for hdu, (wavelength, level) in zip(maps, levels.items(), strict=True):
        hdu.writeto(tmp_path / f"{wavelength}.fits")
        hdu.data -= np.float32(level)
    assert_allclose(density(maps, offset=levels).density.data, true, rtol=1e-3)
    calibrated = {wavelength: tmp_path / f"{wavelength}.fits" for wavelength in levels}
    assert_allclose(density(maps, offset=calibrated).density.data, true, rtol=1e-3)
    with pytest.warns(InputWarning, match="zero levels of 160, 250, 350, 500 are guessed") as caught:
        result = extract(maps)
    assert len(caught) == 1 and result.images["density"].header["ZEROLEV"] == "guessed"
    assert np.hypot(filled(result.catalog, "x")[0] - 60, filled(result.catalog, "y")[0] - 90) < 1


def test_holes_and_negative_pixels_are_masked_and_make_no_source():
    maps = cloud()
    maps[1].data[40:45, 110:116], maps[0].data[120:132, 100:112] = np.nan, -500 - X[:12, :12] * 1.1 - Y[:12, :12]
    result = extract(maps, offset=0)
    made = result.images["density"].data
    assert np.isnan(made[42, 112]) and np.isnan(made[126, 106])
    assert np.nanmax((made / smoothed(COLUMN, 18.2))[:80][INNER]) < 1.1
    reliable = result.catalog[result.catalog["reliable"]]
    assert np.hypot(filled(reliable, "x") - 113, filled(reliable, "y") - 42).min() > 20


def test_the_command_writes_the_same_maps_in_tiles(tmp_path):
    paths = [tmp_path / f"{wavelength}.fits" for wavelength in BEAMS]
    for hdu, path in zip(cloud(), paths, strict=True):
        hdu.writeto(path)
    assert gpusources("density", *paths, "-o", tmp_path / "maps", "--tile", 64).status == 0
    assert gpusources("extract", *paths, "-o", tmp_path / "run").status == 0
    for name in ("density", "temperature"):
        whole = load(tmp_path / "run").images[name].data
        assert_allclose(fits.getdata(tmp_path / f"maps/{name}.fits"), whole, rtol=2e-3)
        assert fits.getdata(tmp_path / f"maps/{name}.fits", "ERROR").shape == SHAPE


def test_the_band_is_made_unless_it_is_refused_or_the_user_has_one():
    def bands(*arguments, **options):
        return [band["name"] for band in extract(*arguments, **options).catalog.meta["bands"]]

    maps = cloud()
    assert bands(maps)[4:] == ["density"] and bands(maps, density=False)[4:] == []
    assert bands({160: maps[0], 250: maps[1], "mine": density(maps).density}) == ["160", "250", "mine"]


@pytest.mark.parametrize("beams", [{250: 18.2}, {70: 8.4, 250: 18.2}, {850: 14.6, 870: 19.2}])
def test_bands_that_give_no_temperature_are_refused(beams):
    with pytest.raises(InputError, match="cannot give a temperature"):
        density(cloud(beams))


def test_aquila_s_own_map_and_a_field_with_no_cloud(shared):
    maps = sorted((shared / "data/aquila").glob("aquila-*.fits"))
    with pytest.warns(InputWarning, match="Herschel is assumed"):
        made = density(maps, resolution=13.5).density.data
    ratio = made[INNER] / fits.getdata(shared / "data/aquila/surface-density.fits")[INNER]
    assert 0.97 < np.nanmedian(ratio) < 1.03 and (abs(ratio - 1) < 0.12).mean() > 0.95
    run = gpusources("inspect", *(shared / "data/abell1689").glob("*.fits.gz"))
    assert "they show no cloud" in run.err and "made from" not in run.out


def test_a_guessed_zero_level_is_in_the_error():
    maps = cloud()
    known = density(maps)
    for hdu in maps:
        hdu.data -= np.median(hdu.data)
    with pytest.warns(InputWarning, match="guessed"):
        guessed = density(maps)
    share_known, share_guessed = (np.nanmedian(it.density_error.data / it.density.data) for it in (known, guessed))
    miss = abs(guessed.density.data - known.density.data) / guessed.density_error.data
    assert share_guessed > 1.2 * share_known and np.nanmedian(miss) < 2
