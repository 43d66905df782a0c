"""Each step of the published method against a formula, a plain slow version or injected sources."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from gpusources.backends.protocol import finished
from gpusources.errors import NumericalError
from gpusources.method import ellipses, quality
from gpusources.method.data import Detections, Observer, Sources
from gpusources.method.decomposition import Decomposition
from gpusources.method.flags import Flag, global_flag, overlaps
from gpusources.method.footprints import annuli
from gpusources.method.paper import cleaning, combination, flattening, measurement
from gpusources.method.paper.detection import detect, scale_ladder
from gpusources.method.paper.levels import Landscape, levels
from gpusources.method.paper.parameters import PUBLISHED, PaperParameters
from gpusources.method.paper.tracking import Tracker
from tests.helpers import gaussian, plane_of

PAPER = PaperParameters()
ONE = np.array([True])
SHAPE = (160, 160)


def noise(shape=SHAPE, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def counts_of(cpu, values):
    image = np.asarray(values, np.float32).reshape(-1, 100)
    return cpu.histogram(image, np.ones(image.shape, bool)).get()


def test_the_ladder_is_the_paper_s():
    scales = scale_ladder(110, (1800, 1800), PAPER)
    assert (len(scales), scales[0], round(scales[-1]), round(scales[1] / scales[0], 3)) == (99, 2, 330, 1.053)
    few = scale_ladder(110, (20, 30), PAPER)
    assert few[-1] == pytest.approx(30) and few[1] / few[0] >= 1.03


def test_the_scales_sum_back_to_the_image(backend):
    plane, scales = plane_of(backend, noise((61, 47))), [0, *scale_ladder(8, (61, 47), PAPER)[::6]]
    parts = Decomposition(backend, plane, scales[-1], mirror=False)
    total = sum(backend.download(parts.between(*pair)) for pair in zip(scales, [*scales[1:], np.inf], strict=True))
    assert_allclose(total, backend.download(plane.image), atol=1e-5)


@pytest.mark.parametrize("law", [stats.norm(), stats.laplace(), stats.t(3), stats.skewnorm(4, -0.6)])
@pytest.mark.parametrize("factor", [6.0, 3.0])
def test_the_histogram_gives_the_threshold_of_plain_clipping(cpu, law, factor):
    values = law.rvs(200_000, random_state=1)
    threshold, previous = factor * values.std(), 0
    while abs(threshold - previous) >= 0.01 * previous:
        kept = values[abs(values) < threshold]
        previous, threshold = threshold, factor * kept.std()
    cut = cleaning.Distribution(counts_of(cpu, values)).iterate(factor)
    assert cut.threshold == pytest.approx(threshold, rel=1e-3)
    assert (cut.skewness, cut.kurtosis) == pytest.approx((stats.skew(kept), stats.kurtosis(kept)), abs=0.02)


def test_n_is_lowered_only_until_the_limits_hold(cpu):
    cleaner = cleaning.Cleaner(PUBLISHED)
    first = cleaner.next_cut(counts_of(cpu, noise(200_000)))
    assert first.threshold == pytest.approx(6, rel=0.01)
    assert cleaner.limit == pytest.approx(2.14 * np.log(4.6 + 220) - 11.3, abs=0.01)
    assert cleaner.next_cut(counts_of(cpu, noise(200_000, 1))).factor == 6
    peaked = counts_of(cpu, stats.t(8).rvs(200_000, random_state=1))
    cut = cleaner.next_cut(peaked)
    assert cut.kurtosis <= cleaner.limit < cleaning.Distribution(peaked).iterate(cut.factor / 0.97).kurtosis
    assert cleaner.next_cut(counts_of(cpu, noise(200_000) ** 3)).factor >= 2.5


def test_no_noise_gives_a_positive_threshold_and_nan_an_error(cpu):
    assert cleaning.Cleaner(PAPER).next_cut(counts_of(cpu, np.zeros(100))).threshold > 0
    with pytest.raises(NumericalError):
        cleaning.Cleaner(PAPER).next_cut(counts_of(cpu, np.r_[np.nan, np.ones(99)]))


def test_combination_follows_equations_5_to_9(cpu):
    images = [(10 * gaussian((40, 40), x, 20, 8)).astype(np.float32) for x in (15, 22)]
    images[0][2, 2:5] = 50  # three pixels, where Eq. 5 asks for 4.2
    combiner, thresholds = combination.Combiner(cpu, {0: 4.0, 1: 8.0}, PAPER), {0: 2.0, 1: 3.0}
    cleans = {b: combiner.clean(b, images[b], images[b] > -1, thresholds[b], 1) for b in (0, 1)}
    combined = combiner.combine(
        6.0,
        1,
        {b: images[b] for b in (0, 1)},
        {b: images[b] > -1 for b in (0, 1)},
        {b: cleaning.Cut(t, 1, t, 0, 0, 10) for b, t in thresholds.items()},
    ).get()
    assert not cleans[0][2].any()
    assert [combiner.takes(1, scale) for scale in (2.6, 2.7)] == [False, True]
    expected = (np.maximum(cleans[0], 2) / 2 + (6 / 8) ** 3 * np.maximum(cleans[1], 3) / 3) / 2
    assert_allclose(combined.dense(combined.value, combined.floor), expected, rtol=1e-5)
    assert_allclose(combined.dense(combined.weighted), (1.5**6 * cleans[0] + 0.75**6 * cleans[1]) / 10, rtol=1e-5)


def combined_of(image, scale=2.0):
    index = np.flatnonzero(image > 1)
    return combination.Combined(scale, 1, image.shape, index, image.ravel()[index], 1.0, image.ravel()[index])


def test_levels_are_a_tenth_apart_unless_they_add_too_few_pixels():
    found = levels(np.r_[100.0, np.geomspace(10, 1.01, 2000)], 1.0, 9, 0.1)
    distinct, counts = np.unique(found, return_counts=True)
    assert_allclose(np.diff(np.log(distinct[1:])), 0.1)
    assert found[0] < 10 and counts[1:].min() >= 9


def test_with_no_source_passing_the_masks_are_the_connected_areas():
    image = 1 + 10 * ndimage.gaussian_filter(noise((60, 70)), 1.5)
    combined = combined_of(image)
    owner = Landscape(combined, 0.1).flood(np.zeros(len(combined.index), bool), np.inf)
    labels, count = ndimage.label(image > 1)
    assert len(set(owner)) == len(set(zip(owner, labels.ravel()[combined.index], strict=True))) == count


@pytest.mark.parametrize(
    ("second", "count"),
    [((32, 20, 7), 2), ((23, 20, 7), 1), ((34, 20, 36, 2.0, np.pi / 2), 2), ((29, 20, 60, 3.5, np.pi / 2), 1)],
    ids=["deep saddle", "shallow saddle", "ridge apart", "ridge touching"],
)
def test_the_contrast_test(second, count):
    tracker = Tracker(PAPER, 50)
    tracker.advance(
        combined_of(
            0.9 + 30 * gaussian((41, 60), 15, 20, 11 if len(second) > 3 else 7) + 14 * gaussian((41, 60), *second)
        )
    )
    assert (~tracker.tracks["spurious"]).sum() == count


def test_a_source_is_tested_once_then_merges_or_vanishes():
    tracker = Tracker(PAPER, 50)
    for width in np.geomspace(5, 22, 25):
        faint = 9 / width * gaussian((60, 140), 120, 30, 4)
        tracker.advance(
            combined_of(
                30 * gaussian((60, 140), 30, 30, width) + 20 * gaussian((60, 140), 44, 30, width) + faint, width
            )
        )
    assert not tracker.tracks["spurious"].any()
    assert_allclose(tracker.tracks["x"], [30, 44, 120], atol=0.6)
    assert tracker.tracks["alive"].tolist() == [True, False, False]


def test_positions_footprinting_scales_and_nested_sources(cpu):
    shape, truth = (260, 260), np.array([(60.3, 70.6, 6), (180.7, 170.2, 24), (193.0, 176.0, 4)])
    image = 0.05 * noise(shape) + sum(10 * gaussian(shape, *source) for source in truth)
    found = detect(cpu, [plane_of(cpu, image, max_size=40)], ONE, PAPER, Observer())
    found = found[found.significance[:, 0] > 7]
    rows = [np.hypot(found.x - x, found.y - y).argmin() for x, y, _ in truth]
    assert len(set(rows)) == 3
    assert_allclose(np.c_[found.x, found.y][rows], truth[:, :2], atol=0.8)
    assert_allclose(found.scale[rows[:2], 0], truth[:2, 2], rtol=0.1)


def test_the_deblending_shape_is_1_565_gaussians_at_the_edge_of_a_footprint(backend):
    table = ellipses.table(
        np.array([0.0]), np.array([0.0]), 60.0**2 * np.eye(2), 1.0, 20.0**2 * np.eye(2), ellipses.MOFFAT_WING
    )
    row = backend.download(backend.paint((8, 40), table))[0]
    assert row[10] == pytest.approx(0.5, rel=1e-5)
    assert row[23] / 2 ** -(2.3**2) == pytest.approx(1.565, abs=1e-3)


def measured(backend, image, positions, scale):
    """In the footprints of the paper."""
    x, y = np.array(positions, float).T
    found = Detections(x, y, np.full((len(x), 1), scale), np.full((len(x), 1), 50.0), np.ones(len(x)))
    return measurement.measure(
        backend, [plane_of(backend, image)], found, ONE, replace(PAPER, footprint=2.3), Observer()
    )


def test_a_blended_pair_on_a_slope(backend):
    image = (
        0.02 * noise() + 0.003 * np.arange(160) + 10 * gaussian(SHAPE, 70.3, 80, 8) + 5 * gaussian(SHAPE, 80, 83.4, 8)
    )
    sources = measured(backend, image, [(70.3, 80), (80, 83.4)], 11.0)
    assert_allclose(sources.peak[:, 0], [10, 5], rtol=0.04)
    assert_allclose(sources.flux[:, 0], np.array([10, 5]) * 1.1331 * 64, rtol=0.04)
    assert global_flag(sources.flags).tolist() == [1, 1]


def test_a_footprint_of_2_3_fwhm_loses_12_percent_and_errors_follow_equation_16(cpu):
    sources = measured(cpu, 0.01 * noise() + 10 * gaussian(SHAPE, 80, 80, 16), [(80, 80)], 16.0)
    assert sources.flux[0, 0] / (10 * 1.1331 * 256) == pytest.approx(0.885, abs=0.02)
    assert sources.flux_err[0, 0] / sources.peak_err[0, 0] == pytest.approx(1.1331 * 4**2 * 16 / 4, rel=0.01)


def test_an_annulus_grows_round_obstacles_to_50_beams(cpu):
    plane, usable = plane_of(cpu, 3 * noise()), np.indices(SHAPE)[1] > 80
    footprint = 20.0**2 * np.eye(2)[None]
    sigma, outer = finished(annuli(cpu, plane, usable, np.array([80.0]), np.array([80.0]), footprint))
    distance = 2 * np.hypot(*(np.indices(SHAPE) - 80))
    ring = usable & (distance >= 20) & (distance <= ellipses.width(outer)[0])
    assert 1 <= ring.sum() / (50 * 1.1331 * 16) < 1.15
    assert sigma[0] == pytest.approx(plane.image[ring].std(), rel=1e-5)


def test_a_duplicate_and_a_source_with_no_signal_are_removed(cpu):
    sources = measured(cpu, 0.3 * noise() + 30 * gaussian(SHAPE, 80, 80, 6), [(80, 80), (81, 80), (30, 30)], 6.0)
    assert np.hypot(sources.x - 80, sources.y - 80).min() <= 1
    assert (np.hypot(sources.x - 80, sources.y - 80) < 2).sum() == 1
    assert len(measured(cpu, 0.3 * noise() - 3 * gaussian(SHAPE, 30, 30, 6), [(30, 30)], 6.0)) == 0


def test_reliable_and_tentative_sources():
    significance, detect = np.array([[7.0, 0, 0], [3.6, 3.6, 0], [6.9, 3.4, 99]]), np.array([True, True, False])
    assert quality.FINAL.is_reliable(significance, detect).tolist() == [True, False, False]
    assert quality.FINAL.is_kept(significance, detect).tolist() == [True, True, False]
    assert quality.FINAL.is_kept(np.array([[4.9], [5.0]]), ONE).tolist() == [False, True]
    assert quality.in_quadrature(np.array([[3.0, 4, 99]]), detect) == 5


def test_blending_flags():
    """Equal circles share 20% of their area when their centres are 0.687 diameters apart."""
    x, size = np.array([0, 6.2, 100, 107.6, 200, 205.0]), np.array([10, 10, 10, 10, 40, 10.0])
    flags = overlaps(x, 0 * x, size[:, None, None] ** 2 * np.eye(2))
    assert global_flag(flags[:, None]).tolist() == [1, 1, 0, 0, 2, 3]
    assert flags[4] == Flag.BLENDED | Flag.SUBSTRUCTURED


def test_flattening_evens_out_the_noise_and_sampling_the_median_costs_nothing(cpu):
    shape = (200, 400)
    plane = plane_of(cpu, noise(shape) * np.linspace(1, 4, 400) + 300 * gaussian(shape, 100, 100, 8), max_size=16)
    sources = Sources.unmeasured(
        Detections(np.array([100.0]), np.array([100.0]), np.array([[24.0]]), np.ones((1, 1)), np.ones(1))
    )
    covered = flattening.footprints(cpu, plane, sources, 0, PAPER)
    sampled, exact = (
        flattening.scaling_image(flattening.deviations(cpu, plane, step, covered), 48 / step, PAPER) for step in (4, 1)
    )
    assert_allclose(sampled[0], exact[0, ::4, ::4], rtol=0.03)
    flat = flattening.flatten(cpu, plane, sampled, 4, Observer()).image
    assert flat[:60, 30:90].std() == pytest.approx(flat[:60, 310:370].std(), rel=0.06)
    assert exact[0, 100, 100] == pytest.approx(exact[0, 30, 100], rel=0.08)


def test_one_band_of_two_confirms_a_source_and_one_of_six_does_not():
    significance = np.array([[50, 0, *[np.nan] * 4], [50, 0, 0, 0, 0, 0], [9, 7, 7, 5, 0, -3]])
    assert measurement.is_confirmed(significance, PAPER).tolist() == [True, False, True]
