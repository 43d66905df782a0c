"""Whole extractions of skies with known answers, through the Python function."""

import os
import subprocess
import sys

import numpy as np
import pytest
from astropy import units
from astropy.nddata import NDData
from astropy.table import QTable, Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose

import gpusources
from gpusources import Band, InputError, InputWarning, extract, load
from gpusources.backends.cpu import CpuBackend
from gpusources.errors import NumericalError
from gpusources.method.flags import Flag
from gpusources.outputs.catalog import filled
from tests.helpers import SOURCES, assert_same_catalog, assert_true_sky, make_wcs, rows_for, sky_map

each_preset = pytest.mark.parametrize("preset", ["default", "paper", "paper-2012"])


def test_the_public_names():
    assert dir(gpusources) == [
        "Band",
        "InputError",
        "InputWarning",
        "Result",
        "Source",
        "Survey",
        "__version__",
        "batch",
        "completeness",
        "cores",
        "decompose",
        "density",
        "edit",
        "extract",
        "load",
        "match",
        "publish",
    ]
    assert all(hasattr(gpusources, name) for name in gpusources.__all__)


@each_preset
@pytest.mark.parametrize("rotation", [32, 200])
def test_a_rotated_ellipse_under_a_rotated_wcs(preset, rotation):
    catalog = extract(sky_map(make_wcs((128, 128), rotation=rotation)), preset=preset).catalog
    rows = rows_for(catalog)
    assert isinstance(catalog, QTable)
    assert_allclose(rows["pa_850"][:2].to_value("deg"), [30, 125], atol=2)
    assert_allclose(rows["flux_850"].to_value("Jy"), [8, 5, 3], rtol=0.03 if preset == "default" else 0.3)
    assert rows["peak_850"][2].to_value("Jy/beam") == pytest.approx(3, rel=0.05)
    assert (np.diff(catalog["significance"]) <= 0).all()


@each_preset
def test_a_pair_resolved_at_70_microns_is_measured_as_two_at_500(preset):
    def pair(beam, fluxes):
        return [(east, 0, flux, beam, beam, 0) for east, flux in zip((-15, 15), fluxes, strict=True)]

    wcs, shape = make_wcs((200, 200), 3.0), (200, 200)
    short = sky_map(wcs, shape, pair(8.4, (1, 1)), beam=8.4, wavelength=70, noise=3)
    long = sky_map(wcs, shape, pair(36.3, (6, 3)), beam=36.3, wavelength=500, seed=1)
    catalog = extract([short, long], preset=preset).catalog
    fluxes = filled(rows_for(catalog, pair(1, (1, 1))), "flux_500")
    assert catalog["reliable"].sum() == 2
    assert_allclose(fluxes, [6, 3], rtol=0.05 if preset == "default" else 0.25)


@each_preset
def test_an_empty_field_gives_every_column_and_every_file(preset, tmp_path):
    result = extract(sky_map(sources=[], seed=4), preset=preset, formats="csv,votable,getsources", save="all")
    assert len(result.catalog) == 0
    assert result.catalog.colnames == extract(sky_map()).catalog.colnames
    result.write(tmp_path)
    assert gpusources.load(tmp_path).catalog.colnames == Table.read(tmp_path / "catalog.fits").colnames


@each_preset
def test_a_band_that_is_only_measured_adds_no_source(preset):
    extra = (-100, -100, 9.0, 20, 20, 0)
    maps = [sky_map(), sky_map(sources=[*SOURCES, extra], wavelength=450, seed=1)]
    catalog = extract(maps, detect=[850], preset=preset).catalog
    assert catalog["reliable"].sum() == 3
    assert_allclose(filled(rows_for(catalog), "flux_450"), filled(rows_for(catalog), "flux_850"), rtol=0.1)
    assert extract(maps, preset=preset).catalog["reliable"].sum() == 4


@each_preset
def test_the_catalog_is_the_same_for_any_thread_count(small_sky, preset):
    assert_same_catalog(*(extract(small_sky, preset=preset, threads=n).catalog for n in (1, 3)))


def test_the_run_that_compiles_the_loops_gives_the_catalog_of_later_runs(small_sky, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for name in ("first", "later"):
        command = sys.executable, "-m", "gpusources", "extract", *small_sky, "-o", tmp_path / name, "--no-report"
        subprocess.run(command, env=environment, check=True, capture_output=True)
    assert list((tmp_path / "cache").rglob("*stamp_terms*"))
    assert_same_catalog(load(tmp_path / "first").catalog, load(tmp_path / "later").catalog)


@each_preset
@pytest.mark.parametrize("level", [0.0, 20.0])
def test_a_noise_free_map(preset, level):
    catalog = extract(sky_map(noise=0, level=level), preset=preset).catalog
    assert rows_for(catalog, within=2.5)["reliable"].all()
    assert catalog["reliable"].sum() == 3


@pytest.mark.parametrize(("factor", "offset"), [(1e21, 0), (1e-12, 0), (1, -3e4)])
def test_scale_and_zero_level_do_not_matter(factor, offset):
    hdu = sky_map()
    hdu.data = hdu.data * np.float32(factor) + np.float32(offset)
    assert_allclose(filled(rows_for(extract(hdu).catalog), "flux_850") / factor, [8, 5, 3], rtol=0.03)


def test_no_ring_of_false_sources_round_a_bright_one_with_wings():
    bright = [(0, 0, 600.0, 20, 20, 0), (0, 0, 300.0, 55, 55, 0)]
    catalog = extract(sky_map(sources=bright)).catalog
    assert catalog["reliable"].sum() == 1


def test_a_faint_companion_is_found_under_a_bright_source():
    pair = [(0, 0, 60.0, 34, 34, 0), (36, 8, 4.0, 22, 22, 0)]
    rows = rows_for(extract(sky_map(sources=pair)).catalog, pair, within=3)
    assert rows["reliable"].all() and (rows["flag"] == 1).all()
    assert_allclose(filled(rows, "flux_850"), [60, 4], rtol=0.2)


def test_a_bare_filament_and_a_ragged_edge_make_next_to_no_sources():
    """About one noise seed in forty leaves a clump on so bright a ridge."""
    (y, x), false = np.indices((200, 200)), 0
    for seed in range(10):
        hdu = sky_map(shape=(200, 200), sources=[], seed=seed)
        hdu.data += 12 * np.exp(-(((y - 0.4 * x - 60) / 5) ** 2) / 2) + 0.2 * x
        hdu.data[x + np.random.default_rng(0).integers(0, 6, (200, 1)) + 15 * np.sin(y / 17) < 40] = np.nan
        false += extract(hdu).catalog["reliable"].sum()
    assert false <= 1


def test_a_patch_filled_with_a_constant_does_not_inflate_the_significances():
    hdu = sky_map(shape=(200, 200))
    before = filled(rows_for(extract(hdu).catalog), "significance")
    hdu.data[:45, :60] = 20
    with pytest.warns(InputWarning, match="pixels of 20 are a fill value"):
        catalog = extract(hdu).catalog
    assert_true_sky(catalog)
    assert_allclose(filled(rows_for(catalog), "significance"), before, rtol=0.3)


@each_preset
def test_holes_are_flagged_and_a_band_with_no_data_is_masked(preset):
    holed, partial = sky_map(), sky_map(wavelength=450, seed=1)
    x, y = np.rint(WCS(holed.header).world_to_pixel_values(277.5 - 110 / 3600, -2 + 60 / 3600)).astype(int)
    holed.data[y + 4 : y + 6, x + 2 : x + 4] = np.nan
    partial.data[:55] = np.nan
    rows = rows_for(extract([holed, partial], preset=preset).catalog, within=2)
    assert (rows["flag_850"] & Flag.CUT > 0).tolist() == [True, False, False]
    assert rows["flag_450"][2] == Flag.UNCOVERED and rows["reliable"].all()
    for name in ("significance", "peak", "flux", "flux_err", "fwhm_major", "pa"):
        assert rows[f"{name}_450"].mask.tolist() == [False, False, True]


def test_a_detection_mask_and_a_detection_image_leave_the_measurement_alone():
    hdu, mask = sky_map(), np.indices((128, 128))[0] > 55
    assert extract(Band(hdu, detection_mask=mask)).catalog["reliable"].sum() == 2
    assert_true_sky(extract([Band(hdu, detection_mask=mask), sky_map(wavelength=450, seed=1)]).catalog)
    only_one = extract(Band(hdu, detection_image=sky_map(sources=SOURCES[:1], seed=2).data * 1e5)).catalog
    assert_allclose(filled(only_one[only_one["reliable"]], "flux_850"), [8], rtol=0.03)


@each_preset
def test_measurement_at_given_positions(preset):
    first = Table(rows_for(extract(sky_map()).catalog))["id", "ra", "dec"]
    first["id"] = [11, 22, 33]
    first.add_row((44, 277.5, -2.0))  # blank sky
    first.add_row((55, 278.5, -2.0))  # off the map
    with pytest.warns(InputWarning, match="off the map"):
        catalog = extract(sky_map(wavelength=450, seed=1), positions=first, preset=preset).catalog
    catalog.sort("id")
    assert catalog["id"].tolist() == [11, 22, 33, 44, 55]
    assert_allclose(filled(catalog, "ra"), first["ra"], atol=1e-8)
    assert_allclose(filled(catalog, "flux_450")[:4], [8, 5, 3, 0], rtol=0.03 if preset == "default" else 0.3, atol=0.05)
    assert catalog["reliable"].tolist() == [True, True, True, False, False]
    assert catalog["flag_450"][4] == Flag.UNCOVERED


def test_every_form_of_image_in_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hdu = sky_map()
    wcs, before = WCS(hdu.header), hdu.data.copy()
    told = {"beam": 20 * units.arcsec, "wavelength": 0.85 * units.mm}
    for bands, options in (
        (NDData(hdu.data, wcs=wcs, unit="MJy/sr"), told),
        (NDData(hdu.data, wcs=wcs, meta=hdu.header), {}),
        ((hdu.data, hdu.header), {}),
        ([(hdu.data * units.Unit("MJy/sr"), wcs)], told),
        ({850: hdu.data}, {"wcs": wcs, "unit": "MJy/sr", "beam": {850: 20}}),
    ):
        assert_true_sky(extract(bands, **options).catalog)
    assert (hdu.data == before).all() and not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="no usable WCS"):
        extract(hdu.data)
    with pytest.raises(InputError, match="Did you mean 'max_size'"):
        extract(hdu, maxsize=3)


@each_preset
@pytest.mark.parametrize("shift", [1.6, 7.0])
def test_a_misaligned_band_is_named(small_sky, preset, shift):
    grid = [(east, north, 3.0, 20, 20, 0) for east, north in np.random.default_rng(1).uniform(-330, 330, (9, 2))]
    maps = [sky_map(shape=(200, 200), sources=grid, wavelength=w, seed=w) for w in (450, 600, 850)]
    assert extract(maps, preset=preset).warnings == []
    maps[2].header["CRPIX1"] -= shift
    with pytest.warns(InputWarning, match=rf"image 3: .* offset .* by \+{shift:.1f}, .0.0 pixels") as caught:
        extract(maps, preset=preset)
    assert len(caught) == 1


@each_preset
def test_a_nan_inside_the_method_is_an_error(preset, monkeypatch):
    real = CpuBackend.band_pass

    def spoiled(*arguments):
        image = real(*arguments)
        image[3, 3] = np.nan
        return image

    monkeypatch.setattr(CpuBackend, "band_pass", spoiled)
    with pytest.raises(NumericalError):
        extract(sky_map(), preset=preset)
