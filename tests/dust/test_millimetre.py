"""Masses from millimetre maps, against astropy's blackbody, and the slope against samples of known law."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.physical_models import BlackBody
from astropy.table import Table
from scipy.special import expit

from gpusources import InputError, InputWarning, cores, edit, extract, publish
from gpusources.dust.limits import Places, fit_limits
from gpusources.dust.mass_function import fit_complete_slope, fit_slope
from gpusources.outputs.catalog import filled, words
from tests.inputs.test_uneven_noise import found_at
from tests.pointings import RMS, beam_noise, header, points

AREA = 1.1331 * 0.5 * 0.4 * u.arcsec**2
OPTIONS = {"distance": 3000, "temperature": 30, "opacity": "0.01@230GHz"}
THIN = OPTIONS | {"optical_depth": False}


def thin_mass(janskys, kelvin):
    dust = 0.01 * u.cm**2 / u.g * BlackBody(kelvin * u.K)(230 * u.GHz) * u.sr
    return (janskys * u.Jy * (3000 * u.pc) ** 2 / dust).to_value(u.Msun)


def field(fluxes, hertz=230e9):
    return points(fluxes) + RMS / 4 * beam_noise(round(hertz / 1e9)), header(hertz=hertz)


@pytest.fixture(scope="module")
def faint():
    return extract(field(0.01), **THIN)


def test_an_opacity_holds_at_its_wavelength_whatever_the_index(faint):
    for result in (faint, cores(faint, beta=1.2)):
        rows = found_at(result.catalog)[0]
        assert np.allclose(filled(rows, "mass"), thin_mass(filled(rows, "flux_1303"), 30), rtol=2e-3)
        assert set(rows["kind"]) == {"core"}
    with pytest.raises(InputError, match="opacity"):
        cores(faint, opacity="0.01@1.3")


def test_a_core_keeps_its_own_temperature_from_an_option_or_a_table(faint, tmp_path):
    (tmp_path / "hot.csv").write_text("id,temperature\n2,300\n3,\n")
    own = cores(edit(faint, temperature={1: "55 K"}, table=tmp_path / "hot.csv"), temperature=20)
    rows = Table(own.catalog)[:3]
    assert np.allclose(filled(rows, "mass"), thin_mass(filled(rows, "flux_1303"), np.array([55, 300, 20])), rtol=2e-3)
    own.write(tmp_path / "out")
    assert np.allclose(filled(extract(config=tmp_path / "out/run.toml").catalog, "mass")[:3], filled(rows, "mass"))


def test_thick_dust_is_warned_of_or_corrected():
    blackbody = (BlackBody(30 * u.K)(230 * u.GHz) * AREA).to_value(u.Jy)
    depths = np.array([0.05, 0.1, 0.15, 0.5, 1.0, np.inf])
    with pytest.warns(InputWarning) as said:
        thin = extract(field(blackbody * np.r_[1 - np.exp(-depths[:-1]), 1.5]), **THIN)
    assert "2 core(s)" in str(said[0].message) and "brighter than a blackbody" in str(said[1].message)
    thick = cores(thin, optical_depth=True)
    rows = found_at(thick.catalog)[0]
    assert np.allclose(filled(rows, "optical_depth")[:-1], depths[:-1], rtol=0.03) and rows["optical_depth"].mask[-1]
    assert np.allclose(filled(rows, "mass")[:-1], thin_mass(depths[:-1] * blackbody, 30), rtol=0.04)
    assert not any("--optical-depth" in message for message in thick.warnings)
    by_default = extract(field(blackbody * (1 - np.exp(-1))), **OPTIONS).catalog
    assert np.allclose(filled(found_at(by_default)[0], "mass"), thin_mass(blackbody, 30), rtol=0.04)


def test_free_free_emission_is_ionised_and_has_no_mass():
    indices = np.array([3.5, -0.1, 2.0, 0.6, 3.0, -6.0])  # the last shows at 3 mm alone
    at_3mm = np.where(indices > -1, 0.02 * (100 / 230) ** indices, 0.005)
    maps = [field(at_3mm * 2.3**indices), field(at_3mm, 100e9)]
    result = extract(maps, **THIN)
    rows = found_at(result.catalog)[0]
    assert words(rows, "kind").tolist() == ["core", "ionised"] * 3
    assert np.allclose(filled(rows, "spectral_index")[:5], indices[:5], atol=0.1)
    assert np.allclose(filled(rows, "mass")[::2], thin_mass(0.02, 30), rtol=0.03) and rows["mass"].mask[1::2].all()
    census = {row["quantity"]: row["value"] for row in publish(result, prefix="TEST").census}
    assert (census["count_cores"], census["count_ionised"]) == (3, 3)
    assert "spectral_index_err" in extract(maps).catalog.colnames
    with pytest.raises(InputError, match="--temperature"):
        extract(maps, distance=3000)


def test_the_error_of_a_slope_with_an_automatic_limit_holds_two_in_three():
    rng, held = np.random.default_rng(0), []
    for _ in range(200):
        masses = 0.15 * rng.random(2400) ** (-1 / 1.35)
        fit = fit_slope(masses[rng.random(2400) < expit(6 * np.log(masses / 0.6))])
        held.append(abs(fit.slope - 1.35) < fit.error)
    assert 0.6 <= np.mean(held) <= 0.76


@pytest.mark.parametrize("slope", [1.0, 1.7])
def test_limits_that_differ_tenfold_and_a_turnover_leave_the_slope_true(slope):
    rng = np.random.default_rng(1)
    masses, limits = 0.15 * rng.random(20_000) ** (-1 / slope), 10 ** rng.uniform(-1.2, -0.2, 20_000)
    seen = rng.random(20_000) < (shares := expit(3 * np.log(masses / limits) + 2.2))
    assert fit_complete_slope(masses[seen], limits[seen], shares[seen]).slope == pytest.approx(slope, abs=0.06)


def test_noise_does_not_steepen_the_slope():
    rng = np.random.default_rng(1)
    masses = 0.2 * rng.random(400_000) ** (-1 / 1.7) + rng.normal(0, 0.18, 400_000)
    masses = masses[masses > 1][:3000]
    ones = np.ones(len(masses))
    plain, corrected = fit_slope(masses, 1.0), fit_complete_slope(masses, ones, ones, 0.18 / masses)
    assert plain.slope > 1.78 and corrected.slope == pytest.approx(1.7, abs=0.06)


def test_the_limit_follows_the_noise_and_its_error_the_count_of_models():
    rng = np.random.default_rng(2)
    masses, places = 10 ** rng.uniform(-1.5, 1, 2000), Places(rng.uniform(1, 4, 2000), rng.normal(size=2000))
    recovered = rng.random(2000) < 0.95 * expit(5 * np.log(masses / (0.2 * places.noise)) + 2.2)
    many = fit_limits(masses, recovered, places)
    few = fit_limits(masses[:60], recovered[:60], Places(*(values[:60] for values in places)))
    assert many.at(Places(np.array([1.0, 4.0]), np.zeros(2))) == pytest.approx([0.2, 0.8], rel=0.15)
    assert few.error > 3 * many.error and fit_limits(masses, masses > 0, places) is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "its wavelength is not stated"),
        ({"wavelength": "7mm"}, "it is at 7000 microns"),
        ({"wavelength": "1.3mm", "unit": "counts"}, "its unit is counts"),
    ],
)
def test_a_map_that_gives_no_mass_is_refused_with_its_cause(options, cause):
    image, cards = field(0.01)
    del cards["RESTFRQ"]
    with pytest.raises(InputError, match=f"cannot give a mass, as {cause}.*--wavelength or --unit"):
        extract((image, cards), **OPTIONS, **options)
