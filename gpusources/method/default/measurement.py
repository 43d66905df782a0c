"""Measurement in the default preset: fit, check each source against what is left, and fit again."""

from typing import NamedTuple

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.method import ellipses
from gpusources.method.data import Observer, Plane, Sources
from gpusources.method.default.fitting import fit
from gpusources.method.default.linking import HIDDEN_BAR, Seeds
from gpusources.method.default.model import Model, profile_area
from gpusources.method.default.noise import Noise
from gpusources.method.default.overlaps import is_duplicate, is_parasite
from gpusources.method.default.reliability import is_reliable, survives_edges
from gpusources.method.default.scales import response, single_scales
from gpusources.method.flags import Flag, set_flags
from gpusources.method.footprints import FOOTPRINT_FACTOR, is_covered
from gpusources.method.quality import FINAL

ITERATIONS = (12, 10)  # before and after the check
SHIFT = 0.25  # widths
LEAST_CLARITY = 0.6  # of what a reliable source needs
LEAST_AMPLITUDE = 1.0  # errors, in some detection band
#: What the fits leave round a source is sampled on rings from 1 to 2.5 widths.
RINGS = np.outer((1, 1.5, 2, 2.5), np.exp(2j * np.pi * np.arange(12) / 12)) * np.exp(1j * np.arange(4))[:, None]
RING_WEIGHT = 1.15  # of its rms, where that is above the local sigma
EXPLAINED = 0.02  # of a source's own height: a leftover this small is no sign of a poor model
RESTLESS = 0.03
ASSUMED = 0.5


class _Check(NamedTuple):
    significance: np.ndarray
    clarity: np.ndarray
    leftover: np.ndarray  # by rung


def measure(
    noise: Noise,
    bands: list[Plane],
    seeds: Seeds,
    detect: np.ndarray,
    observer: Observer,
    excess: Plane | None = None,
    given: bool = False,
) -> Sources:
    """Fit the sources in every band, and in the cold `excess`. At `given` positions none moves or is removed."""
    planes, real = [*bands, excess] if excess else bands, slice(len(bands))
    steer = np.r_[detect, True][: len(planes)]
    backend, model, shift = noise.backend, Model.start(planes, seeds), 0.0 if given else SHIFT
    sigmas = [noise.by_rung(plane, model.x, model.y) for plane in planes]
    before = fit(backend, planes, model, sigmas, ITERATIONS[0], steer, shift)
    observer.advance(0.35)

    checks = [_check(noise, plane, model, band) for band, plane in enumerate(planes)]
    significance, clarity = (np.array([check[k] for check in checks]).T for k in (0, 1))
    counts = np.where(_covered(backend, planes, model) & steer, 1, np.nan)
    reliable = is_reliable(planes, model, significance * counts, clarity * counts)
    kept = _is_kept(model, clarity, reliable, steer) | given
    observer.advance(0.3)

    sigmas = [
        np.maximum(local, RING_WEIGHT * check.leftover)[:, kept] for local, check in zip(sigmas, checks, strict=True)
    ]
    model = model[kept]
    after = fit(backend, planes, model, sigmas, ITERATIONS[1], steer, shift)
    for (iteration, band), change in np.ndenumerate(np.r_[before, after][:, real]):
        observer.note("convergence", band=bands[band].name, iteration=iteration + 1, change=float(change))
    covered = _covered(backend, bands, model)
    sources = _sources(bands, model.in_bands(real), np.where(covered, significance[kept, real], np.nan), detect)
    set_flags(backend, bands, sources, FINAL.detected(detect))
    sources.reliable = reliable[kept] & covered[:, detect].any(axis=1) & survives_edges(backend, bands, sources, detect)
    observer.advance(0.35)
    return sources


def _covered(backend: Backend, planes: list[Plane], model: Model) -> np.ndarray:
    return np.array([is_covered(backend, plane, model.x, model.y) for plane in planes]).T


def _is_kept(model: Model, clarity: np.ndarray, reliable: np.ndarray, steer: np.ndarray) -> np.ndarray:
    """The reliable sources, and the tentative ones that have some support and spoil no other."""
    supported = model.amplitude > LEAST_AMPLITUDE * np.sqrt(model.peak_variance)
    supported &= (clarity >= LEAST_CLARITY * np.minimum(model.bar, HIDDEN_BAR)[:, None]) | reliable[:, None]
    return (
        supported[:, steer].any(axis=1) & ~is_parasite(model, reliable, steer) & ~is_duplicate(model, reliable, steer)
    )


def _check(noise: Noise, plane: Plane, model: Model, band: int) -> _Check:
    """Each source with all others subtracted, at its best scale up to its own size.

    The significance is its height over the quiet sigma (Eq. 17). The clarity is its height over the rms that is left
    round it, and is lowered by as much as that rms exceeds the quiet sigma: there, the model does not explain the sky.
    """
    size, (significance, clarity), leftover = model.size[:, band], np.full((2, len(model)), -np.inf), []
    for single in single_scales(noise.backend, plane, plane.image - model.paint(noise.backend, plane, band)):
        rung = single.rung
        offsets = np.r_[0, RINGS.ravel()] * rung.width
        values = single.at(noise.backend, model.x[:, None] + offsets.real, model.y[:, None] + offsets.imag)
        height = values[:, 0] + model.amplitude[:, band] * response(size, rung.scale)
        quiet = noise.at(plane, rung, model.x, model.y)[1]
        rms = np.maximum(np.sqrt((values[:, 1:] ** 2).mean(axis=1)), quiet / 2)
        unexplained = np.maximum(rms / np.hypot(quiet, EXPLAINED * height), 1)
        within = rung.fine <= ellipses.width(size)
        significance = np.where(within, np.maximum(significance, height / quiet), significance)
        clarity = np.where(within, np.maximum(clarity, height / rms / unexplained), clarity)
        leftover.append(rms)
    return _Check(significance, clarity, np.array(leftover))


def _sources(planes: list[Plane], model: Model, significance: np.ndarray, detect: np.ndarray) -> Sources:
    unit = np.where(np.isnan(significance), np.nan, [plane.unit for plane in planes])
    area = profile_area(model.wing) * ellipses.width(model.size) ** 2
    major, minor, _ = ellipses.axes(model.size)
    best = np.argmax(np.where(detect, np.nan_to_num(significance), -np.inf), axis=1)
    flags = Flag.UNCONVERGED * (model.restless > RESTLESS) | Flag.SIZE_ASSUMED * (model.assumed > ASSUMED)
    return Sources(
        x=model.x,
        y=model.y,
        scale=np.hypot(model.reach[:, None], [plane.beam for plane in planes]),
        significance=significance,
        elongation=np.maximum((major / minor)[np.arange(len(best)), best] / 2.5, 1),
        peak=model.amplitude * unit,
        peak_err=np.sqrt(model.peak_variance) * unit,
        flux=model.amplitude * area * unit,
        flux_err=np.sqrt(model.flux_variance) * area * unit,
        size=model.size,
        wing=model.wing,
        footprint=FOOTPRINT_FACTOR**2 * model.size,
        active=(significance >= FINAL.detected(detect)) & (model.amplitude > 0),
        flags=flags.astype(np.int32),
        reliable=np.ones(len(model), bool),
    )
