"""The work of a run, held to a budget by counts and not by time. The field is like the paper's, on the archive's grids.

Each bound is about a tenth above the count. A change that needs more must save it elsewhere.
"""

import warnings
from collections import Counter

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from gpusources import extract
from gpusources.simulation.skies import PAPER_BEAMS, simulate
from tests.helpers import gpusources

SIDE = 420
PIXELS = 2, 2, 3.2, 6, 10, 14  # arcsec
#: For each pixel of the working grid.
FFT_PIXELS, BYTES_UP, BYTES_DOWN = 80, 52, 105
STAMPS, FFT_SHAPES, SYNCS, UPLOADS, PAPER_SYNCS = 6500, 20, 70, 125, 460


def on_own_grid(hdu, pixel):
    header, side = hdu.header.copy(), int(2 * SIDE / pixel)
    old = WCS(header)
    new = old.deepcopy()
    new.wcs.cdelt, new.wcs.crpix = old.wcs.cdelt * pixel / 2, (old.wcs.crpix - 0.5) * 2 / pixel + 0.5
    header.update(new.to_header())
    x, y = old.world_to_pixel_values(*new.pixel_to_world_values(*np.indices((side, side))[::-1]))
    return fits.PrimaryHDU(ndimage.map_coordinates(hdu.data, [y, x], mode="nearest"), header)


@pytest.fixture
def maps(tmp_path):
    sky = simulate(SIDE, pixel=2.0, seed=0, sources=25, beams=PAPER_BEAMS)
    for (wavelength, hdu), pixel in zip(sky.maps.items(), PIXELS, strict=True):
        on_own_grid(hdu, pixel).writeto(tmp_path / f"{wavelength:03d}.fits")
    return sorted(tmp_path.glob("*.fits"))


def test_the_default_run_keeps_to_its_budget(double, maps, tmp_path, monkeypatch):
    uploads, stamps = Counter(), []

    def watch(kernel, threads, arguments):
        if kernel == "stamp_terms":
            moving, first, count = arguments[-5:-2]
            stamps.append(moving[first : first + count].sum())

    with double.installed() as device:
        from gpusources.backends.cuda import CudaBackend

        upload, device.watch = CudaBackend.upload, watch
        monkeypatch.setattr(
            CudaBackend, "upload", lambda self, host: uploads.update([host.shape]) or upload(self, host)
        )
        run = gpusources("extract", *maps, "--device", "cuda", "-o", tmp_path / "out")
    assert run.status == 0 and (tmp_path / "out/density.fits").exists(), run.err
    counts = device.counts
    assert [uploads[fits.getdata(path).shape] for path in maps] == [2, 2, 1, 1, 1, 1]  # the first two share a shape
    assert counts["fft pixels"] <= FFT_PIXELS * SIDE**2
    assert counts["bytes up"] <= BYTES_UP * SIDE**2
    assert counts["bytes down"] <= BYTES_DOWN * SIDE**2
    assert 0 < sum(stamps) <= STAMPS
    assert counts["plans"] <= FFT_SHAPES
    assert counts["syncs"] <= SYNCS
    assert counts["uploads"] <= UPLOADS


def test_the_published_method_waits_once_for_each_scale_of_all_bands(double):
    maps = list(simulate(200, pixel=2.0, seed=0, sources=8, beams=PAPER_BEAMS).maps.values())
    with double.installed() as device, warnings.catch_warnings(action="ignore"):
        extract(maps, preset="paper-2012", device="cuda")
    assert 2 * 99 < device.counts["syncs"] <= PAPER_SYNCS
