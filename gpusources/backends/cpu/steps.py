"""The loops that take the steps of a fit, from its normal equations. kernels/steps.cu has the same steps."""

import math

import numpy as np
from numpy import float64

from gpusources.backends.jit import compiled, inlined
from gpusources.backends.protocol.fits import (
    BODY,
    CLEAR,
    DAMPING_FALL,
    DAMPING_RISE,
    FIRST_SHAPE_TERM,
    FLUX_DAMPING,
    LEAST_CUSP,
    LEAST_EDGE,
    LEAST_SAMPLES,
    LOG_WIDTH,
    LONGEST_STEP,
    MODEL_FLUXES,
    MOST_CUSP,
    MOST_EDGE,
    NOTE_BODY,
    NOTE_DAMPING,
    NOTE_LAST_STEP,
    NOTE_MASKED,
    NOTE_OWN_UNREST,
    NOTE_POINT,
    NOTE_SIGNIFICANCE,
    NOTE_UNREST,
    POINT,
    POINT_SPILL,
    REGULARISATION,
    RESIDUAL,
    SAMPLES,
    SHAPE_CHANGE,
    SHAPE_DAMPING,
    SHAPE_EXPECTED,
    SHAPE_LAST_STEP,
    SHAPE_MOST_LOG_WIDTH,
    SHAPE_MOST_SHIFT,
    SHAPE_PARAMETERS,
    SHAPE_SCATTER,
    SHAPE_TWO_PARTS,
    SHAPE_WIDTH_ERROR,
)

Table = np.ndarray
TINY = 1e-100
BODY_FLUX, POINT_FLUX = MODEL_FLUXES, MODEL_FLUXES + 1
#: The numbers of `StepRules`.
BEAM_XX, BEAM_XY, BEAM_YY, MAX_SIZE, SHOWN, MISMATCH = range(6)
#: The terms in which a point is set against a body: the residual, the two fluxes, and the body's size matrix.
PART_TERMS = RESIDUAL, POINT, BODY, FIRST_SHAPE_TERM + 2, FIRST_SHAPE_TERM + 3, FIRST_SHAPE_TERM + 4


@inlined
def _flux_matrix(normal: Table) -> tuple[float, float, float]:
    """Return the three entries of a stamp's equations in the fluxes of its body and its point."""
    return float64(normal[BODY, BODY]), float64(normal[BODY, POINT]), float64(normal[POINT, POINT])


@compiled
def best_fluxes(normal: Table, models: Table, own: Table, enveloped: Table, rows: Table, notes: Table) -> None:
    """Put the best fluxes that are not negative, and their significance. `own` has each stamp's model."""
    for n in rows:
        model, (bb, bp, pp) = models[own[n]], _flux_matrix(normal[n])
        of_body = normal[n, BODY, RESIDUAL] + bb * model[BODY_FLUX] + bp * model[POINT_FLUX]
        of_point = normal[n, POINT, RESIDUAL] + bp * model[BODY_FLUX] + pp * model[POINT_FLUX]
        in_a_hole = of_body / math.sqrt(bb + TINY)
        bb, pp = bb * (1 + REGULARISATION) + TINY, pp * (1 + REGULARISATION) + TINY
        determinant = bb * pp - bp * bp
        body, point = (pp * of_body - bp * of_point) / determinant, (bb * of_point - bp * of_body) / determinant
        if not (enveloped[n] and body > 0 and point > 0):  # the part that explains more by itself has all the flux
            body, point = max(of_body, 0.0) / bb, max(of_point, 0.0) / pp * enveloped[n]
            body, point = (body, 0.0) if body * of_body >= point * of_point else (0.0, point)
        squares = body * of_body + point * of_point
        notes[n, NOTE_BODY], notes[n, NOTE_POINT] = body, point
        notes[n, NOTE_SIGNIFICANCE] = math.sqrt(squares) if squares > 0 else in_a_hole


@compiled
def relax(normal: Table, models: Table, own: Table, moving: Table, tolerance: float, notes: Table) -> None:
    """Move the fluxes of the moving stamps toward their best ones, and put each stamp's unrest."""
    for n in range(len(notes)):
        note, model, (bb, bp, pp) = notes[n], models[own[n]], _flux_matrix(normal[n])
        note[NOTE_UNREST] = note[NOTE_OWN_UNREST] = 0
        if not moving[n] or note[NOTE_MASKED] > SAMPLES - LEAST_SAMPLES:
            continue
        body, point = note[NOTE_BODY] - model[BODY_FLUX], note[NOTE_POINT] - model[POINT_FLUX]
        if (body + point) * note[NOTE_LAST_STEP] < 0:
            note[NOTE_DAMPING] *= FLUX_DAMPING
        note[NOTE_LAST_STEP] = body + point
        model[BODY_FLUX] += note[NOTE_DAMPING] * body
        model[POINT_FLUX] += note[NOTE_DAMPING] * point
        if bb * body * body + 2 * bp * body * point + pp * point * point > tolerance * tolerance:
            note[NOTE_UNREST], note[NOTE_OWN_UNREST] = 1, note[NOTE_DAMPING] < 1


@compiled
def wake(notes: Table, starts: Table, others: Table, overlaps: Table, tolerance: float, moving: Table) -> None:
    """Put whether each stamp is to take another step."""
    images = overlaps.shape[1]
    for n in range(len(notes)):
        source, image, unrest = n // images, n % images, notes[n, NOTE_OWN_UNREST]
        for pair in range(starts[source], starts[source + 1]):
            unrest += overlaps[pair, image] * notes[others[pair] * images + image, NOTE_UNREST]
        moving[n] = unrest > tolerance


@inlined
def _flux_response(normal: Table, note: Table, column: int) -> tuple[float, float]:
    """Return how far the two fluxes fall with a unit step in a column of the model. A flux of 0 stays there."""
    bb, bp, pp = _flux_matrix(normal)
    bb, pp = bb * (1 + REGULARISATION), pp * (1 + REGULARISATION)
    body, point = normal[BODY, FIRST_SHAPE_TERM + column], normal[POINT, FIRST_SHAPE_TERM + column]
    if note[NOTE_BODY] > 0 and note[NOTE_POINT] > 0:
        determinant = bb * pp - bp * bp
        return (pp * body - bp * point) / determinant, (bb * point - bp * body) / determinant
    return body / bb if note[NOTE_BODY] > 0 else 0.0, point / pp if note[NOTE_POINT] > 0 else 0.0


@inlined
def _add_equations(normal: Table, note: Table, model: Table, weight: float, curvature: Table, slope: Table) -> None:
    """Add one image's equations in the model's seven columns, with its fluxes eliminated."""
    for k in range(SHAPE_PARAMETERS):
        term, (body_fall, point_fall) = FIRST_SHAPE_TERM + k, _flux_response(normal, note, k)
        taken = (note[NOTE_BODY] - model[BODY_FLUX]) * normal[BODY, term]
        taken += (note[NOTE_POINT] - model[POINT_FLUX]) * normal[POINT, term]
        slope[k] += weight * (normal[term, RESIDUAL] - taken)
        curvature[k, k] += weight * REGULARISATION * normal[term, term]
        for j in range(SHAPE_PARAMETERS):
            row = normal[FIRST_SHAPE_TERM + j]
            curvature[j, k] += weight * (row[term] - row[BODY] * body_fall - row[POINT] * point_fall)


@inlined
def _two_parts(
    normal: Table, model: Table, enveloped: bool, share: float, mismatch: float, left: Table
) -> tuple[float, float]:
    """Return the significances of a body and of a point in one image, of whose weight a `share` counts.

    The body must be more than a point could give. A point that is kept must be more than a smaller body could give.
    """
    size = len(PART_TERMS) if enveloped else 3  # a source that has no point yet keeps its outline
    for j in range(size):
        for k in range(size):
            left[j, k] = share * normal[PART_TERMS[j], PART_TERMS[k]]
    body_precision = abs(left[2, 2] - left[1, 2] ** 2 / (left[1, 1] + TINY))
    for last in range(size - 1, 1, -1):  # Gaussian elimination of all but the residual and the point
        pivot = left[last, last] * (1 + 100 * REGULARISATION) + TINY
        for j in range(last):
            for k in range(last):
                left[j, k] -= left[j, last] * left[last, k] / pivot
    point_precision = abs(left[1, 1]) + TINY
    point_flux = model[POINT_FLUX] + left[1, 0] / point_precision
    body_variance = 1 / (body_precision + TINY) + (POINT_SPILL * mismatch * model[POINT_FLUX]) ** 2
    return model[BODY_FLUX] / math.sqrt(body_variance), point_flux * math.sqrt(point_precision)


@inlined
def _shape_parameters(model: Table, rules: Table, out: Table) -> None:
    """Put the shape parameters of a model."""
    xx, xy, yy = model[2] + rules[BEAM_XX], model[3] + rules[BEAM_XY], model[4] + rules[BEAM_YY]
    square = math.sqrt(xx * yy - xy * xy)
    out[0], out[1], out[5], out[6] = model[0], model[1], model[5], model[6]
    out[2], out[3], out[4] = math.log(square) / 2, (xx - yy) / 2 / square, xy / square


@inlined
def _chain(parameters: Table, shape: Table, out: Table) -> None:
    """Put the derivatives of a model's columns by its shape parameters, each in units of its prior's scatter."""
    square, plus, cross = math.exp(2 * parameters[2]), parameters[3], parameters[4]
    mean = math.sqrt(1 + plus * plus + cross * cross)
    for j in range(SHAPE_PARAMETERS):
        for k in range(SHAPE_PARAMETERS):
            out[j, k] = j == k
    out[2, 2], out[2, 3], out[2, 4] = 2 * (mean + plus), plus / mean + 1, cross / mean
    out[3, 2], out[3, 3], out[3, 4] = 2 * cross, 0, 1
    out[4, 2], out[4, 3], out[4, 4] = 2 * (mean - plus), plus / mean - 1, cross / mean
    for j in range(SHAPE_PARAMETERS):
        for k in range(SHAPE_PARAMETERS):
            out[j, k] *= shape[SHAPE_SCATTER + k] * (square if 2 <= j <= 4 else 1)


@inlined
def _times(matrix: Table, vector: Table, out: Table) -> None:
    """Put a matrix times a vector."""
    for j in range(SHAPE_PARAMETERS):
        out[j] = 0
        for k in range(SHAPE_PARAMETERS):
            out[j] += matrix[j, k] * vector[k]


@inlined
def _invert(matrix: Table) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan elimination."""
    for pivot in range(SHAPE_PARAMETERS):
        scale, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1
        for k in range(SHAPE_PARAMETERS):
            matrix[pivot, k] *= scale
        for j in range(SHAPE_PARAMETERS):
            if j != pivot:
                factor, matrix[j, pivot] = matrix[j, pivot], 0
                for k in range(SHAPE_PARAMETERS):
                    matrix[j, k] -= factor * matrix[pivot, k]


@inlined
def _bounded(wanted: Table, shape: Table, rules: Table, model: Table) -> None:
    """Give a model the `wanted` shape parameters, as far as the bounds round the expected ones allow."""
    right, down = wanted[0] - shape[SHAPE_EXPECTED], wanted[1] - shape[SHAPE_EXPECTED + 1]
    share = min(shape[SHAPE_MOST_SHIFT] / (math.hypot(right, down) + 1e-30), 1.0)
    model[0], model[1] = shape[SHAPE_EXPECTED] + share * right, shape[SHAPE_EXPECTED + 1] + share * down

    square, plus, cross = math.exp(2 * min(wanted[2], shape[SHAPE_MOST_LOG_WIDTH])), wanted[3], wanted[4]
    mean = square * math.sqrt(1 + plus * plus + cross * cross) - (rules[BEAM_XX] + rules[BEAM_YY]) / 2
    half, xy = square * plus - (rules[BEAM_XX] - rules[BEAM_YY]) / 2, square * cross - rules[BEAM_XY]
    spread, most = math.hypot(half, xy), rules[MAX_SIZE] ** 2
    large, small = min(max(mean + spread, 0.0), most), min(max(mean - spread, 0.0), most)
    mean, kept = (large + small) / 2, (large - small) / 2 / (spread + TINY)
    model[2], model[3], model[4] = mean + kept * half, kept * xy, mean - kept * half
    model[5], model[6] = min(max(wanted[5], LEAST_EDGE), MOST_EDGE), min(max(wanted[6], LEAST_CUSP), MOST_CUSP)


@inlined
def _step(curvature: Table, slope: Table, shape: Table, rules: Table, model: Table, work: Table, moved: Table) -> None:
    """Take a step in the shape of a model, and put how far each of its columns has `moved`, to first order."""
    chain, precision, covariance = work[0], work[1], work[2]
    before, pull, step, taken = work[3, 0], work[3, 1], work[3, 2], work[3, 3]
    _shape_parameters(model, rules, before)
    _chain(before, shape, chain)
    for j in range(SHAPE_PARAMETERS):  # in units of the scatters, the curvature of the priors is the identity
        pull[j] = (shape[SHAPE_EXPECTED + j] - before[j]) / shape[SHAPE_SCATTER + j]
        for k in range(SHAPE_PARAMETERS):
            pull[j] += chain[k, j] * slope[k]
            step[k] = chain[k, j]
        _times(curvature, step, taken)
        for i in range(SHAPE_PARAMETERS):
            precision[i, j] = i == j
            for k in range(SHAPE_PARAMETERS):
                precision[i, j] += chain[k, i] * taken[k]
            covariance[i, j] = precision[i, j]
    _invert(covariance)
    _times(covariance, pull, step)

    onward, length = 0.0, LONGEST_STEP
    for k in range(SHAPE_PARAMETERS):
        onward, length = onward + step[k] * shape[SHAPE_LAST_STEP + k], max(length, abs(step[k]))
    damping = DAMPING_FALL * shape[SHAPE_DAMPING] if onward < 0 else min(DAMPING_RISE * shape[SHAPE_DAMPING], 1.0)
    for k in range(SHAPE_PARAMETERS):
        shape[SHAPE_LAST_STEP + k] = step[k] * damping * LONGEST_STEP / length
        step[k] = before[k] + shape[SHAPE_LAST_STEP + k] * shape[SHAPE_SCATTER + k]
    _bounded(step, shape, rules, model)

    _shape_parameters(model, rules, taken)
    squares = longest = 0.0
    for k in range(SHAPE_PARAMETERS):
        taken[k] = (taken[k] - before[k]) / shape[SHAPE_SCATTER + k]
    _times(chain, taken, moved)
    _times(precision, taken, pull)
    for k in range(SHAPE_PARAMETERS):
        squares, longest = squares + taken[k] * pull[k], max(longest, abs(taken[k]))
    # For a bright source the errors are the mismatch of its profile, and not the noise.
    shape[SHAPE_DAMPING], shape[SHAPE_CHANGE] = damping, min(math.sqrt(abs(squares)), longest / rules[MISMATCH])
    from_data = max(1 / abs(covariance[LOG_WIDTH, LOG_WIDTH]) - 1, 1e-6)
    shape[SHAPE_WIDTH_ERROR] = shape[SHAPE_SCATTER + LOG_WIDTH] / math.sqrt(from_data)


@compiled
def step_shapes(
    normal: Table,
    models: Table,
    own: Table,
    enveloped: Table,
    notes: Table,
    moving: Table,
    shapes: Table,
    outranked: Table,
    observed: Table,
    rules: Table,
    tally: Table,
) -> None:
    """Take one step for each moving source, and put the tally of all."""
    images, shown, size = len(observed), rules[SHOWN], SHAPE_PARAMETERS
    work, curvature = np.empty((4, size, size)), np.empty((size, size))
    slope, moved, weights = np.empty(size), np.empty(size), np.empty(images)
    for source in range(len(shapes)):
        first, shape = source * images, shapes[source]
        for image in range(images):
            model = models[own[first + image]]
            tally[source, image, 0], tally[source, image, 1] = model[BODY_FLUX] + model[POINT_FLUX], 0
            tally[source, image, 2] = moving[first]
            notes[first + image, NOTE_UNREST] = notes[first + image, NOTE_OWN_UNREST] = 0
        if not moving[first]:
            continue

        total, of_body, of_point = 0.0, -np.inf, -np.inf
        for image in range(images):
            n, share = first + image, 1.0
            for other in range(images):
                clearness = min(max((notes[first + other, NOTE_SIGNIFICANCE] - shown) / CLEAR, 0.0), 1.0)
                share *= 1 - clearness * outranked[image, other]
            significance = notes[n, NOTE_SIGNIFICANCE] * (observed[image] or not enveloped[n])
            weights[image] = share * (1 - (shown / significance) ** 2) if significance > shown else 0.0
            total += weights[image]
            in_point = notes[n, NOTE_POINT] / (notes[n, NOTE_POINT] + notes[n, NOTE_BODY] + TINY)
            misfit = rules[MISMATCH] * in_point * in_point * notes[n, NOTE_POINT]
            weights[image] /= 1 + misfit * misfit * normal[n, POINT, POINT]
            if observed[image]:
                body, point = _two_parts(normal[n], models[own[n]], enveloped[n], share, rules[MISMATCH], work[0])
                of_body, of_point = max(of_body, body), max(of_point, point)
        shape[SHAPE_TWO_PARTS] = min(of_body, of_point)

        for j in range(size):
            slope[j] = 0
            for k in range(size):
                curvature[j, k] = 0
        for n in range(first, first + images):
            _add_equations(normal[n], notes[n], models[own[n]], weights[n - first] / max(total, 1.0), curvature, slope)
        stepped = models[own[first]]
        _step(curvature, slope, shape, rules, stepped, work, moved)

        for n in range(first, first + images):
            model, body, point = models[own[n]], notes[n, NOTE_BODY], notes[n, NOTE_POINT]
            for k in range(size):
                body_fall, point_fall = _flux_response(normal[n], notes[n], k)
                model[k], body, point = stepped[k], body - body_fall * moved[k], point - point_fall * moved[k]
            body, point = max(body, 0.0), max(point, 0.0)
            tally[source, n - first, 1] = abs(body - model[BODY_FLUX]) + abs(point - model[POINT_FLUX])
            model[BODY_FLUX], model[POINT_FLUX] = body, point
            notes[n, NOTE_UNREST] = notes[n, NOTE_OWN_UNREST] = shape[SHAPE_CHANGE]
