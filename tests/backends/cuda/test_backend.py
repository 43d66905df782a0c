"""Layers 4 and 5: whole extractions through the unchanged CUDA backend, and the choice of device."""

import sys

import numpy as np
import pytest

from gpusources import Band, InputError, backends, extract
from gpusources.run import memory
from gpusources.run.monitor import Monitor
from gpusources.run.presets import PRESETS
from gpusources.run.settings import Settings
from gpusources.run.setup import Setup
from gpusources.simulation import parity
from gpusources.simulation.skies import simulate
from tests.helpers import gpusources


def ragged_maps(size=151, wavelengths=(160, 250, 350)):
    maps = [simulate(size, pixel=6.0, seed=2, sources=14).maps[wavelength] for wavelength in wavelengths]
    for hdu in maps:
        hdu.data[np.add(*np.indices(hdu.shape)) < 30] = np.nan
    return maps


@pytest.mark.parametrize("preset", ["default", "paper"])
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
    field = Setup.open(Settings(bands, preset=preset, pixel=6), Monitor())
    with double.installed() as device:
        from gpusources.backends import cuda
        from gpusources.run.extraction import extract_field

        cuda.LEAST_PLAN_BYTES = 0
        extract_field(Setup.open(Settings(bands, preset=preset, pixel=6, device="cuda"), Monitor()), Monitor())
        assert device.plans.memsize == -1  # the cap is lifted again
    assert 0.5 < device.peak / (memory.estimate(field)[1] - memory.DEVICE_BASE) <= 1
    each, once = PRESETS[preset].device_bytes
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
