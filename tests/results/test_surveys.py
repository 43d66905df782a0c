"""Tiles, completeness and batches, in this process and on real Dask processes on loopback."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from gpusources import InputWarning, api, extract, load
from gpusources.inputs.files import Raster
from gpusources.method.tiles import choose_copies, lay_tiles
from gpusources.outputs.catalog import filled
from gpusources.results import completeness
from gpusources.run import steps
from gpusources.simulation.scoring import at_matches, match
from gpusources.simulation.skies import write_sky
from tests.helpers import assert_same_catalog, gpusources, sky_map

TILED = "--max-size", "60", "--tile", "210"


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    return write_sky(tmp_path_factory.mktemp("mosaic"), False, size=420, pixel=6.0, seed=8, sources=110)[2:4]


@pytest.fixture(scope="module")
def tiled(mosaic, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiled")
    run = gpusources("extract", *mosaic, *TILED, "-o", folder)
    assert run.status == 0, run.err
    return folder


def test_tiles_give_the_untiled_catalog_and_images(mosaic, tiled):
    whole, parts = extract(mosaic, max_size=60), load(tiled)
    expected, found = (run.catalog[run.catalog["reliable"]] for run in (whole, parts))
    rows = match(expected, found, np.full(len(expected), 2.0))
    assert len(expected) > 50 and abs(len(found) / len(expected) - 1) <= 0.03
    same = (abs(at_matches(found, "flux_250", rows) / filled(expected, "flux_250") - 1) < 0.05).mean()
    one, other = (run.images["background-250"].data for run in (whole, parts))
    level = (abs(one - other) < 0.05).mean()
    np.testing.assert_allclose(other + parts.images["subtracted-250"].data, fits.getdata(mosaic[1]), atol=1e-3)
    assert same >= 0.97 and level > 0.99


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_sources_on_seams_and_corners_appear_once(tmp_path, preset):
    sources = [(east, north, 4.0, 22, 22, 0) for east, north in ((0, 0), (0.1, 150), (-150, -0.1), (170, 170))]
    hdu = sky_map(shape=(160, 160), sources=sources)
    hdu.data[:30, :30] = np.nan
    hdu.writeto(tmp_path / "map.fits")
    command = "extract", tmp_path / "map.fits", "--tile", "80", "--max-size", "30", "--preset", preset
    assert gpusources(*command, "-o", tmp_path / "out").status == 0
    assert load(tmp_path / "out").catalog["reliable"].sum() == 4
    assert gpusources(*command, "-o", tmp_path / "given", "--positions", tmp_path / "out").status == 0
    assert sorted(load(tmp_path / "given").catalog["id"]) == sorted(load(tmp_path / "out").catalog["id"])


def test_a_source_that_both_tiles_or_neither_would_claim_is_kept_once():
    x, owner = np.array([99.4, 99.6, 99.6, 99.4, 101.0]), np.array([0, 1, 0, 1, 0])
    depth = np.where(owner, x - 99.5, 99.5 - x)
    assert len(choose_copies(x, np.array([0, 0, 50, 50, 90.0]), owner, depth, 3.0)) == 2


def test_cores_cover_the_field_once():
    count = np.zeros((333, 1001), int)
    for tile in lay_tiles(count.shape, 128, 50):
        count[tile.window][tile.own()] += 1
        assert not np.any(np.array(tile.origin) % 32) and max(tile.shape) <= 128 + 2 * 50 + 32
    assert (count == 1).all()


def test_only_windows_are_read_and_finished_tiles_are_not_repeated(mosaic, tiled, tmp_path, monkeypatch):
    folder, sizes, real = shutil.copytree(tiled, tmp_path / "out"), [], Raster.read
    (folder / "catalog.ecsv").unlink()
    (folder / ".gpusources/extract/sources-1-0.npz").unlink()
    monkeypatch.setattr(Raster, "read", lambda *arguments: sizes.append((image := real(*arguments)).size) or image)
    run = gpusources("extract", *mosaic, *TILED, "-o", folder)
    assert "statistics of 4 tile(s)" in run.err and "sources of 3 tile(s)" in run.err
    assert 0 < max(sizes) < 0.6 * 420**2
    assert_same_catalog(load(folder).catalog, load(tiled).catalog)


def test_a_run_stopped_among_the_images_keeps_those_that_were_done(mosaic, tiled, tmp_path, monkeypatch):
    folder, calls, real = shutil.copytree(tiled, tmp_path / "out"), [], steps.products
    (folder / "catalog.ecsv").unlink()

    def stop_at_the_third(*arguments):
        calls.append(arguments[1].tile.name)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(steps, "products", stop_at_the_third)
    assert gpusources("extract", *mosaic, *TILED, "-o", folder).status == 1
    assert "images of 2 tile(s)" in gpusources("extract", *mosaic, *TILED, "-o", folder).err
    assert calls == ["0-0", "0-1", "1-0", "1-0", "1-1"] and not list(folder.glob(".gpusources/extract/images-*"))
    for name in ("background-250.fits", "footprints-160.fits", "profiles.fits"):
        assert (folder / name).read_bytes() == (tiled / name).read_bytes()


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers as processes of their own, with no nanny to restart one."""
    file, dask = tmp_path / "scheduler.json", [sys.executable, "-m", "dask"]
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    commands = [["scheduler", "--port", "0"]] + 2 * [
        ["worker", "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path]
    ]
    processes = [subprocess.Popen([*dask, *command, *common], stderr=subprocess.DEVNULL) for command in commands]
    try:
        for _ in range(1200):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        yield json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_killing_a_worker_mid_run_changes_nothing(mosaic, tiled, cluster, tmp_path):
    from distributed import Client

    (address, workers), killed, over = cluster, [], threading.Event()

    def kill_a_busy_worker(client):
        while not killed and not over.wait(0.05):
            if list(tmp_path.glob("out/.gpusources/extract/statistics-*")) and client.processing()[victim]:
                workers[0].kill()
                killed.append(victim)

    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        victim = next(name for name, pid in client.run(os.getpid).items() if pid == workers[0].pid)
        killer = threading.Thread(target=kill_a_busy_worker, args=[client])
        killer.start()
        run = gpusources("extract", *mosaic, *TILED, "-o", tmp_path / "out", "--scheduler", address)
        over.set()
        killer.join()
    assert run.status == 0 and killed
    assert_same_catalog(load(tmp_path / "out").catalog, load(tiled).catalog)


def test_one_bad_field_does_not_stop_a_batch_on_local_workers(small_sky, finished, tmp_path):
    good = "".join(f"[[band]]\nimage = '{path}'\n" for path in small_sky)
    configs = {"a.toml": good, "b.toml": "[[band]]\nimage = 'lost.fits'", "c.toml": "preset = 'paper'\n" + good}
    for name, text in configs.items():
        (tmp_path / name).write_text(text)
    command = "batch", *(tmp_path / name for name in configs), "-o", tmp_path / "out"
    run = subprocess.run(
        [sys.executable, "-m", "gpusources", *command, "--workers", "2"], capture_output=True, text=True, check=False
    )
    summary = Table.read(tmp_path / "out/summary.ecsv")
    assert run.returncode == 2 and "Traceback" not in run.stderr
    assert summary["status"].tolist() == ["done", "bad input", "done"] and "lost.fits" in summary["message"][1]
    assert_same_catalog(load(tmp_path / "out/a").catalog, load(finished).catalog)
    assert gpusources(*command).out.count("already done") == 2


def test_completeness_rises_with_flux_and_more_trials_add_to_the_old(finished, tmp_path):
    command = "completeness", finished, "-o", tmp_path, "--flux", "0.01,30", "--size", "10,30", "--sources", "15"
    assert gpusources(*command, "--trials", "2").status == 0
    first = Table.read(tmp_path / "injected.ecsv")
    assert "2 trial(s) were already done" in gpusources(*command, "--trials", "6").err
    injected, limits = Table.read(tmp_path / "injected.ecsv"), Table.read(tmp_path / "limits.ecsv")
    assert len(injected) == 90 and (injected["x"][:30] == first["x"]).all()
    bright, faint = injected[injected["flux"] > 3], injected[injected["flux"] < 0.03]
    assert bright["recovered"].mean() > 0.85 and faint["recovered"].mean() < 0.2
    assert np.nanmedian(filled(bright, "measured_flux") / filled(bright, "flux")) == pytest.approx(1, abs=0.1)
    assert 0.03 < limits["limit_50_low"][0] < limits["limit_50"][0] < limits["limit_90"][0] < 10
    assert (tmp_path / "completeness.png").read_bytes().startswith(b"\x89PNG")


def test_a_source_that_was_already_there_does_not_count(finished, tmp_path):
    table = Table(load(finished).catalog)["ra", "dec"][:6]
    table["flux"], table["fwhm"] = 1e-4, 10.0
    table.write(tmp_path / "models.csv")
    run = gpusources(
        "completeness", finished, "-o", tmp_path / "out", "--table", tmp_path / "models.csv", "--trials", "1"
    )
    assert "0 of 6 injected" in run.out


def test_python_injects_a_table_as_the_command_does(finished, tmp_path):
    table = Table({"flux": [20.0, 30.0, 40.0], "fwhm": [0.0, 10.0, 15.0]})
    table.write(tmp_path / "models.csv")
    gpusources("completeness", finished, "-o", tmp_path / "out", "--table", tmp_path / "models.csv", "--trials", "1")
    with pytest.warns(InputWarning, match="too few"):
        api.completeness(finished, trials=1, table=table).write(tmp_path / "python")
    typed, called = (Table.read(tmp_path / folder / "injected.ecsv") for folder in ("out", "python/completeness"))
    assert set(called["flux"]) == {20, 30, 40} and called["recovered"].any()
    assert all(np.array_equal(called[name], typed[name]) for name in ("ra", "dec", "flux", "recovered"))


def test_the_limits_and_errors_of_a_known_curve():
    rng = np.random.default_rng(0)
    flux = 10 ** rng.uniform(-1, 1.3, 14_000)
    injected = Table(
        {"flux": flux, "measured_flux": 1.1 * flux, "recovered": rng.random(len(flux)) < 1 / (1 + flux**-2)}
    )
    curve = completeness.binned(injected, "flux")
    assert [completeness.limit(curve, level) for level in (0.5, 0.9)] == pytest.approx([1, 3], rel=0.1)
    middle = curve[6]
    error = np.sqrt(middle["completeness"] * (1 - middle["completeness"]) / middle["injected"])
    assert middle["completeness_high"] - middle["completeness_low"] == pytest.approx(2 * error, rel=0.01)
    assert middle["flux_ratio"] == pytest.approx(1.1)


def test_the_paper_preset_has_the_same_thresholds_and_sources_in_tiles(mosaic, tmp_path):
    assert gpusources("extract", *mosaic, *TILED, "--preset", "paper", "-o", tmp_path).status == 0
    whole, parts = extract(mosaic, max_size=60, preset="paper"), load(tmp_path)
    np.testing.assert_allclose(*(filled(run.tables["thresholds"], "factor") for run in (whole, parts)), rtol=0.04)
    expected, found = (run.catalog[run.catalog["reliable"]] for run in (whole, parts))
    assert (match(expected, found, np.full(len(expected), 2.0)) >= 0).sum() >= 0.97 * max(len(expected), len(found))
