"""Masses, temperatures, kinds and the mass function, against formulae, known cores and the survey's own table."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy import constants, units
from astropy.modeling.physical_models import BlackBody
from astropy.table import Table
from numpy.testing import assert_allclose

from gpusources import InputError, InputWarning, cores, extract, load
from gpusources.dust.mass_function import Completeness, fit_lognormal, fit_slope
from gpusources.dust.model import Dust
from gpusources.dust.passbands import quoted_over_true
from gpusources.dust.seds import TEMPERATURES, Photometry, fit_seds, survey_masses
from gpusources.outputs.catalog import filled, words
from gpusources.simulation.scoring import match
from tests.helpers import MJY_PER_SR, assert_same_catalog, gaussian, gpusources, make_wcs, rows_for, sky_map

BEAMS = {70: 8.4, 160: 13.5, 250: 18.2, 350: 24.9, 500: 36.3}
WAVELENGTHS = np.array([160.0, 250, 350, 500])


def janskys(mass, temperature, wavelength, distance=300):
    opacity = 0.1 * (300 / wavelength) ** 2 * units.cm**2 / units.g
    planck = BlackBody(temperature * units.K)(wavelength * units.um) * units.sr
    return (mass * constants.M_sun * opacity * planck / (distance * units.pc) ** 2).to_value("Jy")


#: East, north, mass, temperature, FWHM without the beam, the flux of a point at 70 microns, and the kind.
CORES = [
    (-170, 160, 3.0, 10, 30, 0, "prestellar"),
    (170, 170, 0.1, 13, 40, 0, "unbound"),
    (-160, -170, 1.0, 15, 15, 4, "protostellar"),
    (160, -160, 0.002, 24, 0, 0, ""),
]


@pytest.fixture(scope="module")
def known():
    maps = []
    for wavelength, beam in BEAMS.items():
        rows = [(e, n, janskys(m, t, wavelength), *[np.hypot(size, beam)] * 2, 0) for e, n, m, t, size, *_ in CORES]
        rows += [(e, n, star, beam, beam, 0) for e, n, *_, star, _ in CORES if wavelength == 70]
        maps.append(
            sky_map(
                make_wcs((200, 200), 3), (200, 200), rows, noise=0.05, seed=wavelength, beam=beam, wavelength=wavelength
            )
        )
    return maps


def test_known_cores(known):
    result = extract(known, distance="0.3kpc")
    rows, (mass, temperature, size) = rows_for(result.catalog, CORES), np.array([core[2:5] for core in CORES]).T
    assert words(rows, "kind").tolist() == [core[-1] for core in CORES]
    assert_allclose(filled(rows, "mass")[:3], mass[:3], rtol=0.08)
    assert_allclose(filled(rows, "temperature")[:3], temperature[:3], rtol=0.03)
    radius = (size[:3] * 300 * units.au).to("pc")
    assert_allclose(rows["radius"][:3].to_value("pc"), radius.value, rtol=0.05)
    critical = (2.4 * radius * (0.188 * units.km / units.s) ** 2 / constants.G).to_value("solMass")
    assert_allclose(filled(rows, "alpha_be")[:3], critical / mass[:3], rtol=0.1)
    farther = rows_for(cores(result, distance=600 * units.pc).catalog, CORES)
    assert_allclose(filled(farther, "mass"), 4 * filled(rows, "mass"))


def photometry(flux, error, shared, calibration=(0.2, 0.1, 0.1, 0.1)):
    spectra = Dust().flux(WAVELENGTHS, TEMPERATURES[:, None], 1.0)
    return Photometry(WAVELENGTHS, spectra, np.array(calibration), flux, error, np.full(flux.shape, shared))


def test_errors_cover_the_truth_and_faint_sources_get_no_temperature():
    rng = np.random.default_rng(0)
    mass, temperature = np.geomspace(0.003, 10, 3000), rng.lognormal(np.log(12), 0.2, 3000)
    true = np.array([janskys(mass, temperature, wavelength) for wavelength in WAVELENGTHS]).T
    error = np.broadcast_to([0.3, 0.2, 0.15, 0.1], true.shape)
    flux = true * rng.normal(1, [0.2, 0.1, 0.1, 0.1], true.shape) + error * rng.standard_normal(true.shape)
    fit = fit_seds(photometry(flux, error, shared=0.0), None, np.full(len(flux), np.nan))
    assert 0.6 < (abs(fit.mass * 300**2 - mass) < fit.mass_err * 300**2)[mass > 0.1].mean() < 0.85
    assert np.isnan(fit.temperature[:200]).mean() > 0.9 and np.isfinite(fit.temperature[-500:]).mean() > 0.95
    assert fit.typical.source == pytest.approx(12, rel=0.1)


def test_one_band_needs_a_temperature_and_a_column_density_does_not(known):
    with pytest.raises(InputError, match="Give --temperature"):
        extract(known[3], distance=300)
    (row,) = rows = rows_for(extract(known[3], distance=300, temperature="10 K").catalog, CORES[:1])
    assert filled(rows, "mass") == pytest.approx(3, rel=0.03)
    assert row["mass_from"] == "assumed" and np.isnan(filled(rows, "temperature"))
    column = sky_map(sources=[(0, 0, 5.0, 30, 30, 0)])
    column.data, column.header["BUNIT"] = column.data * np.float32(1e20), "cm-2"
    true = 5 * MJY_PER_SR * 1e20 / units.cm**2 * (300 * units.au) ** 2 * 2.8 * constants.m_p
    catalog = extract(column, distance=300).catalog
    assert filled(catalog, "mass")[0] == pytest.approx(true.to_value("solMass"), rel=0.03)
    assert catalog["mass_from"][0] == "density"


@pytest.mark.parametrize("distance", [0, "-140", "3 K", "far", float("nan")])
def test_a_distance_must_be_a_positive_length(finished, distance):
    with pytest.raises(InputError, match=r"distance = .* cannot be used"):
        cores(finished, distance=distance)


def test_the_survey_s_rules_give_its_masses(shared):
    published = Table.read(shared / "data/aquila/published.ecsv")
    flux, significance = (
        np.array([filled(published, f"{k}_{w:.0f}") for w in WAVELENGTHS]).T for k in ("flux", "significance")
    )
    ratio = survey_masses(Dust(), WAVELENGTHS, flux, significance, 11.5)[0] * 260**2 / filled(published, "mass")
    assert 0.95 < np.median(ratio) < 1.05 and (abs(ratio - 1) < 0.2).mean() >= 0.75


def test_protostars_agree_with_the_survey_s(shared):
    with pytest.warns(InputWarning):
        catalog = extract(sorted((shared / "data/aquila").glob("aquila-*.fits")), distance=260).catalog
    published = Table.read(shared / "data/aquila/published.ecsv")
    found = match(published, catalog, np.full(len(published), 9.1))
    agree = (words(catalog, "kind")[found] == "protostellar") == (published["kind"] == "protostellar")
    assert (found >= 0).sum() > 80 and agree[found >= 0].mean() >= 0.92


def test_the_slope_of_a_power_law_with_a_turnover():
    rng = np.random.default_rng(1)
    masses = 0.1 * (1 + rng.pareto(1.35, 30000))
    masses = masses[rng.random(len(masses)) < (masses / 0.6) ** 3]
    assert fit_slope(masses, 0.6).slope == pytest.approx(1.35, abs=0.07)
    assert fit_slope(masses).slope == pytest.approx(1.35, abs=0.1) and fit_slope(masses[:5]) is None


def test_the_slope_from_maps_to_the_mass_function():
    masses = 0.3 * (np.arange(0.5, 64) / 64) ** (-1 / 1.35)
    places = np.random.default_rng(2).permutation(np.indices((8, 8)).reshape(2, -1).T * 32 + 20)
    maps = []
    for wavelength, beam in list(BEAMS.items())[1:4]:
        hdu, width = (
            sky_map(make_wcs((264, 264), 5), (264, 264), [], seed=wavelength, beam=beam, wavelength=wavelength),
            np.hypot(beam, 20),
        )
        for place, flux in zip(places, janskys(masses, 11, wavelength), strict=True):
            hdu.data += flux * MJY_PER_SR / (1.1331 * width**2) * gaussian(hdu.shape, *place, width / 5)
        maps.append(hdu)
    with pytest.warns(InputWarning, match="most compact sources"):  # all have one size
        fit = extract(maps, distance=300, density=False).catalog.meta["cores"]["starless"]
    assert fit["slope"] == pytest.approx(1.35, abs=0.15)


def test_a_run_of_release_65a0235_gets_masses_in_place(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "release/stored/65a0235.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder = tmp_path / "default"
    before, files = load(folder).catalog, {path.name for path in folder.iterdir()}
    assert gpusources("cores", folder).status == 2
    assert gpusources("cores", folder, "--distance", "140").status == 0
    assert {path.name for path in folder.iterdir()} == files and gpusources("report", folder).status == 0
    assert {path.name for path in folder.iterdir()} == files | {"mass-radius.pdf", "mass-function.pdf", "seds.pdf"}
    after = load(folder).catalog
    assert_same_catalog(after[before.colnames], before)
    assert after["mass"].unit == "solMass" and np.isfinite(filled(after, "mass")).any()
    assert "distance = 140.0" in (folder / "run.toml").read_text()


def test_completeness_against_mass_sets_the_limit(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "out")
    assert gpusources("cores", folder, "--distance", 200).status == 0
    run = gpusources("completeness", folder, "--trials", 10, "--sources", 12, "--size", "10,20", "--flux", "0.003,30")
    assert run.status == 0, run.err
    curve = Table.read(folder / "completeness/completeness.ecsv")
    curve = curve[curve["against"] == "mass"]
    assert curve["completeness"][0] < 0.5 < curve["completeness"][-1] and 0.7 < curve["mass_ratio"][-1] < 1.3
    limits = Table.read(folder / "completeness/limits.ecsv")
    assert sum("background" in label for label in limits["sources"]) == 3 and limits.meta["mass_limit_90"] > 0
    assert cores(folder, distance=400).catalog.meta["cores"]["limit_from"] == "injection"


def test_a_protostar_has_its_luminosity_and_no_warm_band_is_owned_up_to(known):
    rows = rows_for(extract(known, distance=300).catalog, CORES)
    frequencies = (constants.c / (np.array(list(BEAMS)) * units.um)).to_value("Hz")
    light = -np.trapezoid([janskys(1.0, 15, microns) + 4 * (microns == 70) for microns in BEAMS], frequencies)
    expected = (4 * np.pi * (300 * units.pc) ** 2 * light * units.Jy * units.Hz).to_value("solLum")
    assert filled(rows, "luminosity")[2] == pytest.approx(expected, rel=0.05)
    blind = extract(known[1:], distance=300).catalog
    assert "cannot tell" in blind["kind"].description and "protostellar" not in words(blind, "kind")


def test_the_user_chooses_the_bands_their_errors_and_the_colour_correction(known):
    result = extract(known, distance=300)
    before = rows_for(result.catalog, CORES)
    fewer, surer = (
        rows_for(cores(result, **o).catalog, CORES) for o in ({"sed_bands": "250,350,500"}, {"calibration": 0.02})
    )
    assert np.diff([filled(rows, "temperature_err")[0] for rows in (surer, before, fewer)]).min() > 0
    assert filled(fewer, "temperature")[0] == pytest.approx(10, rel=0.05)
    assert quoted_over_true(Dust(), 250, np.array([10.0, 20.0])) == pytest.approx([1 / 1.023, 1 / 0.955], rel=0.01)


def test_a_lognormal_is_recovered_through_its_completeness():
    rng, found = np.random.default_rng(0), Completeness(np.array([0.1, 1.0]), np.array([0.0, 1.0]))
    masses = 10 ** rng.normal(np.log10(0.5), 0.45, 4000)
    fit = fit_lognormal(masses[rng.random(4000) < found.at(masses)], found)
    assert (fit.peak, fit.width, fit.total) == pytest.approx((0.5, 0.45, 4000), rel=0.08)
