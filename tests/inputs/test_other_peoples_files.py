"""Maps, tables and machines as other people have them. Each gives the right value, or a message with the cause."""

import errno
import gzip
import socket
import subprocess
import sys

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from numpy.testing import assert_allclose
from scipy import ndimage

from gpusources import InputError, edit, extract, load, match
from gpusources.config.fields import read_fields
from gpusources.inputs.celestial import parse_center
from gpusources.inputs.files import open_map
from gpusources.inputs.fills import mask_fills
from gpusources.inputs.positions import sky_positions
from gpusources.inputs.tables import read_table
from gpusources.method.saturation import mend
from gpusources.outputs.catalog import filled
from gpusources.run import locks
from gpusources.run.folder import Folder
from gpusources.run.workers import Cluster
from tests import pointings
from tests.helpers import found, gaussian, gpusources, need, sky_map

pytestmark = pytest.mark.filterwarnings("ignore::gpusources.InputWarning")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("channel_beams", {}),
        ("channel_beams", {"form": "cards", "plane": 3, "stated": 0}),
        ("channel_beams", {"form": "cards", "plane": 1, "stated": None}),
        ("denied_pbcor", {"beside": True}),
        ("denied_pbcor", {"beside": True, "stem": "G1_non-pbcor"}),
        ("denied_pbcor", {"beside": True, "stem": "G1.pbcor"}),
        ("slope_image", {"term": "tt0"}),
        ("soft_border", {}),
        ("soft_border", {"level": 3.0}),
        ("soft_border", {"form": "resampled"}),
        ("soft_border", {"form": "resampled", "turn": 40.0, "level": -0.2}),
        ("dotted_declination", {}),
        ("dotted_declination", {"dec": 0.2}),
    ],
)
def test_the_five_sources_have_their_true_fluxes(case, tmp_path, name, options):
    run, truth = case(name, "--no-report", **options)
    assert run.status == 0, run.err
    rows, band = found(tmp_path, truth)
    assert_allclose(filled(rows, f"flux_{band}"), truth["flux"], rtol=truth.get("tolerance", 0.1))
    assert load(tmp_path / "out").catalog["reliable"].sum() == 5


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("ecliptic_map", {}, "ecliptic axes (ELON"),
        ("slope_image", {}, "(tt1)"),
        ("slope_image", {"term": "alpha"}, "index"),
    ],
)
def test_what_is_no_map_of_flux_on_known_axes_is_refused_by_name(case, name, options, cause):
    run, _ = case(name, **options)
    assert run.status == 2 and cause in run.err


def test_a_wildcard_takes_only_the_map_among_an_imager_s_files(tmp_path):
    path = pointings.write_field(tmp_path, "G.tt0")
    for other in ("G.image.tt1.pbcor.fits", "G.psf.tt0.fits"):
        fits.writeto(tmp_path / other, 3 * fits.getdata(path), pointings.header())
    run = gpusources("batch", *sorted(tmp_path.glob("*.fits")), "--no-report", "-o", tmp_path / "out")
    assert run.status == 2 and run.out.count("no map of flux") == 2 and len(load(tmp_path / "out").fields) == 1


@pytest.mark.parametrize("order", [1, 3])
def test_a_resampled_border_of_zeros_is_masked_and_sky_is_not(order):
    sky = (5 + 0.05 * np.random.default_rng(0).standard_normal((160, 160))).astype(np.float32)
    covered = ndimage.rotate(np.pad(np.ones((100, 100)), 30), 25, reshape=False, order=order)
    image, whole = (sky * covered).astype(np.float32), sky - 5
    for each in (image, whole):
        mask_fills(each, None, print)
    assert np.nanmin(image) > 4.6 and np.isfinite(image).sum() > 8600 and np.isfinite(whole).all()


def alma_map(folder, corrected=False, name="F_cont.fits", pixel=0.24):
    """At this pixel, the field ends where ALMA's primary beam at 230 GHz is 0.17."""
    header = pointings.header()
    for key in ("CDELT1", "CDELT2", "BMAJ", "BMIN"):
        header[key] *= pixel / pointings.PIXEL
    header["TELESCOP"] = "ALMA"
    fits.writeto(folder / name, pointings.flat_map() / (pointings.PRIMARY if corrected else 1), header)
    return folder / name, header


def test_flat_noise_far_beyond_the_half_power_radius_stops_the_run(tmp_path):
    path, header = alma_map(tmp_path)
    with pytest.raises(InputError, match=r"flat noise.*--primary-beam 1303=FILE, or 1303=none"):
        extract(path)
    assert len(extract(path, primary_beam="none").catalog) >= 6
    assert len(extract(alma_map(tmp_path, True, "corrected.fits")[0]).catalog) >= 6
    assert len(extract(alma_map(tmp_path, False, "inner.fits", pixel=0.1)[0]).catalog) >= 6
    fits.writeto(tmp_path / "F_cont.flux.fits", pointings.PRIMARY, header)
    assert_allclose(filled(extract(path).catalog[:6], "flux_1303"), 0.02, rtol=0.15)


def values_of(tmp_path, text, name="fields.csv"):
    (tmp_path / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    return {field.name: field.values() for field in read_fields([tmp_path / name], print)}


@pytest.mark.parametrize(
    ("heading", "cell", "parsecs"),
    [
        ("distance (ly)", "1000", 306.601),
        ("Distance (in kpc)", "3.4", 3400),
        ("distance_kpc", "2", 2000),
        ("distance", "9pc", 9),
    ],
)
def test_a_distance_has_the_unit_of_its_heading(tmp_path, heading, cell, parsecs):
    from gpusources.config.settings import Settings

    values = values_of(tmp_path, f"field,image,{heading}\nA,a.fits,{cell}\n", "p.csv.gz")["A"]
    assert Settings(**values).distance == pytest.approx(parsecs)


@pytest.mark.parametrize(
    ("heading", "cell", "cause"), [("distance (leagues)", "400", "leagues"), ("distance", "3.4", "3.4kpc")]
)
def test_an_unknown_unit_and_a_small_bare_distance_are_named(tmp_path, heading, cell, cause):
    with pytest.raises(InputError, match=cause):
        values_of(tmp_path, f"field,image,{heading}\nA,a.fits,{cell}\n")


def test_a_field_s_name_may_start_with_a_hash(tmp_path):
    assert list(values_of(tmp_path, "field,image\n#1,a.fits\n# left out,b.fits\nC,c.fits\n")) == ["#1", "C"]


PLACE = SkyCoord("05h35m14.5s -05d22m30.5s")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.csv", "ra,dec\n05:35:14.5,-005.22.30.5\n"),
        ("p.crtf", "#CRTFv0\nellipse [[05:35:14.5, -005.22.30.5], [2arcsec, 1arcsec], 0deg] coord=ICRS\n"),
        ("p.txt", "#CRTFv0 CASA Region Text Format\nsymbol [[05:35:14.5, -005.22.30.5], .] coord=J2000\n"),
        ("p.csv", "ra,dec,equinox\n{0.ra.deg},{0.dec.deg},B1950\n{1.ra.deg},{1.dec.deg},J2000\n"),
        ("p.csv", "ra,dec,Equinox\n{0.ra.deg},{0.dec.deg},1950\n"),
    ],
)
def test_positions_of_casa_and_of_1950(tmp_path, name, text):
    (tmp_path / name).write_text(text.format(PLACE.fk4, PLACE))
    assert sky_positions(*read_table(tmp_path / name)).separation(PLACE).arcsec.max() < 0.05
    assert parse_center("J2000 05:35:14.5 -005.22.30.5").separation(PLACE).arcsec < 0.05


def test_hawc_keeps_its_noise_and_irac_is_known_by_its_channel(tmp_path):
    hdu = sky_map()
    hdu.header["EXTNAME"] = "PRIMARY IMAGE"
    fits.HDUList([hdu, fits.ImageHDU(np.ones(hdu.shape), name="NOISE")]).writeto(tmp_path / "hawc.fits")
    assert open_map(tmp_path / "hawc.fits", "", None, None, None).quality[0] == "noise"
    header = sky_map().header
    cards = {key: header[key] for key in header if key[:2] in ("CR", "CT", "PC")} | {"CDELT1": 1 / 6, "CDELT2": 1 / 6}
    cards |= {"TELESCOP": "Spitzer", "INSTRUME": "IRAC", "CHNLNUM": 4, "BUNIT": "MJy/sr"}
    (band,) = extract((hdu.data, fits.Header(cards))).catalog.meta["bands"]
    assert (band["wavelength"], band["beam"][0]) == (8.0, 1.98)


def test_a_gap_of_a_ragged_edge_is_no_saturated_peak():
    image = (gaussian((60, 60), 30, 30, 5) + 0.01 * np.random.default_rng(0).standard_normal((60, 60))).astype("f4")
    image[30, 30] = np.nan
    assert len(mend(image, 25 * np.eye(2))[1]) == 1
    image[:, 35:] = np.nan
    assert not mend(image, 25 * np.eye(2))[1]


def test_without_flock_a_dead_job_s_lock_is_named_and_lapses(tmp_path, monkeypatch):
    def no_flock(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_flock)
    monkeypatch.setattr(locks, "LEASE", 0.5)
    lease = tmp_path / ".gpusources/lease"
    with Folder(tmp_path):
        claim = lease.read_text()
        with pytest.raises(InputError, match=str(lease)), Folder(tmp_path):
            pass
    lease.write_text(claim.replace(socket.gethostname(), "another-node"))
    with Folder(tmp_path):
        assert "another-node" not in lease.read_text()


def test_workers_need_no_main_guard(tmp_path):
    pointings.write_field(tmp_path, "A")
    script = "import gpusources\nprint(len(gpusources.batch(['A.image.pbcor.fits'], 'out', workers=1).catalog))"
    (tmp_path / "script.py").write_text(script)
    assert int(subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path)) >= 6


def test_a_scheduler_with_no_workers_says_that_it_waits():
    need(distributed := pytest.importorskip("distributed"), "Dask is not installed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with (
        distributed.LocalCluster(n_workers=0, protocol="tcp", **options) as empty,
        Cluster(None, empty.scheduler_address) as cluster,
    ):
        cluster.monitor.alert = lambda message: (said.append(message), empty.scale(1))
        said = []
        assert list(cluster.run({0: int})) == [(0, 0)] and "has no workers" in said[0]


def test_edits_with_decimal_commas_and_headings_in_words(tmp_path):
    result = extract(pointings.write_field(tmp_path), distance=3000, temperature=30)
    (tmp_path / "edits.csv").write_text("id;temperature\n1;45,5\n2;120,25\n")
    assert filled(edit(result, table=tmp_path / "edits.csv").catalog, "given_temperature")[:2].tolist() == [
        45.5,
        120.25,
    ]
    ra, dec, flux = (filled(result.catalog, name)[0] for name in ("ra", "dec", "flux_1303"))
    (tmp_path / "theirs.csv").write_text(f"RA,Dec,Flux 1303\n{ra:.7f},{dec:.7f},{1.5 * flux}\n")
    found = match(result, tmp_path / "theirs.csv", radius=1)
    assert_allclose([found.ratios["median"][0], found.flux_ratios["flux"][0]], 1.5)
