"""The loops that cut, weigh and sum stamps. kernels/fit.cu has the same steps. `start, stop` is a range of stamps."""

import math

import numpy as np
from numpy import float32, uint64

from gpusources.backends.jit import compiled, inlined
from gpusources.backends.protocol.fits import (
    BEAM_PARTS,
    BODY,
    FIRST_SHAPE_TERM,
    LEAST_CHANCE,
    LEAST_COVER,
    LEAST_SAMPLES,
    NOTE_CIRRUS,
    NOTE_DAMPING,
    NOTE_LAST_STEP,
    NOTE_LEAST_VARIANCE,
    NOTE_MASKED,
    POINT,
    PROFILE,
    PROFILE_PARTS,
    RESIDUAL,
    SAMPLE_REACH,
    SAMPLE_SIGMA,
    SAMPLES,
    STAMP,
    TERMS,
)
from gpusources.backends.protocol.images import SIGMA_FLOOR

MIDDLE = (STAMP - 1) / 2
SIZE_PER_VARIANCE = 8 * math.log(2)
#: The terms of the derivatives by shape, and two further rows of the work array: the samples' offsets in pixels.
BY_X, BY_Y, BY_XX, BY_XY, BY_YY, BY_EDGE, BY_CUSP, ACROSS, DOWN = range(FIRST_SHAPE_TERM, TERMS + 2)
#: The Gaussians of a model: the body under the beam's core, the body under its other parts, and the point under all.
BODY_GAUSSIANS = PROFILE_PARTS + BEAM_PARTS - 1
GAUSSIANS = BODY_GAUSSIANS + BEAM_PARTS


@compiled
def cut_stamps(
    start: int, stop: int, image: np.ndarray, valid: np.ndarray, lattices: np.ndarray, number: int, out: np.ndarray
) -> None:
    """Put one image's samples round each row (x, y, spacing) into `out[:, number]`, with NaN where data are lacking.

    Each row of samples first sums the image's rows, and then the columns of that sum.
    """
    height, width = image.shape
    line, cover = np.empty(width, float32), np.empty(width, float32)
    for n in range(start, stop):
        spacing = lattices[n, 2]
        reach = SAMPLE_REACH * spacing
        taps = int(2 * reach) + 1
        weights, firsts = np.empty((2, STAMP, taps), float32), np.empty((2, STAMP), np.int64)
        for axis in range(2):
            for k in range(STAMP):
                centre = lattices[n, axis] + (k - MIDDLE) * spacing
                firsts[axis, k] = first = math.ceil(centre - reach)
                offset, scale = float32(first - centre), float32(1 / (SAMPLE_SIGMA * spacing))
                for t in range(taps):
                    z = (offset + float32(np.int32(t))) * scale
                    weights[axis, k, t] = _decay(z * z * float32(0.5)) * (z <= float32(SAMPLE_REACH / SAMPLE_SIGMA))
        left, right = min(max(firsts[0, 0], 0), width), min(max(firsts[0, STAMP - 1] + taps, 0), width)
        for row in range(STAMP):
            for j in range(uint64(left), uint64(right)):
                line[j] = cover[j] = 0
            for i in range(max(firsts[1, row], 0), min(firsts[1, row] + taps, height)):
                weight, pixels, known = weights[1, row, i - firsts[1, row]], image[i], valid[i]
                for j in range(uint64(left), uint64(right)):
                    counted = weight if known[j] else float32(0)
                    line[j] += counted * pixels[j]
                    cover[j] += counted
            for column in range(STAMP):
                first = firsts[0, column]
                total = covered = across = down = float32(0)
                for t in range(taps):
                    across += weights[0, column, t]
                    down += weights[1, row, t]
                for t in range(max(-first, 0), min(width - first, taps)):
                    total += weights[0, column, uint64(t)] * line[uint64(first + t)]
                    covered += weights[0, column, uint64(t)] * cover[uint64(first + t)]
                has_data = covered > LEAST_COVER * across * down
                out[n, number, row * STAMP + column] = total / covered if has_data else np.nan


@compiled
def fill_stamps(values: np.ndarray, places: np.ndarray, notes: np.ndarray) -> None:
    """Give each masked sample the value and the place of the nearest that has data, and take out each stamp's mean."""
    for n in range(len(values)):
        stamp, masked = values[n], 0
        for k in range(SAMPLES):
            places[n, k], nearest = k, 2 * SAMPLES
            masked += np.isnan(stamp[k])
            for other in range(SAMPLES if np.isnan(stamp[k]) else 0):
                gap = (k // STAMP - other // STAMP) ** 2 + (k % STAMP - other % STAMP) ** 2
                if gap < nearest and not np.isnan(stamp[other]):
                    places[n, k], nearest = other, gap
        total = greatest = 0.0
        for k in range(SAMPLES):
            stamp[k] = stamp[places[n, k]] if masked < SAMPLES else 0
            total += stamp[k]
        for k in range(SAMPLES):
            stamp[k] -= float32(total / SAMPLES)
            greatest = max(greatest, abs(stamp[k]))
        notes[n, NOTE_MASKED], notes[n, NOTE_LEAST_VARIANCE] = masked, max(1e-4 * greatest, SIGMA_FLOOR) ** 2


@inlined
def _decay(q: float32) -> float32:
    """Return exp(-q) to 1e-5, and 0 beyond q = 20. Its series vectorises, which exp would not."""
    h = min(q, float32(20)) * float32(-1 / 32)
    root = float32(1 / 24) + h * (float32(1 / 120) + h * float32(1 / 740))
    root = float32(1) + h * (float32(1) + h * (float32(1 / 2) + h * (float32(1 / 6) + h * root)))
    root *= root
    root *= root
    root *= root
    root *= root
    return root * root if q < float32(20) else float32(0)


@inlined
def _subtract(work: np.ndarray, layout: np.ndarray, model: np.ndarray, terms: int) -> None:
    """Take a model from the residual. With more `terms` than that, add its derivatives to them."""
    x, y = float32(model[0] - layout[0]), float32(model[1] - layout[1])
    blur = (SAMPLE_SIGMA * layout[2]) ** 2
    for part in range(GAUSSIANS):
        is_point = part >= BODY_GAUSSIANS
        beam = 4 + 4 * (part - BODY_GAUSSIANS if is_point else max(part - PROFILE_PARTS + 1, 0))
        share = layout[beam - 1]
        flux = float32(model[8] if is_point else model[7])
        if share == 0 or (flux == 0 and terms == 1):
            continue
        multiple, weight, by_edge, by_cusp = 0.0 if is_point else 1.0, share, float32(0), float32(0)
        if part < PROFILE_PARTS:
            capped = float32(min(share, 1.0))
            multiple, by_edge, by_cusp = PROFILE[0, part], capped * PROFILE[2, part], capped * PROFILE[3, part]
            weight = share * PROFILE[1, part] + model[5] * by_edge + model[6] * by_cusp
        xx = (multiple * model[2] + layout[beam]) / SIZE_PER_VARIANCE + blur
        xy = (multiple * model[3] + layout[beam + 1]) / SIZE_PER_VARIANCE
        yy = (multiple * model[4] + layout[beam + 2]) / SIZE_PER_VARIANCE + blur
        inverse = 1 / (xx * yy - xy * xy)
        a, b, c = float32(yy * inverse), float32(-xy * inverse), float32(xx * inverse)
        height = float32(math.sqrt(inverse) / (2 * math.pi))
        amount, growth = float32(weight), float32(multiple / SIZE_PER_VARIANCE)
        for k in range(SAMPLES):
            dx, dy = work[ACROSS * SAMPLES + k] - x, work[DOWN * SAMPLES + k] - y
            gaussian = height * _decay((dx * (a * dx + b * dy) + dy * (b * dx + c * dy)) * float32(0.5))
            work[(DOWN + 1) * SAMPLES + k] = gaussian
            work[RESIDUAL * SAMPLES + k] -= flux * amount * gaussian
        if terms == 1:
            continue
        of_body, of_point = (float32(0), amount) if is_point else (amount, float32(0))
        for k in range(SAMPLES):
            work[BODY * SAMPLES + k] += of_body * work[(DOWN + 1) * SAMPLES + k]
            work[POINT * SAMPLES + k] += of_point * work[(DOWN + 1) * SAMPLES + k]
        if terms <= FIRST_SHAPE_TERM or flux == 0:
            continue
        for k in range(SAMPLES):
            dx, dy = work[ACROSS * SAMPLES + k] - x, work[DOWN * SAMPLES + k] - y
            u, v = a * dx + b * dy, b * dx + c * dy
            plain = flux * work[(DOWN + 1) * SAMPLES + k]
            light = amount * plain
            work[BY_X * SAMPLES + k] += light * u
            work[BY_Y * SAMPLES + k] += light * v
            work[BY_XX * SAMPLES + k] += light * growth * (u * u - a) * float32(0.5)
            work[BY_XY * SAMPLES + k] += light * growth * (u * v - b)
            work[BY_YY * SAMPLES + k] += light * growth * (v * v - c) * float32(0.5)
            work[BY_EDGE * SAMPLES + k] += plain * by_edge
            work[BY_CUSP * SAMPLES + k] += plain * by_cusp


@compiled
def stamp_terms(
    values: np.ndarray,
    places: np.ndarray,
    layout: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    models: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    """Put as many terms of the stamps in `rows` as `out` has room for."""
    terms = out.shape[1]
    work = np.empty((DOWN + 2) * SAMPLES, float32)  # its last row holds one Gaussian
    for n in range(len(rows)):
        row = rows[n]
        for k in range(TERMS * SAMPLES):
            work[k] = 0
        for k in range(SAMPLES):
            work[RESIDUAL * SAMPLES + k] = values[row, k]
            work[ACROSS * SAMPLES + k] = (places[row, k] % STAMP - MIDDLE) * layout[row, 2]
            work[DOWN * SAMPLES + k] = (places[row, k] // STAMP - MIDDLE) * layout[row, 2]
        for member in range(starts[row], starts[row + 1]):
            _subtract(work, layout[row], models[members[member]], terms if member == starts[row] else 1)
        for term in range(terms):
            for k in range(SAMPLES):
                out[n, term, k] = work[term * SAMPLES + k]


@inlined
def _times(vector: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """Put a row of samples times a flattened square matrix. Eight rows at a time keep the sums in registers."""
    for k in range(SAMPLES):
        out[k] = 0
    for i in range(0, SAMPLES, 8):
        m = matrix[i * SAMPLES :]
        v0, v1, v2, v3 = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
        v4, v5, v6, v7 = vector[i + 4], vector[i + 5], vector[i + 6], vector[i + 7]
        for k in range(SAMPLES):
            first = v0 * m[k] + v1 * m[SAMPLES + k] + v2 * m[2 * SAMPLES + k] + v3 * m[3 * SAMPLES + k]
            second = v4 * m[4 * SAMPLES + k] + v5 * m[5 * SAMPLES + k] + v6 * m[6 * SAMPLES + k]
            out[k] += first + second + v7 * m[7 * SAMPLES + k]


@inlined
def _dot(one: np.ndarray, other: np.ndarray) -> float32:
    total = float32(0)
    for k in range(SAMPLES):
        total += one[k] * other[k]
    return total


@compiled
def weigh(
    residuals: np.ndarray,
    whiteners: np.ndarray,
    freedom: int,
    log_priors: np.ndarray,
    noise: np.ndarray,
    notes: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Put the weights of some stamps, and their notes."""
    kinds, white = len(whiteners), np.empty(SAMPLES, float32)
    for kind in range(kinds):
        for n in range(len(residuals)):
            _times(residuals[n, RESIDUAL], whiteners[kind], white)
            weights[n, kind] = _dot(white, white)
    variance, chance = np.empty(kinds), np.empty(kinds)
    for n in range(len(residuals)):
        free, highest, total, kept = max(freedom - notes[n, NOTE_MASKED], 1), -np.inf, 0.0, 0.0
        for kind in range(kinds):
            variance[kind] = weights[n, kind] / free + notes[n, NOTE_LEAST_VARIANCE]
            chance[kind] = log_priors[kind] - free / 2 * math.log(variance[kind])
            highest = max(highest, chance[kind])
        for kind in range(kinds):
            chance[kind] = math.exp(chance[kind] - highest)
            total += chance[kind]
        for kind in range(kinds):
            chance[kind] = 0 if chance[kind] < LEAST_CHANCE * total else chance[kind] / total - LEAST_CHANCE
            kept += chance[kind]
        is_usable, cirrus = notes[n, NOTE_MASKED] <= SAMPLES - LEAST_SAMPLES, 1.0
        for kind in range(kinds):
            weights[n, kind] = chance[kind] / kept / variance[kind] * is_usable
            cirrus -= chance[kind] / kept * noise[kind]
        notes[n, NOTE_CIRRUS], notes[n, NOTE_DAMPING], notes[n, NOTE_LAST_STEP] = cirrus, 1, 0


@compiled
def products(terms: np.ndarray, precisions: np.ndarray, weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Put the normal equations of the stamps in `rows`, given their terms."""
    precision, weighted = np.empty(SAMPLES * SAMPLES, float32), np.empty(SAMPLES, float32)
    for n in range(len(terms)):
        for k in range(SAMPLES * SAMPLES):
            precision[k] = 0
        for number in range(len(precisions)):
            weight, matrix = weights[rows[n], number], precisions[number]
            if weight != 0:
                for k in range(SAMPLES * SAMPLES):
                    precision[k] += weight * matrix[k]
        for one in range(terms.shape[1]):
            _times(terms[n, one], precision, weighted)
            for other in range(one + 1):
                out[rows[n], one, other] = out[rows[n], other, one] = _dot(weighted, terms[n, other])
