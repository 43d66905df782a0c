"""Every operation of every backend against a plain reference, on odd sizes, masks and empty inputs."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from gpusources import backends
from gpusources.backends.exercises import disagreement, exercises, sample_data
from gpusources.backends.protocol import Backend, Cells
from gpusources.method.paper.cleaning import EDGES
from tests.backends import reference


@pytest.fixture(params=[((37, 53), 7), ((11, 291), 3), ((33, 32), 0)], ids=["odd", "wide", "no sources"])
def case(request, backend):
    data = sample_data(*request.param, seed=5)
    image, valid = backend.upload(data["image"]), backend.upload(data["valid"])
    return SimpleNamespace(**data, on=(image, valid), shape=data["image"].shape, get=backend.download)


def test_fill_takes_a_nearest_pixel_or_its_mirror_image(backend, case):
    numbers = np.arange(case.image.size, dtype=np.float32).reshape(case.shape)
    near, mirrored = (case.get(backend.fill(backend.upload(numbers), case.on[1], m)).astype(int) for m in (False, True))
    here, there = np.indices(case.shape), np.array(np.divmod(near, case.shape[1]))
    assert case.valid.ravel()[near].all()
    assert_allclose(np.hypot(*(there - here)), ndimage.distance_transform_edt(~case.valid))
    y, x = 2 * there - here + 40
    assert_array_equal(mirrored, np.where(np.pad(case.valid, 40)[y, x], np.pad(numbers, 40)[y, x], near))


def test_nothing_valid_gives_zeros_and_no_peaks(backend, case):
    image, nothing, cells = case.on[0], backend.upload(np.zeros(case.shape, bool)), Cells(4)
    sigma, _ = backend.local_sigma(backend.cell_power(image, nothing, cells), 1, 1e-6)
    assert not case.get(backend.fill(image, nothing, True)).any()
    assert not case.get(backend.median_deviation(image, nothing, 9)).any()
    assert not backend.histograms([image], [nothing]).any()
    assert backend.peaks(image, nothing, sigma, cells, 2, 1).shape == (0, 5)
    assert [len(part) for part in backend.combine([backend.clean(image, nothing, 1, 1)], np.ones((1, 3)))] == [0, 0, 0]


@pytest.mark.parametrize(("mirror", "mode"), [(False, "nearest"), (True, "reflect")])
@pytest.mark.parametrize(("fine", "step"), [(4.0, 1), (8.0, 2), (16.0, 4)])
def test_band_pass_on_a_coarse_grid_is_the_exact_convolution(backend, case, mirror, mode, fine, step):
    spectrum = backend.spectrum(case.on[0], (160, 416), mirror)
    expected = reference.band_pass(case.image, fine, 1.3 * fine, mode)[::step, ::step]
    assert_allclose(case.get(backend.band_pass(spectrum, fine, 1.3 * fine, step)), expected, atol=1e-5)


def test_enlarge(backend, case):
    y, x = np.indices(case.shape) / 3
    found = case.get(backend.enlarge(backend.thin(case.on[0], 3), 3, case.shape))
    assert_allclose(found, reference.sample(case.image[::3, ::3], x, y), atol=1e-5)


def test_histograms(backend, case):
    values, (positive, negative) = case.image[case.valid], backend.histograms(*zip(case.on, strict=True))[0]
    assert_array_equal(positive, np.histogram(values, EDGES)[0])
    assert_array_equal(negative, np.histogram(-values, EDGES)[0])


def test_clean_is_four_connected_and_combine_adds(backend, case):
    images, factors = (case.image, case.image[::-1]), np.array([[1.5, 0.3, 2.0], [2.0, 0.1, 5.0]])
    cleans = [
        backend.clean(backend.upload(image), case.on[1], row[0], 3) for image, row in zip(images, factors, strict=True)
    ]
    expected = np.array(
        [reference.clean(image, case.valid, row[0], 3) for image, row in zip(images, factors, strict=True)]
    )
    assert_array_equal([case.get(clean) for clean in cleans], expected)
    index, combined, weighted = backend.combine(cleans, factors)
    assert_array_equal(index, np.flatnonzero(expected.any(axis=0)))
    values = expected.reshape(2, -1)[:, index]
    assert_allclose(combined, factors[:, 1] @ np.maximum(values - factors[:, :1], 0), atol=1e-6)
    assert_allclose(weighted, factors[:, 2] @ values, rtol=1e-6)


def test_sample(backend, case):
    x, y = case.table[:, :2].T
    assert_allclose(backend.sample([case.on[0]], x, y)[0], reference.sample(case.image, x, y), atol=1e-6)


def test_sigmas_and_peaks(backend, case):
    cells, image = Cells(4, 1, 3), case.image.copy()
    image[8, 20] = 60  # its cell must be clipped
    image[3:7, 25:29] *= 1e-4  # and this one left out of the quiet sigma
    power = backend.cell_power(backend.upload(image), case.on[1], cells)
    assert_allclose(case.get(power), reference.cell_power(image, case.valid, cells), rtol=1e-6)
    sigmas = backend.local_sigma(power, 5, 1e-6)
    assert_allclose(
        [case.get(sigma) for sigma in sigmas], reference.local_sigma(case.get(power).astype(float), 5), rtol=1e-5
    )
    expected = reference.peaks(image, case.valid, case.get(sigmas[0]), cells, 2.5, 1.5)
    assert len(expected) > 5
    assert_allclose(backend.peaks(backend.upload(image), case.on[1], sigmas[0], cells, 2.5, 1.5), expected, atol=2e-5)


def test_more_peaks_than_the_first_buffer_holds(backend):
    image = np.zeros((151, 151), np.float32)
    image[1::2, 1::2] = 1
    sigma = backend.upload(np.full((1, 1), 0.1, np.float32))
    rows = backend.peaks(backend.upload(image), backend.upload(image > -1), sigma, Cells(151), 1, 3)
    assert_array_equal(rows[:, 1::-1], np.argwhere(image))


def test_paint_and_deblend(backend, case):
    total = backend.paint(case.shape, case.table)
    assert_allclose(case.get(total), reference.paint(case.shape, case.table), atol=3e-5)
    expected = reference.deblend(case.image, case.valid, case.get(total) + 0.01, case.table)
    assert disagreement([backend.deblend(*case.on, total + 0.01, case.table)], [expected]) < 2e-4


def test_background(backend, case):
    covered = reference.paint(case.shape, case.table) > 0.8
    found = case.get(backend.background(*case.on, backend.upload(covered)))
    assert_allclose(found, reference.background(case.image, case.valid, covered), atol=1e-4)


def test_a_plane_is_interpolated_exactly(backend):
    y, x = np.indices((41, 50))
    plane = (3 + 0.2 * x - 0.1 * y).astype(np.float32)
    covered = (np.hypot(x - 20, y - 18) < 9) | (np.hypot(x - 30, y - 25) < 7)
    found = backend.background(*map(backend.upload, (plane + np.float32(50) * covered, plane > -9, covered)))
    assert_allclose(backend.download(found), plane, atol=1e-5)


def test_ring_sums(backend, case):
    assert_allclose(
        backend.ring_sums(*case.on, case.table), reference.ring_sums(case.image, case.valid, case.table), atol=1e-8
    )


def test_fit_sums(backend, case):
    expected = reference.fit_sums(case.image, case.valid, case.image * 0.25, case.table)
    found = backend.fit_sums(*case.on, case.on[0] * 0.25, case.table)
    norm = np.sqrt(np.einsum("nii->ni", expected)) + 1e-9
    assert_allclose(*(sums / norm[:, None] / norm[..., None] for sums in (found, expected)), atol=2e-3)


def test_median_deviation(backend, case):
    found = case.get(backend.median_deviation(*case.on, 5))
    assert_allclose(found, reference.median_deviation(case.image, case.valid, 5), rtol=1e-5)


def test_the_doctor_exercises_every_operation(cpu):
    plumbing = {"upload", "download", "free_memory", "thin", "spectrum"}  # the exercises cannot do without these
    assert (
        set(exercises(cpu, sample_data((20, 20), 1))) == {name for name in vars(Backend) if name[0] != "_"} - plumbing
    )


@pytest.mark.parametrize("threads", [1, 5])
def test_results_are_identical_for_any_thread_count(cpu, threads):
    data = sample_data((203, 157), 20)
    other = exercises(backends.select("cpu", threads), data)
    assert {name: disagreement(call(), other[name]()) for name, call in exercises(cpu, data).items()} == dict.fromkeys(
        other, 0
    )
