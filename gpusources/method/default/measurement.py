"""From candidates to sources: fit, search what is left, score, and fit those that stay until they converge."""

import math

import numpy as np
from scipy.spatial import KDTree

from gpusources.backends.protocol import AMPLITUDE, LOG_WIDTH, POINT, WING
from gpusources.method import ellipses
from gpusources.method.data import Plane, Sources
from gpusources.method.default import scoring
from gpusources.method.default.detection import search_residual
from gpusources.method.default.errors import set_errors, significances
from gpusources.method.default.fitting import Fitter
from gpusources.method.default.linking import Seeds, link
from gpusources.method.default.model import Model, profile_area
from gpusources.method.flags import Doubt, Flag, set_flags
from gpusources.method.footprints import FOOTPRINT_FACTOR, is_covered
from gpusources.method.quality import FINAL
from gpusources.sky.constants import GAUSSIAN_AREA

ASSUMED = 0.5
COMPACT = 1.5  # beams
ENVELOPE_START = 1.8  # the first FWHM of an envelope, over that of the whole source
ENVELOPE_ROUNDS = 4  # in each, its window and its common size follow the fit
BESIDE = 3.0  # FWHM: the sources that are fitted again with one that may have an envelope
SAME_SHAPE = 0.6  # the correlation of equal sources 0.6 FWHM apart


def candidates(fitter: Fitter, seeds: Seeds, searched: np.ndarray, given: bool) -> Model:
    """The fitted seeds, and those that they hid in the `searched` planes."""
    planes, parameters = fitter.planes, fitter.parameters
    again = np.r_[searched, True][: len(planes)] & parameters.residual_search & (not given)
    found_again = again[fitter.steer].all()  # a user's detection image is searched only once
    first = (seeds.merit > (parameters.subtraction if found_again else parameters.proposal)) | given
    model, weak = Model.start(planes, seeds[first]), seeds[~first]
    fitter.amplitudes(model)
    fitter.shapes(model, first=True)
    fitter.shapes(model)
    fitter.observer.advance(0.1)
    for search in range(parameters.searches):
        if search:
            goodness = _judge(fitter, model, given)[0]
            sure = ((goodness > parameters.sure) & ~_is_redundant(fitter, model, goodness, False)) | ~again.any()
            model, weak = model[sure], model[~sure]
            _refit(fitter, model)
        model = _with_hidden(fitter, model, weak, again)
        _refit(fitter, model, move=not given)
        _refit(fitter, model)
    return model


def _with_hidden(fitter: Fitter, model: Model, weak: Seeds, searched: np.ndarray) -> Model:
    """Subtract the model, measure the surroundings, and add the peaks that are left. The `weak` are likely places."""
    backend, planes, parameters, probes = fitter.backend, fitter.planes, fitter.parameters, np.c_[weak.x, weak.y]
    residuals = backend.each(
        lambda n: search_residual(backend, planes[n], model, n, probes, parameters, searched[n]),
        range(len(planes)),
        planes[0].image.size,
    )
    fitter.observer.advance(0.6 / parameters.searches)
    hidden = link(Seeds.join([residual.hidden for residual in residuals]), parameters.same_source)
    hidden = hidden[(hidden.merit > parameters.proposal) & bool(len(model) + len(weak))]
    nearest = KDTree(np.r_[np.c_[model.x, model.y], probes]).query(np.c_[hidden.x, hidden.y])[1]
    rows, model = np.r_[np.arange(len(model)), nearest], Model.join([model, Model.start(planes, hidden)])
    model.surroundings = np.stack([residual.surroundings[rows] for residual in residuals], axis=1)
    return model


def _refit(fitter: Fitter, model: Model, *, move: bool = False, last: bool = False) -> None:
    set_errors(fitter.planes, model)
    fitter.shapes(model, move=move, last=last)


def seen_significances(fitter: Fitter, model: Model) -> np.ndarray:
    """NaN where a plane has no data."""
    covered = np.array([is_covered(fitter.backend, plane, model.x, model.y) for plane in fitter.planes]).T
    return np.where(covered, significances(fitter.planes, model), np.nan)


def _judge(fitter: Fitter, model: Model, given: bool) -> tuple[np.ndarray, np.ndarray]:
    return scoring.judge(fitter.planes, model, np.where(fitter.steer, seen_significances(fitter, model), np.nan), given)


def measure(fitter: Fitter, seeds: Seeds, searched: np.ndarray, given: bool) -> Sources:
    """The last plane may be the cold excess, which is no band. At `given` positions none moves or is removed."""
    backend, planes, parameters = fitter.backend, fitter.planes, fitter.parameters
    model = candidates(fitter, seeds, searched, given)
    for last in (False, True):  # the worst go first, as they spoil the fits by which the others are judged
        goodness, doubt = _judge(fitter, model, given)
        kept = goodness >= parameters.threshold - parameters.tentative * (1 if last else 1.5)
        kept = (kept & ~_is_redundant(fitter, model, goodness, last)) | given
        model, goodness, doubt = model[kept], goodness[kept], doubt[kept]
        if not last:
            _refit(fitter, model, move=not given)
    fitter.observer.advance(0.1)
    _choose_envelopes(fitter, model)
    _refit(fitter, model, last=True)
    real = [number for number, plane in enumerate(planes) if not plane.is_excess]
    bands, detect = [planes[number] for number in real], fitter.steer[real]
    significance = seen_significances(fitter, model)
    if not given:  # the last fit gives the significance that the catalog shows
        goodness, doubt = scoring.capped(planes, model, np.where(fitter.steer, significance, np.nan), goodness, doubt)
    significance = significance[:, real]
    sources = _sources(bands, model, significance, detect, parameters.error_factor)
    sources.goodness = goodness
    sources.doubt[:] = np.where(goodness >= parameters.threshold, 0, doubt)
    sources.doubt[np.isnan(significance[:, detect]).all(axis=1)] = Doubt.UNCOVERED
    set_flags(backend, bands, sources, FINAL.detected(detect))
    fitter.observer.advance(0.2)
    return sources


def _is_redundant(fitter: Fitter, model: Model, goodness: np.ndarray, last: bool) -> np.ndarray:
    """Those that cannot be told from a better source, and tentative ones that would take a reliable one's flux."""
    width, reliable = np.median(model.fwhm[:, fitter.steer], axis=1), goodness >= fitter.parameters.threshold
    i, k = ellipses.neighbours(model.x, model.y, width)
    gap, both = np.hypot(model.x[i] - model.x[k], model.y[i] - model.y[k]), width[i] ** 2 + width[k] ** 2
    alike = 2 * width[i] * width[k] / both * np.exp2(-4 * gap**2 / both) > SAME_SHAPE
    return np.isin(
        np.arange(len(model)), k[reliable[i] & ((alike & (goodness[i] > goodness[k])) | (last & ~reliable[k]))]
    )


def _choose_envelopes(fitter: Fitter, model: Model) -> None:
    """Try a point within each bright, compact source that has wings. Keep it where the planes ask for both parts."""
    evidence, beams = fitter.parameters.envelope, [plane.beam for plane in fitter.planes]
    suited = (model.peak > 2 * evidence * model.error) & (model.value[..., WING] > 0) & (model.fwhm / beams < COMPACT)
    chosen = (suited & fitter.steer).any(axis=1)
    if not chosen.any():
        return
    reach = BESIDE * model.fwhm[chosen].max(axis=1)
    rows = np.unique(ellipses.pairs_within(model.x[chosen], model.y[chosen], reach, model.x, model.y)[1])
    trial = model[rows]
    trial.enveloped = tried = chosen[rows]
    trial.value[tried, :, AMPLITUDE] = trial.value[tried, :, POINT] = trial.peak[tried] / 2
    trial.value[tried, :, WING] = 0
    trial.value[tried, :, LOG_WIDTH] += math.log(ENVELOPE_START)
    for _ in range(ENVELOPE_ROUNDS):
        fitter.shapes(trial)
    value, variance = trial.value[..., :2], trial.covariance[..., [AMPLITUDE, POINT], [AMPLITUDE, POINT]]
    squares = np.where((variance > 0) & fitter.steer[:, None], value**2 / np.maximum(variance, 1e-30), 0)
    kept = tried & (squares.sum(axis=1) > evidence**2).all(axis=1)
    model.enveloped[rows[kept]], model.value[rows[kept]] = True, trial.value[kept]


def _half_maximum(beams: np.ndarray, body: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The size matrices of profiles with their points."""
    size, chosen = body.copy(), value[..., POINT] > 0
    amplitude, point, wing = value[chosen][:, [AMPLITUDE, POINT, WING]].T
    *axes, angle = ellipses.axes(body[chosen])
    turns = angle + np.array([[0], [np.pi / 2]])
    beam = ellipses.distance_squared(beams[np.nonzero(chosen)[1]], np.cos(turns) / 2, np.sin(turns) / 2) ** -0.5
    low, high = np.minimum(axes, beam), np.maximum(axes, beam)
    for _ in range(12):
        middle = (low + high) / 2
        above = amplitude * ellipses.profile((middle / axes) ** 2, wing) + point * np.exp2(-((middle / beam) ** 2))
        low, high = np.where(above > (amplitude + point) / 2, (middle, high), (low, middle))
    size[chosen] = ellipses.from_eigen(low[0] ** 2, low[1] ** 2, angle)
    return size


def _sources(planes: list[Plane], model: Model, significance: np.ndarray, detect: np.ndarray, factor: float) -> Sources:
    bands, beams = slice(len(planes)), np.array([plane.beam_size for plane in planes])
    unit = np.where(np.isnan(significance), np.nan, [plane.unit for plane in planes])
    value, body = model.value[:, bands], model.size[:, bands]
    covariance = model.covariance[:, bands] * (factor**2 * model.inflation[:, bands, None, None])
    amplitude, point, wing = value[..., AMPLITUDE], value[..., POINT], value[..., WING]
    square, gradient = model.fwhm[:, bands] ** 2, np.empty((*amplitude.shape, 4))
    gradient[..., AMPLITUDE], gradient[..., POINT] = (
        profile_area(wing) * square,
        GAUSSIAN_AREA * ellipses.width(beams) ** 2,
    )
    gradient[..., LOG_WIDTH] = 2 * amplitude * gradient[..., AMPLITUDE]
    gradient[..., WING] = amplitude * square * (profile_area(wing + 0.01) - profile_area(wing)) / 0.01
    least = model.error[:, bands] ** 2 * factor**2
    flux_variance = np.maximum(
        np.einsum("nbi,nbij,nbj->nb", gradient, covariance, gradient), least * gradient[..., POINT] ** 2
    )
    size = _half_maximum(beams, body, value)
    major, minor, _ = ellipses.axes(size)
    best = np.argmax(np.where(detect, np.nan_to_num(significance), -np.inf), axis=1)
    flags = Flag.UNCONVERGED * ~model.converged[:, bands] | Flag.SIZE_ASSUMED * (model.assumed[:, bands] > ASSUMED)
    return Sources(
        x=model.x,
        y=model.y,
        scale=np.hypot(model.reach[:, None], [plane.beam for plane in planes]),
        significance=significance,
        elongation=np.maximum((major / minor)[np.arange(len(best)), best] / 2.5, 1),
        peak=(amplitude + point) * unit,
        peak_err=np.sqrt(np.maximum(covariance[..., :2, :2].sum(axis=(-2, -1)), least)) * unit,
        flux=(amplitude * gradient[..., AMPLITUDE] + point * gradient[..., POINT]) * unit,
        flux_err=np.sqrt(flux_variance) * unit,
        size=size,
        wing=wing,
        footprint=FOOTPRINT_FACTOR**2 * np.where((amplitude > 0.05 * point)[..., None, None], body, size),
        active=(significance >= FINAL.detected(detect)) & (amplitude + point > 0),
        flags=(flags | Flag.ENVELOPE * (point > 0)).astype(np.int32),
        point=point * np.nan_to_num(unit),
        body=body,
        sharpness=np.full(point.shape, np.nan),
        goodness=np.zeros(len(model)),
        doubt=np.zeros(len(model), np.int8),
    )
