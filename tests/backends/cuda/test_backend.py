"""Layers 4 and 5: whole extractions through the unchanged CUDA backend, and the choice of device."""

import os
import shutil
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from astropy.table import Table

from gpusources import Band, InputError, backends, batch, completeness, extract, load
from gpusources.backends.caches import ensure_kernel_cache
from gpusources.config.settings import Settings
from gpusources.errors import DeviceError
from gpusources.method.default import extraction
from gpusources.method.presets import preset_named
from gpusources.results import parity
from gpusources.run import memory
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.workers import Cluster
from gpusources.simulation.skies import simulate
from tests.helpers import gpusources, need


def ragged_maps(size=151, wavelengths=(160, 250, 350)):
    maps = [simulate(size, pixel=6.0, seed=2, sources=14).maps[wavelength] for wavelength in wavelengths]
    for hdu in maps:
        hdu.data[np.add(*np.indices(hdu.shape)) < 30] = np.nan
    return maps


@pytest.mark.parametrize("preset", ["default", "paper", "paper-2012"])
@pytest.mark.parametrize("device", ["emulated", pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True)
def test_the_catalog_and_images_are_the_cpu_backend_s(device, preset):
    maps = ragged_maps()
    on_cpu, on_gpu = (extract(maps, preset=preset, device=name, save="all") for name in ("cpu", device))
    assert on_gpu.catalog.meta["device"].startswith("cuda:0")
    assert len(on_cpu.catalog) >= 5
    difference = parity.catalog_difference(on_cpu.catalog, on_gpu.catalog)
    assert difference.is_rounding and not difference.unmatched, difference
    if "test double" in on_gpu.catalog.meta["device"]:  # whose rounding is the same every time
        assert difference.greatest < 1e-3
    assert set(on_gpu.images) == set(on_cpu.images)
    for name in ("background-250", "shapes-160", "errors-350"):
        # A pixel on the very edge of a footprint may fall on either side, and changes its lines of interpolation.
        assert np.isclose(on_gpu.images[name].data, on_cpu.images[name].data, atol=0.02, equal_nan=True).mean() > 0.99


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_estimate_covers_the_counted_memory_and_the_largest_field_fits(double, preset):
    """Small fields have the most padding, so the count per pixel here is an upper bound for large ones."""
    bands = tuple(Band(hdu, max_size=40) for hdu in ragged_maps(320, (100, 160, 250, 350)))
    field = Setup.open(Settings(bands=bands, preset=preset, pixel=6), Monitor())
    with double.installed() as device:
        from gpusources.backends import cuda
        from gpusources.results.extracting import extract_field

        cuda.LEAST_PLAN_BYTES = 0
        extract_field(Setup.open(Settings(bands=bands, preset=preset, pixel=6, device="cuda"), Monitor()), Monitor())
        assert device.plans.memsize == -1  # the cap is lifted again
    assert 0.5 < device.peak / (memory.estimate(field)[1] - memory.DEVICE_BASE) <= 1
    each, once = preset_named(preset).device_bytes
    assert memory.DEVICE_BASE + 6234**2 * (6 * each + once + memory.PLAN_BYTES) < 12e9


def test_all_bands_are_clipped_with_one_sync_and_no_image_comes_back(double):
    with double.installed() as device:
        gpu = backends.select("cuda")
        image = gpu.upload(np.ones((400, 400), np.float32))
        before = device.counts.copy()
        asked = [gpu.histogram(image, image > 0) for _ in range(6)]
        assert [counts.get().sum() for counts in asked] == [400 * 400] * 6
        assert (device.counts - before)["syncs"] == 1
        assert (device.counts - before)["bytes down"] < 400 * 400 * 4 / 3


def test_too_little_device_memory_gives_the_need_and_the_remedy(double):
    with (
        double.installed(memory=5e7),
        pytest.raises(InputError, match=r"GB of GPU memory.*--tile \d+, or --device cpu"),
    ):
        extract(ragged_maps(), device="cuda")


def test_a_gpu_that_is_not_there_is_an_error(double):
    with double.installed(), pytest.raises(InputError, match="there is no GPU 3"):
        backends.select("cuda:3")


def test_without_cupy_cuda_is_an_error_and_auto_says_why(monkeypatch):
    monkeypatch.delitem(sys.modules, "gpusources.backends.cuda", raising=False)
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(backends, "gpu_is_present", lambda: True)
    with pytest.raises(InputError, match="cupy is not installed"):
        backends.select("cuda")
    said = []
    assert backends.select("auto", warn=said.append).name == "cpu"
    assert "has a GPU, but the CPU is used: cupy is not installed" in said[0]
    assert gpusources("doctor").status == 1


def test_the_doctor_passes_a_sound_gpu_at_its_real_size(double):
    lines = []
    with double.installed() as device:
        assert parity.examine("cuda:1", lines.append), "\n".join(lines)
    assert sum(line.endswith("ok") for line in lines) > 30 and device.contexts == {1}


@pytest.mark.parametrize(
    ("fault", "checks"),
    [
        (("squares / 9", "squares / 8"), ["median_deviation"]),
        (("? total / covered", "? 1.003f * total / covered"), ["cut_stamps", "extraction, default"]),
    ],
)
def test_the_doctor_fails_a_wrong_kernel(double, fault, checks):
    lines = []
    with double.installed(edit=lambda source: source.replace(*fault)):
        assert not parity.examine("cuda", lines.append, size=64)
    assert all(any(check in line and line.endswith("FAILED") for line in lines) for check in checks)


def test_the_verdict_tells_rounding_from_a_fault(finished):
    catalog = load(finished).catalog

    def after(rows, errors=0.0, factor=1.0):
        other = catalog.copy()
        for band in (band["name"] for band in catalog.meta["bands"]):
            other[f"flux_{band}"][rows] += errors * other[f"flux_err_{band}"][rows]
            other[f"flux_{band}"][rows] *= factor
        return parity.catalog_difference(catalog, other)

    assert after(slice(3), errors=0.1).is_rounding
    assert not after(slice(5), errors=1.0).is_rounding
    assert not after(slice(5), factor=np.nan).is_rounding
    assert not after(slice(None), factor=1.003).is_rounding
    assert not parity.catalog_difference(catalog, catalog[4:]).is_rounding


@pytest.mark.gpu
@pytest.mark.skipif(not backends.gpu_is_present(), reason="there is no GPU")
def test_the_doctor_on_a_real_gpu():
    assert gpusources("doctor").status == 0


def test_the_caller_s_plan_cache_device_and_pool_are_given_back(double):
    with double.installed() as device:
        device.use(0)
        device.plans.set_size(3)
        extract(ragged_maps()[1], device="cuda:1")
        assert (device.plans.size, device.plans.memsize, device.current) == (3, -1, 0) and device.counts["releases"]
        device.plans.use("a large transform of the user's", 10**9)


def test_only_the_card_that_is_asked_for_is_touched(double):
    with double.installed() as device:
        extract(ragged_maps()[1], device="cuda:1")
    assert device.contexts == {1}


def test_plans_and_the_pool_last_from_field_to_field(double, small_sky, tmp_path):
    """With CuPy's own limit of plans lowered, leaving the backend would evict them."""
    counts = []
    for fields in (1, 3):
        table = Table({"field": ["a", "b", "c"][:fields], "image": [str(small_sky[0])] * fields})
        with double.installed() as device, warnings.catch_warnings(action="ignore"):
            device.plans.set_size(2)
            batch(table, tmp_path / str(fields), device="cuda", report=False)
        assert len(device.plans.held) == 2
        counts.append((device.counts["plans"], device.counts["releases"]))
    assert counts[0] == counts[1] and counts[0][0] > 4


def test_plans_last_from_trial_to_trial(double, small_sky):
    result, counts = extract(small_sky[0], device="cpu"), []
    for trials in (1, 3):
        with double.installed() as device, warnings.catch_warnings(action="ignore"):
            device.plans.set_size(2)
            completeness(result, trials=trials, sources=3)
        counts.append((device.counts["plans"], device.counts["releases"]))
    assert counts[0] == counts[1] and counts[0][0] > 4


def test_after_a_fault_a_fresh_process_takes_the_other_fields(double, small_sky, tmp_path, monkeypatch):
    """The fresh process has no double, so with `auto` it works on its CPU."""
    from cupy.cuda.runtime import CUDARuntimeError

    real, calls = extraction.extract, []

    def failing_in_the_second_field(*arguments):
        calls.append(None)
        device.fault = CUDARuntimeError(700) if len(calls) > 1 else None
        return real(*arguments)

    monkeypatch.setattr(extraction, "extract", failing_in_the_second_field)
    with double.installed() as device:
        run = gpusources("batch", *small_sky, "-o", tmp_path, "--no-report")
    summary = Table.read(tmp_path / "summary.ecsv")
    assert run.status == 1 and list(summary["status"]) == ["done", "device fault", "done"]
    assert "The GPU cuda:0 (test double) failed" in summary["message"][1] and len(calls) == 2


def fail_the_gpu():
    raise DeviceError(str(os.getpid()))


@pytest.mark.parametrize("workers", [None, 1])
def test_no_process_works_on_after_a_fault(workers):
    tasks = {0: fail_the_gpu, 1: fail_the_gpu, 2: os.getpid}
    with Cluster(workers, device="cpu") as cluster:
        outcomes = [outcome for name, task in tasks.items() for _, outcome in cluster.run({name: task}, True)]
    assert [type(outcome) for outcome in outcomes] == [DeviceError, DeviceError, int]
    assert len(set(map(str, outcomes))) == 3


def test_with_a_driver_and_no_cupy_a_batch_takes_all_cores(monkeypatch):
    monkeypatch.delitem(sys.modules, "gpusources.backends.cuda", raising=False)
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(backends, "gpu_count", lambda: 1)
    monkeypatch.setattr(backends, "available_threads", lambda: 2)
    with Cluster() as cluster:
        cluster.share(8, 1e6)
        said = cluster.monitor.warnings
        processes = {process for _, process in cluster.run(dict.fromkeys(range(4), os.getpid))}
    assert os.getpid() not in processes and "the CPU is used" in said[0]


def test_workers_on_one_gpu_count_only_their_share(double, monkeypatch):
    monkeypatch.setenv("GPUSOURCES_GPU_SHARERS", "4")
    with double.installed(memory=16e9):
        assert backends.select("cuda:1").free_memory() == 4e9


def test_cuda_13_sends_a_v100_to_cuda12(double):
    with double.installed(capability=(7, 0)), mock.patch("cupy.cuda.nvrtc.getVersion", return_value=(13, 0)):
        assert "the extra cuda12" in backends.open_cuda(0)


def test_a_driver_error_gives_a_message_and_keeps_the_checkpoints(double, small_sky, tmp_path, monkeypatch):
    from cupy.cuda.runtime import CUDARuntimeError

    command = "extract", small_sky[1], "-o", tmp_path, "--device", "cuda"
    with double.installed() as device, monkeypatch.context() as patch:
        real = extraction.extract
        patch.setattr(extraction, "extract", lambda *a: setattr(device, "fault", CUDARuntimeError(700)) or real(*a))
        run = gpusources(*command)
    assert run.status == 1 and "The GPU cuda:0 (test double) failed" in run.err and "Traceback" not in run.err
    with double.installed():
        assert "Resumed: search 250" in gpusources(*command).err


def test_cupy_gets_a_cache_folder_that_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "file/cupy"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    ensure_kernel_cache()
    Path(os.environ["CUPY_CACHE_DIR"]).mkdir()
    assert Path(os.environ["CUPY_CACHE_DIR"]).parent.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(("status", "count"), [(0, 3), (100, 0)])
def test_the_driver_is_asked_for_its_gpus(status, count, tmp_path):
    """A driver's library is all there is on a node whose device files are made at their first use, and on WSL2."""
    need(shutil.which("g++") and sys.platform == "linux", "the stand-in for the driver needs g++")
    driver = (
        f'extern "C" {{ int cuInit(int) {{ return {status}; }} int cuDeviceGetCount(int* n) {{ *n = 3; return 0; }} }}'
    )
    compiler = ["g++", "-x", "c++", "-shared", "-fPIC", "-", "-o", tmp_path / "libcuda.so.1"]
    subprocess.run(compiler, input=driver, text=True, check=True)
    asking = [sys.executable, "-c", "from gpusources import backends; print(backends.gpu_count())"]
    assert int(subprocess.check_output(asking, env=os.environ | {"LD_LIBRARY_PATH": str(tmp_path)})) == count


def test_the_doctor_s_report_has_the_checks_and_the_benchmark(tmp_path, monkeypatch):
    monkeypatch.setattr(parity, "BENCHMARK", (128, 6))
    assert gpusources("doctor", "--device", "cpu", "--report", tmp_path / "report.txt").status == 0
    text = (tmp_path / "report.txt").read_text()
    assert "cpu: usable" in text and "paper on cpu:" in text and "measurement" in text
    assert gpusources("doctor", "--report", tmp_path / "report.txt").status == 2


def test_many_small_tasks_share_one_gpu(double, monkeypatch):
    monkeypatch.setattr(backends, "available_threads", lambda: 2)
    with double.installed(memory=16e9), Cluster() as cluster:
        cluster.share(30, 1e6)
        shares = dict(cluster.run(dict.fromkeys(range(2), partial(os.getenv, "GPUSOURCES_GPU_SHARERS"))))
    assert shares == {0: "2", 1: "2"}


def test_auto_takes_the_cpu_for_a_small_field_and_says_so(small_sky, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(backends, "gpu_count", lambda: 1)
    run = gpusources("extract", small_sky[1], "-o", tmp_path)
    assert "before a GPU has started" in run.err and "Device: cpu" in run.err and "Warning" not in run.err
    assert not backends.is_sooner_on_cpu(6 * 1800**2 * preset_named("default").seconds_a_pixel, 2)
