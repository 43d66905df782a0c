"""The default preset's stages, each alone, on tiny cases with exact answers. Lengths are in pixels."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpusources.backends.protocol import finished
from gpusources.method import ellipses
from gpusources.method.data import Observer, Shapes
from gpusources.method.default import profiles, score
from gpusources.method.default.backgrounds import X, Y, backgrounds
from gpusources.method.default.candidates import Candidates, link, survivors
from gpusources.method.default.fluxes import solve_fluxes
from gpusources.method.default.images import Images
from gpusources.method.default.parameters import DefaultParameters
from gpusources.method.default.peaks import Peaks
from gpusources.method.default.search import search
from gpusources.method.default.shapes import ShapeFitter
from gpusources.method.default.sources import as_sources
from gpusources.method.vetting import is_too_bright
from gpusources.sky.constants import GAUSSIAN_AREA
from tests.helpers import gaussian, plane_of

SHAPE, BEAM, DEFAULTS = (96, 96), 4.0, DefaultParameters()


def noise(sigma, seed=0):
    return sigma * np.random.default_rng(seed).standard_normal(SHAPE)


def source(x, y, flux, size):
    """A Gaussian of this FWHM without the beam."""
    return flux / GAUSSIAN_AREA / (size**2 + BEAM**2) * gaussian(SHAPE, x, y, np.hypot(size, BEAM))


def round_shapes(*rows):
    x, y, size = np.array(rows, float).T
    return Shapes(x, y, size[:, None, None] ** 2 * np.eye(2), np.zeros((len(x), 2)), np.zeros(len(x), bool))


def test_a_gaussian_is_a_source_at_its_centre_and_a_ridge_is_none(backend):
    image = 50 * gaussian(SHAPE, 30.3, 60.6, np.hypot(6, BEAM)) + 50 * gaussian(SHAPE, 75, 0, 1e4, 8, np.pi / 2)
    peaks = search(backend, plane_of(backend, image + noise(0.01)), DEFAULTS, Observer()).peaks
    peaks = peaks[(peaks.logit > 0) & (peaks.height > 0.01 * peaks.height.max())]
    assert len(peaks) >= 3 and np.hypot(peaks.x + peaks.dx - 30.3, peaks.y + peaks.dy - 60.6).max() < 0.2
    assert_allclose(np.median(peaks.fwhm), np.hypot(6, BEAM), rtol=0.1)


def peaks_of(*rows):
    x, y, height, width = np.array(rows, float).T
    one = np.ones(len(x))
    facts = {"beam": BEAM * one, "warm": one < 0, "cut": one < 0, "patch": one, "drop": one / 2}
    sigmas = {"around": one, "noise": one / 2, "whole": one}
    return Peaks(x, y, height, width, **facts, **sigmas, logit=1.5 * one, fwhm=width, dx=0 * one, dy=0 * one)


def test_the_score_is_its_formula(cpu):
    weights = DEFAULTS.height_weight, DEFAULTS.noise_weight, DEFAULTS.width_weight
    expected = 1.5 + np.log([8, min(16, score.MOST_OVER_NOISE), 6 / BEAM]) @ weights + DEFAULTS.zero_point
    assert_allclose(score.peak_scores(peaks_of((0, 0, 8, 6)), plane_of(cpu, noise(1)), DEFAULTS), expected)


def test_peaks_of_one_place_are_one_source_whose_images_add_their_evidence(cpu):
    band = SimpleNamespace(detection=plane_of(cpu, noise(1)), detect=True, wavelength=250)
    peaks = [peaks_of((20, 20, 9, 4), (21, 20, 8, 6), (60, 60, 9, 4)), peaks_of((20, 20, 9, 4))]
    found = link(cpu, Images([band] * 2, []), peaks, DEFAULTS)
    assert len(found) == 2 and np.isfinite(found.peak_scores).tolist() == [[True, True], [True, False]]
    both, one = found.scores(DEFAULTS)[0] - DEFAULTS.proposal
    assert both == pytest.approx(2 * one)


def test_in_a_cloud_the_made_images_outweigh_the_bands(cpu):
    plane = plane_of(cpu, noise(1))
    band, density = (SimpleNamespace(detection=plane, detect=True, wavelength=microns) for microns in (250, None))
    peaks = [peaks_of((20, 20, 9, 4)), peaks_of((60, 60, 9, 4)), peaks_of((60, 20, 9, 4))]
    found = link(cpu, Images([band, density], [plane]), peaks, DEFAULTS)
    gain = DEFAULTS.cloud_gain + DEFAULTS.cloud_width_weight * found.wideness
    evidence = found.scores(DEFAULTS)[0] - gain - DEFAULTS.proposal
    assert_allclose(np.sort(evidence) / evidence.min(), [1, DEFAULTS.cloud_weight, DEFAULTS.cloud_weight])


def test_the_ratio_of_axes_is_counted_where_the_beam_is_round():
    beam, source = (ellipses.from_eigen(np.array(long), np.array(4.0), np.array(0.7)) for long in (16.0, 144.0))
    assert_allclose(ellipses.ratio(np.array([beam, 5 * beam, source]), beam), [1, 1, 3], atol=1e-6)


def test_only_survivors_remove_others():
    assert survivors(4, np.array([0, 1, 2]), np.array([1, 2, 3])).tolist() == [True, False, True, False]


def test_no_background_sees_a_plane():
    precisions = backgrounds(DEFAULTS.sampling, DEFAULTS.ridge_ratio).precisions
    assert abs(precisions @ (3 + X - 2 * Y)).max() < 1e-4 * abs(precisions).max()


def test_a_painted_source_has_its_flux(cpu):
    shapes = replace(round_shapes((48, 48, 7)), profile=np.array([[1.0, 0.3]]))
    plane = plane_of(cpu, noise(1))
    assert (plane.image - profiles.residual(cpu, plane, shapes, np.array([[5.0, 2.0]]))).sum() == pytest.approx(
        7, rel=0.002
    )


def test_fluxes_of_a_blended_pair_on_a_slope_and_a_ridge(backend):
    ground = 0.05 * np.arange(96) + 3 * gaussian(SHAPE, 48, 48, 1e4, 14, 0.8)
    plane = plane_of(backend, source(44, 48, 900, 4) + source(51, 48, 300, 0) + ground + noise(0.01))
    fluxes = solve_fluxes(backend, [plane], round_shapes((44, 48, 4), (51, 48, 0)), DEFAULTS)
    assert_allclose(fluxes.total[:, 0] * plane.unit, [900, 300], rtol=0.03)


def test_where_nothing_is_the_flux_is_unbiased_and_its_error_is_true(cpu):
    places = [(x, y, 2) for x in range(12, 90, 18) for y in range(12, 90, 18)]
    fluxes = solve_fluxes(cpu, [plane_of(cpu, noise(1, seed)) for seed in range(12)], round_shapes(*places), DEFAULTS)
    pulls = fluxes.total / fluxes.error
    assert abs(fluxes.total.mean()) < 0.15 * fluxes.total.std() and 0.6 < pulls.std() < 1.1 and fluxes.parts.min() == 0


def test_a_shape_is_found_and_a_band_that_does_not_show_it_has_no_say(backend):
    seen = plane_of(backend, 30 * gaussian(SHAPE, 48.2, 47.9, 10, 7, 0.5) + noise(0.05))
    blind, sizes = plane_of(backend, noise(1, 1) - source(50, 48, 100, 12)), []
    for planes in ([seen], [seen, blind]):
        fitter = ShapeFitter(backend, planes, DEFAULTS)
        fits = fitter.start(Candidates.at(np.array([48.0]), np.array([48.0]), 6.0))
        for _ in range(3):
            fits = fitter.fit(fits, np.ones(1, bool), 10)
        sizes.append(np.r_[ellipses.axes(profiles.half_maximum(seen, fits, fits.fluxes[:, 0]))])
    assert_allclose(sizes[0], [10, 7, 0.5], rtol=0.03)
    assert_allclose(sizes[1], sizes[0], rtol=1e-3)


def test_a_flux_beyond_the_light_of_the_map_is_caught(cpu):
    plane, shapes = plane_of(cpu, source(48, 48, 900, 4) + noise(0.01)), round_shapes((48, 48, 4))
    fluxes = solve_fluxes(cpu, [plane], shapes, DEFAULTS)
    sources = as_sources(cpu, [plane], np.ones(1, bool), shapes, fluxes, np.ones(1), np.zeros(1, np.int32))
    claims = [replace(sources, flux=factor * sources.flux) for factor in (1, 1.6, -1.6)]
    assert [finished(is_too_bright(cpu, plane, claim, 0))[0] for claim in claims] == [False, True, True]
