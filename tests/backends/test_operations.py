"""Every operation of every backend against a plain reference, on odd sizes, masks and empty inputs."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, optimize, special

from gpusources import backends
from gpusources.backends.arrays import thinned
from gpusources.backends.cpu.buffers import Buffers
from gpusources.backends.exercises import disagreement, exercises, sample_data, sample_fit, sample_zone
from gpusources.backends.protocol import Backend
from gpusources.backends.protocol.cleaning import Share
from gpusources.backends.protocol.fits import (
    LAYOUT_COLUMNS,
    NOTE_BODY,
    NOTE_CIRRUS,
    NOTE_MASKED,
    NOTE_POINT,
    NOTE_SIGNIFICANCE,
    TERMS,
    StampImage,
)
from gpusources.backends.protocol.peaks import (
    ANGLES,
    CONTEXT_SCALE,
    PEAK_DROP,
    PEAK_PIXEL,
    RADII,
    RAY_VALUES,
    PeakSearch,
    Sigmas,
)
from gpusources.backends.protocol.resampling import Mesh
from gpusources.method.default.peaks import trained_weights
from gpusources.method.paper.cleaning import EDGES
from tests.backends import reference
from tests.helpers import gaussian

SEARCH = PeakSearch(
    5.0, 0.5, 4.0, 0.5, 1.0, -0.5, 0.02, 0.0, 0.0, least_over_noise=0.2, least_drop=0.1, least_contrast=0.0
)
NOISE = np.array([[[2, 20]], [[2, 2]]], np.float32)  # it rises from 1 at the left edge to 10 at x = 50


def peaks_in(backend, image, valid, context=None, search=SEARCH, room=4000):
    """Return the rows and the patches of one single scale's peaks, in the order of their pixels."""
    table, images = (
        backend.peak_table(room),
        (image.astype("f4"), valid, (image if context is None else context).astype("f4")),
    )
    backend.add_peaks(
        table, *map(backend.upload, images), Sigmas(*backend.upload_all([NOISE, np.ones(1, "f4")])), search
    )
    if (found := backend.peaks_of(table)) is None:
        return None
    order = np.argsort(found[0][:, PEAK_PIXEL])
    return found[0][order], backend.download(found[1])[order]


def stamps_in(backend, image, valid, lattices):
    """Return the values, places and notes of stamps at some rows (x, y, spacing) of an image's own pixels."""
    layout = np.pad(np.add(np.multiply(lattices, 2), [0.5, -1, 0]), [(0, 0), (0, LAYOUT_COLUMNS - 3)])
    made = backend.cut_stamps([StampImage(image, valid, (0.5, -1), 2)], backend.upload(layout))
    return map(backend.download, made)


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
    image, nothing = case.on[0], backend.upload(np.zeros(case.shape, bool))
    assert not case.get(backend.fill(image, nothing, True)).any()
    assert not case.get(backend.median_deviation(image, nothing, 9)).any()
    assert not backend.histogram(image, nothing).get().any()
    assert not len(peaks_in(backend, case.image, np.zeros(case.shape, bool))[0])
    values, _, notes = stamps_in(backend, image, nothing, [[9.0, 5.0, 1.5]])
    assert not values.any() and notes[0, NOTE_MASKED] == 64
    assert [len(part) for part in backend.combine([image], [nothing], [Share(1, 1, 1, 1)]).get()] == [0, 0, 0]


@pytest.mark.parametrize(("mirror", "mode"), [(False, "nearest"), (True, "reflect")])
@pytest.mark.parametrize(("fine", "step"), [(4.0, 1), (8.0, 2), (16.0, 4)])
def test_band_pass_on_a_coarse_grid_is_the_exact_convolution(backend, case, mirror, mode, fine, step):
    spectrum = backend.spectrum(case.on[0], (160, 416), mirror)
    expected = reference.band_pass(case.image, fine, 1.3 * fine, mode)[::step, ::step]
    assert_allclose(
        case.get(backend.band_pass(spectrum, fine, 1.3 * fine, step, (0, 0), expected.shape)), expected, atol=1e-5
    )


def test_enlarge(backend, case):
    y, x = np.indices(case.shape) / 3
    found = case.get(backend.enlarge(backend.thin(case.on[0], 3), 3, case.shape, (1.5, -0.75)))
    assert_allclose(found, reference.sample(case.image[::3, ::3], x - 0.5, y + 0.25), atol=1e-5)


@pytest.mark.parametrize(("step", "start"), [(1, (0, 0)), (2, (-1, 0)), (4, (-3, -2))])
def test_cell_means(backend, case, step, start):
    with_gaps = np.where(case.valid, 30 + 2 * case.image, np.nan)
    restored = backend.restore(*case.on, 30.0, 2.0)
    assert_allclose(case.get(restored), with_gaps, rtol=1e-6)
    shape = thinned(case.shape, step, start)
    means, valid = map(case.get, backend.cell_means(restored, step, start, shape, 29.0, 4.0))
    for row, column in np.ndindex(shape):
        top, left = start[1] + step * row, start[0] + step * column
        cell = with_gaps[max(top, 0) : top + step, max(left, 0) : left + step]
        assert valid[row, column] == (np.isfinite(cell).mean() > 0.5)
        assert means[row, column] == pytest.approx((np.nanmean(cell) - 29) / 4 if valid[row, column] else 0, abs=1e-5)


@pytest.mark.parametrize("samples", [1, 3])
def test_resample_is_a_cubic_spline(backend, case, samples):
    turned = np.array([[0.8, 0.5], [-0.4, 0.9]])
    nodes = np.einsum("ij,jyx->iyx", turned, np.mgrid[:3, :3][::-1] * 20.0) + 1.3
    mesh = Mesh(nodes, origin=(0.1, -0.05), scale=1 / 20)
    values, known = map(case.get, backend.resample(backend.spline(case.on[0]), case.on[1], mesh, (30, 50), samples))

    def places(dx, dy):
        y, x = np.indices((30, 50))
        return np.einsum("ij,jyx->iyx", turned, [x + 2 + dx, y - 1 + dy]) + 1.3

    offsets = (np.arange(samples) + 0.5) / samples - 0.5
    points = [places(dx, dy)[::-1] for dx in offsets for dy in offsets]
    expected = np.mean([ndimage.map_coordinates(case.image, at, mode="nearest") for at in points], axis=0)
    x, y = places(0, 0)
    depth = np.min([x, y, case.shape[1] - 1 - x, case.shape[0] - 1 - y], axis=0)
    share = reference.sample(case.valid.astype(float), x, y)
    decided = (abs(share - 0.7) > 1e-4) & (abs(depth + 0.5) > 1e-4)
    assert_array_equal(known[decided], ((depth > -0.5) & (share > 0.7))[decided])
    inner = known & (depth > 2)
    assert inner.sum() > 20 and not values[~known].any()
    assert_allclose(values[inner], expected[inner], atol=2e-5)


@pytest.mark.parametrize(("first", "spacing"), [((0.5, 1.0), 2), ((-0.25, -0.25), 0.5), ((1.5, 1.5), 4)])
def test_a_moved_mask_is_true_where_all_the_nearest_pixels_are(backend, case, first, spacing):
    y, x = spacing * np.indices((20, 31)) + np.reshape(first[::-1], (2, 1, 1))
    nudged = [[y + dy, x + dx] for dy in (-0.01, 0.01) for dx in (-0.01, 0.01)]
    expected = np.all([ndimage.map_coordinates(case.valid, at, order=0, mode="nearest") for at in nudged], axis=0)
    assert_array_equal(case.get(backend.move_mask(case.on[1], first, spacing, (20, 31))), expected)


def test_winding_clusters_are_whole_and_any_count_of_pixels_is_combined(backend):
    """Near the threshold of percolation, clusters wind and branch. They fill more than the first guess of a GPU."""
    image = np.random.default_rng(0).random((420, 390), np.float32) + 1
    expected = reference.clean(image, image > 0, 1.4, 30)
    index, _, values = backend.combine(
        [backend.upload(image)], [backend.upload(image > 0)], [Share(1.4, 30, 1, 1)]
    ).get()
    assert_array_equal(index, np.flatnonzero(expected))
    assert_array_equal(values, expected[expected > 0])
    assert len(index) > 87_000


def test_counts_become_bytes(backend):
    counts = backend.upload(np.array([[0, 1, 255, 256, 7000]], np.float32))
    assert backend.download(backend.as_bytes(counts)).tolist() == [[0, 1, 255, 255, 255]]


def test_a_buffer_is_used_again_only_when_its_last_view_is_gone():
    buffers = Buffers()
    image = buffers.zeros((600, 600))
    address, view = image.ctypes.data, image[5:][:, 3].T
    del image
    assert not np.shares_memory(buffers.empty((600, 600)), view)
    del view
    assert buffers.empty((590, 600)).ctypes.data == address


def test_histograms(backend, case):
    values, (positive, negative) = case.image[case.valid], backend.histogram(*case.on).get()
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
    index, combined, weighted = backend.combine(
        [backend.upload(image) for image in images],
        [case.on[1]] * len(images),
        [Share(row[0], 3, *row[1:]) for row in factors],
    ).get()
    assert_array_equal(index, np.flatnonzero(expected.any(axis=0)))
    values = expected.reshape(2, -1)[:, index]
    assert_allclose(combined, factors[:, 1] @ np.maximum(values - factors[:, :1], 0), atol=1e-6)
    assert_allclose(weighted, factors[:, 2] @ values, rtol=1e-6)


def test_sample(backend, case):
    x, y = case.table[:, :2].T
    assert_allclose(backend.sample([case.on[0]], x, y).get()[0], reference.sample(case.image, x, y), atol=1e-6)


def test_local_sigmas(backend, case):
    zone = sample_zone()
    sigma, count = np.transpose(
        [reference.zone_sigma(case.image, case.valid, x, 6, zone.offsets, zone[1:]) for x in (20, 29)]
    )
    nodes, least = map(case.get, backend.local_sigmas(*case.on, zone, (20, 6), 9, (1, 2)))
    assert_allclose(nodes[:, 0], [sigma * count, count], rtol=0.02)
    assert_allclose(least, sigma.min(), rtol=0.02)


def test_the_maxima_above_the_cut_are_found_in_row_order(backend):
    peaks, valid = [(40.3, 12.6, 9), (15.8, 30.1, 20), (50.0, 31.0, 9), (30.0, 45.0, 0.5)], np.ones((60, 71), bool)
    image = sum(height * gaussian(valid.shape, x, y, 5) for x, y, height in peaks)
    valid[31, 50] = False
    assert_allclose(peaks_in(backend, image, valid)[0][:, :3], peaks[:2], rtol=0.01)
    above_noise, _ = peaks_in(backend, image, valid, search=SEARCH._replace(least_over_noise=1.2))
    assert_allclose(above_noise[:, :3], peaks[1:2], rtol=0.01)


def test_a_patch_holds_the_scale_and_the_even_and_odd_parts_of_the_context(backend):
    image, (y, x) = 8 * gaussian((60, 71), 35.3, 29.6, 9), np.indices((40, 45))
    (row,), (patch,) = peaks_in(backend, image, image > -1, 0.3 * x + 0.02 * (y - 9.0) ** 2)
    rays = np.outer(np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES), RADII)
    dx, dy = 5 * rays.real + 0.5 * rays.imag, 0.5 * rays.real + 4 * rays.imag
    single = np.exp2(-4 * (dx**2 + dy**2) / 81)
    even, odd = 0.02 * (dy / 2) ** 2, 0.3 * dx / 2 + 0.04 * (29.6 / 2 - 0.5 - 9) * dy / 2
    expected = np.c_[single, CONTEXT_SCALE * even / 8, CONTEXT_SCALE * odd / 8]
    assert_allclose(patch[:, :9], (expected / np.sqrt(1 + abs(expected)))[:, :9], atol=0.015)
    assert_allclose(patch[:, 9:], (expected / np.sqrt(1 + abs(expected)))[:, 9:], atol=3e-4)
    assert row[PEAK_DROP] == pytest.approx(1 - single[:, 2].max(), abs=0.015)


def test_a_mirror_or_a_turn_of_a_patch_changes_only_the_direction_of_the_offset(backend):
    rng = np.random.default_rng(4)
    patch = rng.standard_normal((ANGLES, RAY_VALUES), np.float32)
    patches = np.array([patch, np.roll(patch, ANGLES // 4, 0), np.roll(patch[::-1], 1, 0)])
    said, turned, mirrored = backend.classify(backend.upload(patches), np.arange(3), np.ones((3, 4)), trained_weights())
    assert_allclose(turned, [*said[:2], -said[3], said[2]], atol=1e-3)
    assert_allclose(mirrored, said * [1, 1, 1, -1], atol=1e-3)


def test_a_grid_may_start_between_pixels(backend, case):
    spectrum, (y, x) = backend.spectrum(case.on[0], (160, 416), True), np.indices(case.shape)
    whole = reference.band_pass(case.image, 16, 20, "reflect")
    expected = reference.sample(whole, x + 1.5, y + 2.0)[:-2:4, :-2:4]
    assert_allclose(case.get(backend.band_pass(spectrum, 16, 20, 4, (1.5, 2.0), expected.shape)), expected, atol=2e-3)


def test_more_peaks_than_the_first_buffer_holds(backend):
    image = np.full((151, 151), 0.01, np.float32)
    image[2:-1:2, 2:-1:2] = 1
    search = SEARCH._replace(xx=2.0, xy=0.0, yy=2.0, least_over_noise=0.03)
    too_few, enough = (peaks_in(backend, image, image > -1, search=search, room=room) for room in (50, 6000))
    assert too_few is None or len(too_few[0]) == len(enough[0])
    assert_array_equal(enough[0][:, 1::-1], np.argwhere(image == 1))


def test_paint_and_deblend(backend, case):
    total = backend.paint(case.shape, case.table)
    assert_allclose(case.get(total), reference.paint(case.shape, case.table), atol=3e-5)
    expected = reference.deblend(case.image, case.valid, case.get(total) + 0.01, case.table)
    assert disagreement([backend.deblend(*case.on, total + 0.01, case.table).get()], [expected]) < 2e-4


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
        backend.ring_sums(*case.on, case.table).get(),
        reference.ring_sums(case.image, case.valid, case.table),
        atol=1e-8,
    )


def test_cut_stamps(backend, case):
    lattices = np.array([[20.3, 6.1, 1.2], [29.0, 9.4, 3.3], [-40.0, 5.0, 2.0]])
    expected = np.array([reference.stamp(case.image, case.valid, *lattice) for lattice in lattices])
    values, places, notes = stamps_in(backend, *case.on, lattices)
    assert_array_equal(notes[:, NOTE_MASKED], np.isnan(expected).sum(axis=1))
    for stamp, place, wanted in zip(values, places, expected, strict=True):
        if np.isfinite(wanted).any():
            gaps = np.hypot(*(np.array(np.divmod(place, 8)) - np.divmod(np.arange(64), 8)))
            assert_allclose(gaps, ndimage.distance_transform_edt(np.isnan(wanted).reshape(8, 8)).ravel())
            assert_allclose(stamp, wanted[place] - wanted[place].mean(), atol=1e-4)


def test_the_sums_of_a_fit_are_those_of_numerical_derivatives(backend):
    fit, kinds = sample_fit(backend, np.array([[20.0, 19.0], [26.5, 21.0], [17.0, 25.0]]))
    made = {name: backend.download(array) for name, array in (fit.stamps._asdict() | {"models": fit.models}).items()}
    terms = np.array([reference.stamp_terms(made, number) for number in range(3)])
    backend.weigh_stamps(fit, kinds)
    backend.solve_stamps(fit, kinds, backend.upload(np.array([False, True, True])), TERMS)
    notes, weights, normal = map(backend.download, fit[3:])

    variance = ((terms[:, 0] @ kinds.whiteners) ** 2).sum(axis=-1).T / kinds.freedom
    chance = np.maximum(special.softmax(kinds.log_priors - kinds.freedom / 2 * np.log(variance), axis=1) - 0.01, 0)
    chance /= chance.sum(axis=1, keepdims=True)
    assert_allclose(weights, chance / variance, rtol=1e-3)
    assert_allclose(notes[:, NOTE_CIRRUS], 1 - chance @ kinds.noise, atol=1e-4)

    expected = terms @ np.einsum("nk,kij->nij", weights, kinds.precisions) @ terms.mT
    norms = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    assert (abs(normal - expected) < 1e-4 * norms[:, None] * norms[..., None])[1:].all() and not normal[0].any()
    for stamp, parts in ((2, 2), (1, 1)):  # only the first of these may have a point
        matrix = expected[stamp, 1 : 1 + parts, 1 : 1 + parts]
        right = expected[stamp, 1 : 1 + parts, 0] + matrix @ made["models"][stamp, 7 : 7 + parts]
        root = np.linalg.cholesky(matrix)
        best = optimize.nnls(root.T, np.linalg.solve(root, right))[0]
        assert_allclose(notes[stamp, [NOTE_BODY, NOTE_POINT]], np.pad(best, (0, 2 - parts)), rtol=1e-2, atol=1e-6)
        significance = np.sqrt(best @ right) or right[0] / norms[stamp, 1]
        assert notes[stamp, NOTE_SIGNIFICANCE] == pytest.approx(significance, rel=1e-2)


def test_dust_fits_are_scipy_s_and_bad_pixels_give_no_column(backend):
    rng, bands = np.random.default_rng(2), np.array([[89.9, 90.0, 25], [57.6, 9.6, 100], [28.8, 0.3, 100]])
    coldness = 1 / rng.uniform(7, 40, (3, 5))
    values = (8 * bands[:, 1, None, None] / np.expm1(bands[:, 0, None, None] * coldness)).astype(np.float32)
    column = backend.dust_column(*map(backend.upload, (values[0], coldness.astype(np.float32))), 89.9, 90.0)
    assert_allclose(backend.download(column), 8, rtol=1e-4)
    values *= rng.normal(1, 0.05, values.shape).astype(np.float32)
    values[1, 0, 0], values[:, 0, 1] = -1, (1e5, 100, 0.1)  # not positive, and hotter than the limit
    found = np.array([backend.download(a).ravel() for a in backend.fit_dust(list(map(backend.upload, values)), bands)])
    assert found[1, :2].tolist() == [0, 0]
    assert_allclose(found.T[2:], [reference.fit_dust(pixel, bands) for pixel in values.reshape(3, -1).T[2:]], rtol=5e-3)


def test_maximum(backend, case):
    assert_array_equal(case.get(backend.maximum(case.on[0], case.on[0] * -1)), abs(case.image))


def test_median_deviation(backend, case):
    found = case.get(backend.median_deviation(*case.on, 5))
    assert_allclose(found, reference.median_deviation(case.image, case.valid, 5), rtol=1e-5)


def test_the_doctor_exercises_every_operation(cpu):
    # These compute nothing, or serve all.
    plumbing = {"upload", "upload_all", "fetch", "download", "full", "free_memory", "each", "in_turns", "stream"}
    plumbing |= {"thin", "spectrum", "peak_table", "peaks_of"}  # parts of other exercises
    assert set(exercises(cpu, sample_data((20, 20), 1))) == {name for name in dir(Backend) if name[0] != "_"} - plumbing


@pytest.mark.parametrize("threads", [1, 5])
def test_results_are_identical_for_any_thread_count(cpu, threads):
    data = sample_data((203, 157), 20)
    other = exercises(backends.select("cpu", threads), data)
    assert {name: disagreement(call(), other[name]()) for name, call in exercises(cpu, data).items()} == dict.fromkeys(
        other, 0
    )


def test_crests(backend, case):
    assert_array_equal(case.get(backend.crests(*case.on)), reference.crests(case.image, case.valid))


def test_opening(backend, case):
    segments = (np.arange(-2, 3)[:, None] * np.array([[(1, 0)], [(1, 1)], [(0, 1)]])).astype(np.int32)
    expected = [
        ndimage.grey_opening(case.image, footprint=f, mode="nearest")
        for f in (np.ones((1, 5)), np.eye(5), np.ones((5, 1)))
    ]
    assert_array_equal(case.get(backend.opening(case.on[0], segments)), np.max(expected, axis=0))
