"""Faults that other people's files have shown. Each case brings its maps and its truth."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy import ndimage

from gpusources import load
from gpusources.method.flags import Flag
from gpusources.outputs.catalog import filled
from tests.helpers import found


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("power_of_ten", {}),
        ("power_of_ten", {"unit": "10^-3 MJy/sr", "per_mjy_sr": 1e3}),
        ("power_of_ten", {"unit": "10+4 Jy.sr-1", "per_mjy_sr": 100}),
        ("unit_order", {}),
        ("unit_order", {"unit": "1000 beam-1 mJy"}),
        ("error_beam", {}),
        ("error_beam", {"microns": 450}),
        ("error_beam", {"year": 2021}),
        ("error_beam", {"microns": 450, "year": 2021}),
        ("coarse_pixels", {}),
        ("coarse_pixels", {"beam": 1.7, "seed": 5}),
        ("needle_beam", {}),
        ("needle_beam", {"ratio": 6.0, "pa": 35.0, "seed": 2}),
        ("b1950_votable", {}),
        ("hash_name", {}),
        ("hash_name", {"names": ("#1", "=2", "a,b\n", "#", "E")}),
    ],
)
def test_true_fluxes(case, tmp_path, name, options):
    run, truth = case(name, **options)
    assert run.status == 0, run.err
    rows, band = found(tmp_path, truth)
    assert_allclose(rows[f"flux_{band}"].to_value("Jy"), truth["flux"], rtol=0.05)


@pytest.mark.parametrize(("unit", "scale"), [("Jy/beam.km/s", 1), ("m s-1 beam-1 Jy", 1e-3), ("mJy/beam km/s", 1e-3)])
def test_a_moment_map_keeps_its_velocity(case, tmp_path, unit, scale):
    _, truth = case("moment_zero", unit=unit)
    rows, band = found(tmp_path, truth)
    assert_allclose(rows[f"flux_{band}"].to_value(units.Jy * units.km / units.s) / scale, truth["flux"], rtol=0.05)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("own_column", {}),
        ("own_column", {"unit": "cm^{-2}", "scale": 1}),
        ("own_column", {"unit": "g/cm2", "scale": 1 / (2.8 * 1.6735e-24)}),
        ("own_column", {"unit": "10**24 m-2", "scale": 1e20}),
        ("cube_plane", {}),
        ("cube_plane", {"plane": 2, "cut_out": True}),
    ],
)
def test_true_masses(case, tmp_path, name, options):
    run, truth = case(name, "--no-optical-depth", **options)  # the true masses are those of thin dust
    assert run.status == 0, run.err
    assert_allclose(filled(found(tmp_path, truth)[0], "mass"), truth["mass"], rtol=0.06)


def test_faint_points_are_not_made_brighter(case, tmp_path):
    fluxes = []
    for seed in (1, 2, 3):
        _, truth = case("faint_points", seed=seed)
        rows, band = found(tmp_path, truth)
        fluxes += filled(rows[rows["reliable"]], f"flux_{band}").tolist()
    assert len(fluxes) > 75 and np.median(fluxes) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"fwhm": 100.0}, {"fwhm": 300.0, "max_size": 150}])
def test_a_wide_filament(case, tmp_path, options):
    _, truth = case("wide_filament", **options)
    (row,) = Table(load(tmp_path / "out").tables["filaments"])
    assert_allclose([row["width"], row["line_mass"]], [truth["width"], truth["line_mass"]], rtol=0.15)


def test_a_wide_filament_keeps_its_length_up_to_the_edges(case, tmp_path):
    _, truth = case("wide_filament", fwhm=270, max_size=400)
    assert Table(load(tmp_path / "out").tables["filaments"])["length"].tolist() == pytest.approx(
        [truth["length"]], 0.05
    )


def test_pixels_that_cannot_give_a_flux_are_named(case):
    assert "undersampled" in case("coarse_pixels", beam=1.1)[0].err


@pytest.mark.parametrize("options", [{}, {"inside": 1.0}, {"inside": 3.0, "beam": 6.0}])
def test_a_bright_source_that_an_edge_cuts_has_a_row_and_a_flag(case, tmp_path, options):
    _, truth = case("cut_by_blank", **options)
    rows, band = found(tmp_path, truth)
    assert [bool(flags & Flag.CUT) for flags in rows[f"flag_{band}"][[1, 4]]] == [True, True]
    assert len(load(tmp_path / "out").catalog) == len(rows) == 5


def test_a_healpix_map_is_refused_as_such(case):
    run, _ = case("healpix_table")
    assert run.status == 2 and "HEALPix" in run.err and "reproject" in run.err.lower()


@pytest.mark.parametrize("options", [{}, {"largest": 400.0}, {"calibrated": True}])
def test_a_filtered_band_is_left_out_of_the_column_density(case, tmp_path, options):
    run, truth = case("filtered_band", **options)
    assert run.status == 0 and "850" in run.err, run.err
    density, header = fits.getdata(tmp_path / "out/density.fits", header=True)
    true = ndimage.gaussian_filter(np.load(tmp_path / "column.npy"), header["BMAJ"] * 3600 / truth["pixel"] / 2.355)
    assert_allclose(density[20:-20, 20:-20], true[20:-20, 20:-20], rtol=0.1)


@pytest.mark.parametrize("ratio", [1.6, 2.5])
def test_crossed_beams_give_an_even_temperature(case, tmp_path, ratio):
    run, truth = case("crossed_beams", ratio=ratio)
    assert run.status == 0, run.err
    assert_allclose(fits.getdata(tmp_path / "out/temperature.fits")[20:-20, 20:-20], truth["kelvin"], atol=1)
