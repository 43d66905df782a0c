"""Fails if the catalogs get worse: on seeded skies, the independent skies, real maps and real beams."""

import json
import subprocess
import sys

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS
from scipy import ndimage

from bench import accuracy
from gpusources import Band, extract, load
from gpusources.method.flags import Flag
from gpusources.outputs.catalog import filled
from gpusources.simulation.scoring import match, score
from gpusources.simulation.skies import cirrus, simulate
from tests.helpers import gaussian, gpusources, make_wcs


def tool(shared, name, folder, truth):
    command = [sys.executable, shared / "tools" / name, folder / "catalog.ecsv", truth]
    return json.loads(subprocess.check_output(command))


def test_seeded_skies():
    """The floors lie just under what these skies reach. docs/accuracy.md has the figures."""
    skies = [simulate(seed=seed, filaments=seed == 22) for seed in (21, 22)]
    catalogs = [extract(list(sky.maps.values())).catalog for sky in skies]
    for sky, catalog in zip(skies, catalogs, strict=True):
        marks = score(catalog, sky.truth)
        assert marks.f1 >= 0.92 and marks.flux_within_20pc >= 0.52 and 0.9 <= marks.flux_ratio <= 1.05, marks


def test_one_error_holds_about_two_thirds_of_the_true_fluxes():
    """The beams are given. A guess would add 25% to every error, and the guess is exact for these skies."""
    parts = []
    for seed in range(21, 27):
        sky = simulate(seed=seed, filaments=seed % 2 == 0)
        bands = [Band(hdu, beam_profile=f"1@{3600 * hdu.header['BMAJ']:g}") for hdu in sky.maps.values()]
        parts.append(accuracy.per_source(extract(bands).catalog, sky.truth))
    rows = vstack(parts)
    rows = rows[np.isfinite(rows["pull"]) & (rows["snr"] >= 5)]
    covered = [(abs(rows["pull"][rows["isolated"] == alone]) <= 1).mean() for alone in (True, False)]
    assert min(covered) >= 0.55 and max(covered) < 0.85


@pytest.mark.parametrize(
    ("sky", "f1", "within"), [("cirrus", 0.92, 0.72), ("filaments", 0.92, 0.65), ("empty", 0, None)]
)
def test_the_independent_skies(shared, tmp_path, sky, f1, within):
    folder = shared / "data/sky" / sky
    assert gpusources("extract", *sorted(folder.glob("*.fits")), "-o", tmp_path).status == 0
    marks = tool(shared, "score.py", tmp_path, folder / "truth.ecsv")
    if within is None:
        assert marks["cataloged"] <= 3
        return
    assert marks["f1"] >= f1 and marks["flux_within_20pc"] >= within and 0.95 <= marks["median_flux_ratio"] <= 1.05
    assert score(load(tmp_path).catalog, Table.read(folder / "truth.ecsv")).f1 == pytest.approx(marks["f1"], abs=0.01)


@pytest.mark.parametrize(("own_density", "recovered"), [(False, 0.73), (True, 0.66)])
def test_the_published_aquila_cores(shared, tmp_path, own_density, recovered):
    folder = shared / "data/aquila"
    maps = ["--config", folder / "cores.toml"] if own_density else sorted(folder.glob("aquila-*.fits"))
    assert gpusources("extract", *maps, "-o", tmp_path).status == 0
    marks = tool(shared, "compare.py", tmp_path, folder / "published.ecsv")
    assert marks["recovered"] >= recovered and marks["cataloged"] <= 450
    assert 0.9 <= marks["peak_250_ratio"] <= 1.1 and marks["peak_250_scatter_dex"] <= 0.135
    if not own_density:
        assert_the_protostars_are_found(shared, tmp_path)


@pytest.mark.filterwarnings("ignore::gpusources.InputWarning")
def test_cores_injected_into_aquila(tool, tmp_path):
    inject = tool("inject")
    inject.make(12, tmp_path)
    catalog = Table(extract(sorted(tmp_path.glob("band-*.fits")), distance=260).catalog)
    marks = inject.score([(catalog[catalog["reliable"]], Table.read(tmp_path / "truth.ecsv"))])
    recovered, others, clear, one_error = map(
        marks.get, ("recovered", "others", "clear_within_20pc", "within_one_error")
    )
    assert recovered >= 0.62 and others <= 390 and clear >= 0.80 and 0.55 <= one_error <= 0.85


def assert_the_protostars_are_found(shared, tmp_path):
    published = Table.read(shared / "data/aquila/published.ecsv")
    published[published["kind"] == "protostellar"].write(tmp_path / "protostars.ecsv")
    marks = tool(shared, "compare.py", tmp_path, tmp_path / "protostars.ecsv")
    assert marks["recovered"] >= 0.85 and 0.8 <= marks["peak_250_ratio"] <= 1.25


def test_archive_products_on_five_grids(shared, tmp_path):
    assert gpusources("extract", *sorted((shared / "data/abell1689").glob("*.fits.gz")), "-o", tmp_path).status == 0
    catalog = load(tmp_path).catalog
    catalog, names = catalog[catalog["reliable"]], [band["name"] for band in catalog.meta["bands"]]
    significance = np.array([filled(catalog, f"significance_{name}") for name in names])
    cut = np.array([catalog[f"flag_{name}"] & Flag.CUT > 0 for name in names])
    only_at_an_edge = ~((significance >= 3.5) & ~cut).any(axis=0)
    assert len(catalog) > 30
    assert ((significance >= 3.5).sum(axis=0)[only_at_an_edge] >= 2).all()  # a second band confirms each
    pacs = load(tmp_path).images["noise-160"].data < 3  # beyond lies the noisy rim
    depth = ndimage.distance_transform_edt(pacs)[tuple(filled(catalog, axis).round().astype(int) for axis in "yx")]
    on_the_ragged_edge = np.isfinite(filled(catalog, "flux_160")) & (depth < 8)
    assert on_the_ragged_edge.any() and (filled(catalog, "significance_250")[on_the_ragged_edge] > 3).all()


@pytest.mark.parametrize(
    ("pattern", "options"),
    [("NGC*", []), ("gc_*", []), ("124103*", []), ("GRB*", []), ("orion*", ["--beam", "850=14.6"])],
)
def test_other_real_files(shared, tmp_path, pattern, options):
    (path,) = (shared / "data/other").glob(pattern)
    assert gpusources("extract", path, "-o", tmp_path, *options).status == 0
    result = load(tmp_path)
    name = result.catalog.meta["bands"][0]["name"]
    image = result.images[f"subtracted-{name}"]
    if pattern == "GRB*":  # mostly noise
        assert result.catalog["reliable"].sum() < 10
        return
    brightest = result.catalog[filled(result.catalog, f"peak_{name}").argmax()]
    peak = WCS(image.header).pixel_to_world(*np.unravel_index(np.nanargmax(image.data), image.shape)[::-1])
    assert SkyCoord(brightest["ra"], brightest["dec"]).separation(peak).deg < image.header["BMAJ"]


def test_the_paper_preset_finds_what_the_original_program_found(shared, tmp_path):
    maps = sorted((shared / "data/aquila").glob("aquila-*.fits"))
    assert gpusources("extract", *maps, "-o", tmp_path, "--preset", "paper").status == 0
    marks = tool(shared, "compare.py", tmp_path, shared / "data/aquila/published.ecsv")
    assert marks["recovered"] >= 0.70 and marks["cataloged"] <= 480
    assert 0.9 <= marks["peak_250_ratio"] <= 1.1 and 0.85 <= marks["flux_250_ratio"] <= 1.15
    assert_the_protostars_are_found(shared, tmp_path)


def column_density_map(seed, size, crowd):
    """Quiet cirrus with cores of 9 to 60 times its fluctuations, within `crowd` pixels of the centre."""
    rng = np.random.default_rng(seed)
    image = ndimage.gaussian_filter(cirrus(rng, size, 4.0), 1.9) + 0.01 * rng.standard_normal((size, size))
    places = (size - 1) / 2 + crowd * (np.indices((7, 7)).reshape(2, -1).T / 3 - 1) + rng.uniform(-4, 4, (49, 2))
    for place, peak in zip(places, np.geomspace(0.45, 3, len(places)), strict=True):
        image += peak * gaussian(image.shape, *place, rng.uniform(5, 9))
    wcs = make_wcs(image.shape)
    header = wcs.to_header()
    header.update(BUNIT="cm-2", BMAJ=18 / 3600, BMIN=18 / 3600)
    truth = Table(wcs.pixel_to_world_values(*places.T), names=("ra", "dec"))
    return fits.PrimaryHDU((1e21 * image).astype(np.float32), header), truth


def test_the_paper_preset_on_one_column_density_of_a_quiet_cloud():
    hdu, truth = column_density_map(1, 500, 200)
    catalog = extract(hdu, preset="paper").catalog
    found = match(truth, catalog[catalog["reliable"]], np.full(len(truth), 9.0)) >= 0
    assert found.mean() > 0.85 and catalog["reliable"].sum() - found.sum() <= 6


def test_the_paper_preset_finds_in_a_crowded_cutout_what_it_finds_in_the_large_map():
    hdu, truth = column_density_map(2, 800, 75)
    catalogs = [extract(hdu, preset="paper", **cut).catalog for cut in ({}, {"center": "277.5 -2", "size": 800})]
    whole, part = (match(truth, c[c["reliable"]], np.full(len(truth), 9.0)) >= 0 for c in catalogs)
    assert whole.mean() > 0.8 and (whole == part).mean() > 0.85
