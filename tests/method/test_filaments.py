"""Filaments of known shape and mass, simulated skies, tiles and the files."""

import numpy as np
import pytest
from astropy import constants, units
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose
from regions import Regions

from gpusources import InputError, cores, extract, load
from gpusources.outputs.catalog import filled
from gpusources.outputs.filaments import FILAMENT_COLUMNS
from gpusources.simulation.filaments import crest_scores
from gpusources.simulation.skies import simulate
from tests.helpers import gaussian, gpusources, sky_map

SHAPE = (240, 260)
Y, X = np.indices(SHAPE)
#: An arc of this radius about (130, -60), with a FWHM of 11 pixels, that leaves the map on both sides.
RADIUS, ARC = 190, 2.0 ** (-4 * ((np.hypot(X - 130, Y + 60) - 190) / 11) ** 2)


def column_density(image):
    hdu = sky_map(shape=SHAPE, sources=[], noise=0.05, level=2)
    hdu.data, hdu.header["BUNIT"] = (1e21 * (hdu.data + image)).astype(np.float32), "cm-2"
    return hdu


def test_an_arc_with_a_core_on_it(device):
    hdu = column_density(8 * ARC + 0.004 * Y + 30 * gaussian(SHAPE, 130, 131, 7) + 9 * gaussian(SHAPE, 60, 200, 6))
    result = extract(hdu, filaments=True, distance=400, device=device)
    (row,), crest, catalog = Table(result.tables["filaments"]), result.tables["crests"], result.catalog
    assert abs(np.hypot(crest["x"] - 130, crest["y"] + 60) - RADIUS)[10:-10].max() < 1
    assert row["length"] == pytest.approx(4 * 2 * RADIUS * np.arcsin(130 / RADIUS), rel=0.08)
    assert_allclose([row["width"], row["crest"], row["contrast"]], [44, 8e21, 8 / 2.45], rtol=0.06)
    true = 8e21 / units.cm**2 * 1.0645 * 44 * 400 * units.au * 2.8 * constants.m_p
    assert row["line_mass"] == pytest.approx(true.to_value("solMass / pc"), rel=0.06)
    assert row["cut"] and not cores(result, distance=300).tables["filaments"]["supercritical"][0]
    assert row["pa"] == pytest.approx(90, abs=3) and cores(result, distance=600).tables["filaments"]["supercritical"][0]
    reliable = catalog[catalog["reliable"]]
    reliable.sort("y")
    assert np.array_equal(filled(reliable, "filament"), [1, np.nan], equal_nan=True)
    assert filled(reliable, "filament_offset")[0] == pytest.approx(4, abs=3)
    assert ARC[result.images["skeleton"].data == 1].mean() > 0.95
    assert np.median(abs(result.images["filaments"].data / 1e21 - 8 * ARC)[ARC > 0.1]) < 0.3


def test_crossing_filaments_are_split_at_their_junction():
    ends = np.clip((105 - np.hypot(X - 130, Y - 120)) / 15, 0, 1)
    cross = sum(2.0 ** (-4 * (offset / 10) ** 2) for offset in (X - 130, 0.95 * (Y - 120) - 0.31 * (X - 130)))
    tables = extract(column_density(5 * cross * ends), filaments=True).tables
    assert len(tables["filaments"]) == 4 and not tables["filaments"]["cut"].any()
    gaps = np.hypot(tables["crests"]["x"] - 130, tables["crests"]["y"] - 120)
    assert all(gaps[tables["crests"]["filament"] == n].min() < 10 for n in range(1, 5))


def test_no_filament_gives_an_empty_table_with_all_its_columns(tmp_path):
    extract(column_density(9 * gaussian(SHAPE, 60, 200, 6)), filaments=True, distance=100).write(tmp_path)
    result = load(tmp_path)
    assert len(result.tables["filaments"]) == 0 and result.tables["filaments"].colnames == list(FILAMENT_COLUMNS)
    assert not result.images["skeleton"].data.any() and np.isnan(filled(result.catalog, "filament")).all()
    with pytest.raises(InputError, match="--filament-band names '70'"):
        extract(sky_map(), filament_band=70)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_tiles_leave_no_break(tmp_path, preset):
    column_density(8 * ARC).writeto(tmp_path / "map.fits")
    command = "extract", tmp_path / "map.fits", "--filaments", "--max-size", 60, "--preset", preset
    for name, more in (("whole", ()), ("tiled", ("--tile", 100))):
        assert gpusources(*command, *more, "-o", tmp_path / name).status == 0
    whole, tiled = (load(tmp_path / name) for name in ("whole", "tiled"))
    assert len(tiled.tables["filaments"]) == 1
    for name in ("length", "width", "crest"):
        assert_allclose(tiled.tables["filaments"][name], whole.tables["filaments"][name], rtol=0.03)
    assert ARC[fits.getdata(tmp_path / "tiled/skeleton.fits") > 0].mean() > 0.95
    assert len(Regions.read(tmp_path / "tiled/filaments.reg")) > 40


def test_simulated_skies_and_their_truth(tmp_path):
    marks = []
    for sky in (simulate(seed=seed, filaments=True, sources=50) for seed in range(31, 37)):
        crests = extract(list(sky.maps.values())[2:], filaments=True).tables["crests"]
        marks.append(crest_scores(sky.crests, np.c_[crests["x"], crests["y"]], 18.2 / 3))
    found, false = np.mean(marks, axis=0)
    assert found > 0.75 and false < 0.15
    assert gpusources("simulate", "--filaments", "--size", 200, "-o", tmp_path).status == 0
    truth, crests = (Table.read(tmp_path / f"truth-{name}.ecsv") for name in ("filaments", "crests"))
    assert set(truth["id"]) == set(crests["filament"]) and set(truth["profile"]) <= {"gaussian", "plummer"}


def test_another_opacity_reaches_the_line_masses_of_a_column_density_that_the_run_made():
    maps = list(simulate(260, seed=4, filaments=True, sources=20).maps.values())[2:5]
    result = extract(maps, distance=300, filaments=True, offset=0)
    before, after = (run.tables["filaments"]["line_mass"] for run in (result, cores(result, opacity=0.2)))
    assert len(before) and np.allclose(after, before / 2)


def test_filaments_beside_brighter_ones_are_kept():
    """In this tangle the background, 3 widths out, falls on neighbours. Taken there alone, half of the crests go."""
    sky = simulate(seed=203, filaments=True, sources=20)
    crests = extract(list(sky.maps.values()), filaments=True).tables["crests"]
    assert crest_scores(sky.crests, np.c_[crests["x"], crests["y"]], 18.2 / 3)[0] > 0.6
