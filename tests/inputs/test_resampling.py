"""Maps on other grids, against reproject. The mesh must be true wherever the sky bends."""

from importlib.util import find_spec

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import Sip
from astropy.wcs.utils import pixel_to_pixel
from numpy.testing import assert_allclose
from scipy import ndimage

from gpusources.inputs.files import open_raster
from gpusources.inputs.maps import Layer
from gpusources.inputs.resample import Reader
from gpusources.method.lattice import Lattice
from gpusources.method.planes import DeviceMap, to_host
from gpusources.sky.grid import Grid
from tests.helpers import make_wcs, need

SOURCE, TARGET = (70, 84), (150, 131)
POLE = SkyCoord(40, 89.995, unit="deg")


def distorted():
    wcs = make_wcs(SOURCE, pixel=8)
    bend = np.zeros((2, 4, 4))
    bend[0, 2, 0], bend[0, 1, 2], bend[1, 0, 2], bend[1, 1, 1] = 8e-4, 1e-5, -6e-4, 5e-4
    wcs.wcs.ctype, wcs.sip = ["RA---TAN-SIP", "DEC--TAN-SIP"], Sip(*bend, None, None, wcs.wcs.crpix)
    return wcs


#: The map's WCS, and the grid's.
GRIDS = {
    "rotated": (make_wcs(SOURCE, 7, rotation=32, flip=True), make_wcs(TARGET)),
    "galactic": (make_wcs(SOURCE, 7, frame="galactic"), make_wcs(TARGET)),
    "distorted": (distorted(), make_wcs(TARGET)),
    "polar": (
        make_wcs(SOURCE, 7, rotation=100, centre=POLE),
        make_wcs(TARGET, centre=SkyCoord(250, 89.99, unit="deg")),
    ),
    "wide": (make_wcs(SOURCE, 4000, projection="AIT"), make_wcs(TARGET, 2400, projection="ZEA", rotation=20)),
}


def on_grid(backend, image, source, target, shape, step=1):
    pixels = Reader(Layer(open_raster(image, "map"), source), Grid(target, shape)).brightness(print, [])
    lattice = Lattice.of_cells(shape, step, (0.5, 0.5))
    return DeviceMap(backend, lambda: pixels, name="map", beam_size=np.eye(2), max_size=9).on(lattice)


@pytest.mark.parametrize("name", GRIDS)
def test_the_values_are_those_of_reproject(backend, name):
    need(find_spec("reproject"), "reproject is not installed")
    from reproject import reproject_interp

    source, target = GRIDS[name]
    image = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(SOURCE), 1.2).astype(np.float32)
    ours = to_host(backend, on_grid(backend, image, source, target, TARGET)).get()
    theirs, _ = reproject_interp((image, source), target, TARGET, order="bicubic", roundtrip_coords=False)
    assert (np.isnan(ours) != np.isnan(theirs)).sum() <= 2 and 0.5 < np.isfinite(ours).mean() < 1
    x, y = pixel_to_pixel(target, source, *np.indices(TARGET)[::-1])
    inner = np.min([x, y, SOURCE[1] - 1 - x, SOURCE[0] - 1 - y], axis=0) > 6  # each treats the edges its own way
    assert inner.mean() > 0.3
    assert_allclose(ours[inner], theirs[inner], atol=5e-4 * image.std())


@pytest.mark.parametrize(("pixel", "step"), [(4.0, 4), (3.1, 1), (0.7, 1), (0.7, 2)])
def test_a_single_bright_pixel_keeps_its_flux_on_coarser_cells(cpu, pixel, step):
    shape = (round(200 / pixel),) * 2
    image = np.random.default_rng(0).normal(1, 1e-6, shape).astype(np.float32)
    image[shape[0] // 2 + 1, shape[1] // 2 - 2] += 1000
    plane = on_grid(cpu, image, make_wcs(shape, pixel, rotation=17), make_wcs((31, 31)), (31, 31), step)
    assert (to_host(cpu, plane).get() - 1).sum() * (4 * step) ** 2 == pytest.approx(1000 * pixel**2, rel=0.03)


def test_a_grid_that_leaves_the_sky_has_data_up_to_the_limb(cpu):
    source, target = make_wcs((90, 180), 7200, projection="AIT"), make_wcs((130, 130), 3600, projection="SIN")
    image = np.random.default_rng(0).normal(5, 0.01, (90, 180)).astype(np.float32)
    ours = to_host(cpu, on_grid(cpu, image, source, target, (130, 130))).get()
    radius = np.hypot(*np.indices((130, 130)) - 64.5)
    assert_allclose(ours[radius < 55.5], 5, atol=0.1)
    assert np.isnan(ours[radius > 57.3]).all()
