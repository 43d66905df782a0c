"""What a notebook hands to the functions, and what it gets back."""

import inspect
import typing

import numpy as np
import pytest
import typer
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from scipy import ndimage

import gpusources
from gpusources import InputError, decompose, extract
from gpusources.cli import app
from gpusources.outputs.catalog import filled
from gpusources.simulation.skies import simulate

pytestmark = pytest.mark.filterwarnings("ignore::gpusources.InputWarning")


@pytest.fixture(scope="module")
def hdu():
    return simulate(128, pixel=4.0, seed=5, sources=8).maps[250]


@pytest.fixture(scope="module")
def result(hdu):
    return extract(hdu)


def test_positions_may_be_a_result_or_coordinates(hdu, result, tmp_path):
    again = extract(hdu, positions=result)
    assert_allclose(filled(again.catalog, "flux_250"), filled(result.catalog, "flux_250"), rtol=0.01)
    places = SkyCoord(result.catalog["ra"], result.catalog["dec"]).galactic
    assert len(extract(hdu, positions=places).catalog) == len(places)
    (one := extract(hdu, positions=places[0])).write(tmp_path)
    assert_allclose(one.catalog["x"], result.catalog["x"][0], atol=1e-3)


def test_a_map_may_lie_on_a_gpu(hdu, result):
    class OnDevice:
        """Like a CuPy array, it refuses to become a NumPy array unless it is asked by name."""

        __cuda_array_interface__ = None

        def __array__(self, *arguments, **options):
            raise TypeError("Implicit conversion to a NumPy array is not allowed.")

        def get(self):
            return hdu.data

    assert_allclose(extract(OnDevice(), wcs=hdu.header).catalog["x"], result.catalog["x"])


@pytest.mark.parametrize("device", [pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True)
def test_a_map_may_be_a_cupy_array(hdu, result, device):
    import cupy

    found = extract(cupy.asarray(hdu.data.astype("f4")), wcs=hdu.header, device="cpu")
    assert_allclose(found.catalog["x"], result.catalog["x"])


def test_the_single_scales_are_differences_of_gaussians_and_add_up_to_the_map(hdu):
    scales = decompose(hdu)
    assert 30 < len(scales) <= 99 and (np.diff([scale.header["SCALE"] for scale in scales]) > 0).all()
    assert_allclose(sum(scale.data for scale in scales) + scales.remainder.data, hdu.data, atol=1e-4 * hdu.data.max())
    second = decompose(hdu, scales=[16, "0.5arcmin"])[-1]
    fine, coarse = (ndimage.gaussian_filter(hdu.data, fwhm / 4 / 2.3548, mode="nearest") for fwhm in (16, 30))
    assert_allclose(second.data, fine - coarse, atol=2e-3 * (fine - coarse).max())
    assert WCS(second.header).pixel_to_world(3, 4).separation(WCS(hdu.header).pixel_to_world(3, 4)).arcsec < 1e-3
    with pytest.raises(InputError, match="must rise"):
        decompose(hdu, scales=[30, 16])


@pytest.mark.parametrize("name", ["cores", "completeness", "edit", "match", "publish"])
def test_a_function_takes_the_options_of_its_command_and_has_a_type(name):
    command, function = typer.main.get_command(app).commands[name], getattr(gpusources, name)
    options = {option.name for option in command.params if option.opts[0].startswith("-")}
    assert options - {"output", "overwrite"} <= set(inspect.signature(function).parameters)
    assert typing.get_type_hints(function)["return"] is not typing.Any
