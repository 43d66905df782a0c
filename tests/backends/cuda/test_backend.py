"""Layers 4 and 5: whole extractions through the unchanged CUDA backend, and the choice of device."""

import os
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from gpusources import Band, InputError, backends, extract
from gpusources.backends.caches import ensure_kernel_cache
from gpusources.config.settings import Settings
from gpusources.method.default import extraction
from gpusources.method.presets import preset_named
from gpusources.planning import memory
from gpusources.planning.monitor import Monitor
from gpusources.planning.setup import Setup
from gpusources.simulation import parity
from gpusources.simulation.skies import simulate
from tests.helpers import gpusources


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
    assert parity.catalog_difference(on_cpu.catalog, on_gpu.catalog) < 1e-3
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
        from gpusources.revision.extracting import extract_field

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
        gpu.histograms([image] * 6, [image > 0] * 6)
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


def test_the_doctor_passes_a_sound_gpu_and_fails_a_wrong_kernel(double):
    for fault, healthy in ((("", ""), True), (("squares / 9", "squares / 8"), False)):
        lines = []
        with double.installed(edit=lambda source, fault=fault: source.replace(*fault)):
            assert parity.examine("auto", lines.append, size=64) == healthy
        assert any("median_deviation" in line and line.endswith("ok" if healthy else "FAILED") for line in lines)


@pytest.mark.gpu
@pytest.mark.skipif(not backends.gpu_is_present(), reason="there is no GPU")
def test_the_doctor_on_a_real_gpu():
    assert gpusources("doctor").status == 0


def test_the_caller_s_plan_cache_device_and_pool_are_given_back(double):
    with double.installed() as device:
        device.plans.set_size(3)
        extract(ragged_maps()[1], device="cuda:1")
        assert (device.plans.size, device.plans.memsize, device.current) == (3, -1, 0) and device.counts["releases"]
        device.plans.use("a large transform of the user's", 10**9)


def test_the_plans_of_one_tile_serve_the_next(double):
    with double.installed() as device:
        device.plans.set_size(64)
        extract(ragged_maps()[1], device="cuda")
        made = device.counts["plans"]
        extract(ragged_maps()[1], device="cuda")
        assert device.counts["plans"] == made > 0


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


def test_a_container_on_wsl2_shows_its_gpu(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with mock.patch.object(Path, "exists", lambda path: str(path) == "/dev/dxg"):
        for library in ("libcuda.so.1", None):
            with mock.patch("ctypes.util.find_library", return_value=library), mock.patch("glob.glob", return_value=[]):
                assert backends.gpu_is_present() == bool(library)


def test_the_doctor_s_report_has_the_checks_and_the_benchmark(tmp_path, monkeypatch):
    monkeypatch.setattr(parity, "BENCHMARK", (128, 6))
    assert gpusources("doctor", "--device", "cpu", "--report", tmp_path / "report.txt").status == 0
    text = (tmp_path / "report.txt").read_text()
    assert "cpu: usable" in text and "paper on cpu:" in text and "measurement" in text
    assert gpusources("doctor", "--report", tmp_path / "report.txt").status == 2
