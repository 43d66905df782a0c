"""The files of a run, read back with other libraries and checked against the injected sky."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.io.votable.ucd import parse_ucd
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from regions import Regions
from scipy import ndimage

from gpusources import Band, InputError, extract, load
from gpusources.outputs.catalog import filled, read_catalog, write_table
from gpusources.outputs.columns import BAND_COLUMNS, COLUMNS, SURVEY_BAND_COLUMNS
from gpusources.outputs.kinds import saves
from tests.helpers import (
    MJY_PER_SR,
    SOURCES,
    assert_same_catalog,
    assert_true_sky,
    gpusources,
    make_wcs,
    rows_for,
    sky_map,
)


def test_every_format_holds_the_same_catalog(finished):
    catalog = Table.read(finished / "catalog.ecsv")
    assert len(catalog) > 10 and catalog["id"].tolist() == list(range(1, len(catalog) + 1))
    assert all(column.description for column in catalog.columns.values())
    assert (catalog.meta["format"], catalog.meta["device"], catalog.meta["settings"]["preset"]) == (1, "cpu", "default")
    for name in ("catalog.fits", "catalog.xml"):
        other = Table.read(finished / name)
        assert_same_catalog(catalog, other)
        assert [(c.unit, " ".join(c.description.split())) for c in other.columns.values()] == [
            (c.unit, c.description) for c in catalog.columns.values()
        ]
    assert '"preset": "default"' in Table.read(finished / "catalog.fits").meta["SETTINGS"]
    assert_allclose(Table.read(finished / "catalog.csv")["flux_250"], catalog["flux_250"])


def test_the_votable_is_valid(cloud, tmp_path):
    write_table(load(cloud).catalog, tmp_path / "catalog.xml", "xml")
    document = votable.parse(tmp_path / "catalog.xml", verify="exception")
    assert all(field.ucd for field in document.get_first_table().fields)


def test_every_ucd_is_of_the_controlled_vocabulary():
    for declared in (*COLUMNS.values(), *BAND_COLUMNS.values(), *SURVEY_BAND_COLUMNS.values()):
        assert parse_ucd(declared.ucd, check_controlled_vocabulary=True)


@pytest.mark.parametrize(("rotation", "flip", "thep"), [(0, False, 30), (25, False, 5), (0, True, 30)])
def test_the_original_text_layout(tmp_path, rotation, flip, thep):
    """With the frame turned by 25 degrees, the image's vertical points 25 degrees east of north."""
    wcs = make_wcs((128, 128), rotation=-rotation, flip=flip)
    up = wcs.pixel_to_world(64, 64).position_angle(wcs.pixel_to_world(64, 65)).wrap_at("180d").deg
    partial = sky_map(wcs, wavelength=450, seed=1)
    partial.data[:55] = np.nan
    result = extract([sky_map(wcs), partial], formats="getsources")
    result.write(tmp_path)
    lines = (tmp_path / "catalog.cat").read_text().splitlines()
    names = [line for line in lines if line.startswith("!")][-1][1:].split()
    assert " ".join(names[:17]) == (
        "NO XCO_P YCO_P WCS_ACOOR WCS_DCOOR SIG_GLOB FG GOOD SIG_MONO01 FM01 FXP_BEST01 FXP_ERRO01 FXT_BEST01"
        " FXT_ERRO01 AFWH01 BFWH01 THEP01"
    )
    old = Table(np.loadtxt(lines, comments="!"), names=names)[rows_for(result.catalog)["id"] - 1]
    assert_allclose(wcs.all_pix2world(old["XCO_P"], old["YCO_P"], 1), [old["WCS_ACOOR"], old["WCS_DCOOR"]], atol=2e-5)
    assert_allclose(old["FXT_BEST01"], [8, 5, 3], rtol=0.03)
    assert old["THEP01"][0] == pytest.approx(thep, abs=1)
    assert 30 - up == pytest.approx(thep, abs=0.1)
    assert (old["FXT_BEST02"][2], old["THEP02"][2], old["FM02"][2]) == (9.999e-31, 9.999e-31, 230)


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_regions_lie_on_the_half_maximum_of_a_rotated_map(tmp_path, frame):
    hdu = sky_map(make_wcs((128, 128), rotation=32, frame=frame), noise=0.05)
    extract(hdu).write(tmp_path)
    regions = Regions.read(tmp_path / "sources.reg", format="ds9")[:3]
    assert_allclose(sorted(region.width.to_value("arcsec") for region in regions), [20, 36, 44], rtol=0.02)
    for region in regions:
        shape, turn = region.to_pixel(WCS(hdu.header)), np.linspace(0, 2 * np.pi, 12)
        rim = (
            (shape.width * np.cos(turn) + 1j * shape.height * np.sin(turn))
            / 2
            * np.exp(1j * shape.angle.to_value("rad"))
        )
        x, y = shape.center.x + np.r_[0, rim.real], shape.center.y + np.r_[0, rim.imag]
        values = ndimage.map_coordinates(hdu.data - 20, [y, x])
        assert_allclose(values[1:] / values[0], 0.5, atol=0.02)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_saved_images(tmp_path, preset):
    hdu = sky_map(make_wcs((128, 128), rotation=32))
    hdu.writeto(tmp_path / "map.fits")
    assert (
        gpusources("extract", tmp_path / "map.fits", "-o", tmp_path / "out", "--save", "all", "--preset", preset).status
        == 0
    )
    result, wcs = load(tmp_path / "out"), WCS(hdu.header)
    images, brightest = result.images, rows_for(result.catalog)[0]
    assert {name.removeprefix("scales/").split("-")[0] for name in images} >= set(saves(preset))
    for name in images:
        with fits.open(tmp_path / "out" / f"{name}.fits") as hdus:
            hdus.verify("exception")
            assert "BUNIT" in hdus[-1].header and WCS(hdus[-1].header).has_celestial
    assert_allclose(images["background-850"].data + images["subtracted-850"].data, hdu.data, atol=1e-4)
    assert abs(images["background-850"].data - 20).max() < (
        1.5 if preset == "default" else 50
    )  # Eq. 20 leaves a pedestal
    x, y = round(brightest["x"].value), round(brightest["y"].value)
    assert (images["footprints-850"].data[y, x], images["footprints-850"].data[0, 0]) == (1, 0)
    cutout = images["cutouts-850"][f"SOURCE{brightest['id']}"]
    assert cutout.data.sum() * 16 / MJY_PER_SR == pytest.approx(brightest["flux_850"].value, rel=0.03)
    place = SkyCoord(brightest["ra"], brightest["dec"])
    assert_allclose(
        WCS(cutout.header).world_to_pixel(place)[::-1], np.unravel_index(cutout.data.argmax(), cutout.shape), atol=1
    )
    coarse = images[max(name for name in images if name.startswith("scales/single"))]
    step = -(-128 // len(coarse.data))
    assert (
        step > 1
        and WCS(coarse.header).pixel_to_world(3, 2).separation(wcs.pixel_to_world(3 * step, 2 * step)).arcsec < 1e-3
    )
    assert images["accumulated-mask"].data[y, x] > 3
    thresholds = result.tables["thresholds"]
    assert_allclose(thresholds["threshold"], thresholds["factor"] * thresholds["sigma"])
    assert np.isfinite(filled(thresholds, "kurtosis")).all() == (preset == "paper")


def test_colours_intensities_and_profiles():
    half = [(e, n, flux / 2, *rest) for e, n, flux, *rest in SOURCES]
    result = extract([sky_map(), sky_map(sources=half, wavelength=450, level=-7, seed=1)])
    rows = rows_for(result.catalog)["id"] - 1
    colours, intensities, profiles = (result.tables[name][rows] for name in ("colours", "intensities", "profiles"))
    assert_allclose(colours["ratio_850_over_450"], 2, rtol=0.04)
    # The brightest peak is 285, so this is half a percent of it.
    assert_allclose([intensities["background_850"], intensities["background_450"]], [[20] * 3, [-7] * 3], atol=1.4)
    peak = 3 * MJY_PER_SR / (1.1331 * 400)
    assert intensities["peak_850"][2] == pytest.approx(peak, rel=0.02)
    expected = peak * 2 ** (-4 * (profiles["radius_850"][2] / 20) ** 2)
    for kind, level in (("observed", 20), ("subtracted", 0), ("deblended", 0)):
        assert_allclose(profiles[f"{kind}_850"][2], expected + level, atol=0.12 * peak)


def test_run_toml_repeats_the_run(small_sky, tmp_path):
    fits.writeto(tmp_path / "mask.fits", (np.indices((200, 200))[0] > 30).astype("u1"))
    options = [
        "--detect",
        "160,250",
        "--max-size",
        "90",
        "--beam",
        "350=26x24@10",
        "--mask",
        f"250={tmp_path}/mask.fits",
    ]
    assert (
        gpusources("extract", *small_sky, "-o", tmp_path / "out", *options, "--pixel", "6", "--reference", "250").status
        == 0
    )
    assert gpusources("extract", "--config", tmp_path / "out/run.toml", "-o", tmp_path / "again").status == 0
    assert_same_catalog(load(tmp_path / "out").catalog, load(tmp_path / "again").catalog)


def test_a_run_on_arrays_can_be_written_repeated_and_copied(tmp_path):
    result = extract(Band(sky_map(), detection_mask=np.indices((128, 128))[0] > 55))
    result.write(tmp_path / "out")
    assert_same_catalog(extract(config=tmp_path / "out/run.toml").catalog, result.catalog)
    load(tmp_path / "out").write(tmp_path / "copy")
    assert_same_catalog(load(tmp_path / "copy").catalog, result.catalog)
    assert list(load(tmp_path / "copy").images) == list(result.images)
    with pytest.raises(InputError, match="another run"):
        extract(sky_map()).write(tmp_path / "out")


def test_a_later_format_is_refused(finished, tmp_path):
    path = shutil.copytree(finished, tmp_path / "out") / "catalog.ecsv"
    path.write_text(path.read_text().replace("format: 1", "format: 2"))
    with pytest.raises(InputError, match="Upgrade"):
        load(tmp_path / "out")


def test_inspect_and_prepare(small_sky, tmp_path):
    run = gpusources("inspect", *small_sky, "--write", tmp_path / "run.toml")
    assert all(words in run.out for words in ("250 um (WAVELNTH)", "18.2 (BMAJ)", "200 x 200", "Expected memory"))
    assert [band["name"] for band in tomllib.loads((tmp_path / "run.toml").read_text())["band"]] == [
        "160",
        "250",
        "350",
    ]
    assert gpusources("inspect", *small_sky, "--write", tmp_path / "run.toml").status == 2
    assert gpusources("prepare", "--config", tmp_path / "run.toml", "-o", tmp_path / "maps").status == 0
    assert_allclose(fits.getdata(tmp_path / "maps/observed-250.fits"), fits.getdata(small_sky[1]))
    assert fits.getdata(tmp_path / "maps/mask-250.fits").all()


def test_a_catalog_and_a_config_of_format_1_still_open(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "release" / "stored" / "format-1", tmp_path / "old")
    sky_map().writeto(folder / "map.fits")
    assert_true_sky(read_catalog(folder / "catalog.ecsv"))
    assert_true_sky(extract(config=folder / "run.toml").catalog)
