"""Loops that fit sources in stamps. `Backend.fit` says what they do, and kernels/fit.cu has the same steps."""

import math
from typing import Any

import numpy as np
from numpy import float32, float64, int64

from gpusources.backends.cpu.sources import profile
from gpusources.backends.jit import compiled, inlined
from gpusources.backends.protocol import (
    AMPLITUDE,
    CROSS,
    CUSP,
    LOG_WIDTH,
    LONGEST_STEP,
    PARAMETERS,
    PLUS,
    POINT,
    SHIFT_X,
    SHIFT_Y,
    STAMP,
    WAKING,
    WING,
    WING_STEP,
)

Record = Any  # a row of FIT_PROBLEM or FIT_SOLUTION, whose fields numba reads as attributes
AREA, MARGIN = STAMP * STAMP, 2 * STAMP
LN2 = math.log(2)
#: The terms of the normal equations: the parameters, the three of the plane, and the residual.
LEVEL, RESIDUAL, TERMS = PARAMETERS, PARAMETERS + 3, PARAMETERS + 4
#: Further rows of the work array. Each row has a margin of zeros at both ends.
WEIGHT, CELL, RIGHT, DOWN, SLANT, WEIGHTED = range(TERMS, TERMS + 6)


@compiled
def cut_stamps(image: np.ndarray, valid: np.ndarray, problems: np.ndarray, out: np.ndarray) -> None:
    """The mean of each block within the window, or NaN where it lacks a pixel."""
    height, width = image.shape
    for n in range(len(problems)):
        problem = problems[n]
        block, window = int(problem.block), problem.window
        left, top = (
            int(problem.centre[0] + 0.5) - STAMP // 2 * block,
            int(problem.centre[1] + 0.5) - STAMP // 2 * block,
        )
        for s in range(AREA):
            dx, dy = (s % STAMP - (STAMP - 1) / 2) * block, (s // STAMP - (STAMP - 1) / 2) * block
            y, x, total = top + s // STAMP * block, left + s % STAMP * block, 0.0
            usable = window[0] * dx * dx + 2 * window[1] * dx * dy + window[2] * dy * dy < 1
            usable &= (y >= 0) & (x >= 0) & (y + block <= height) & (x + block <= width)
            for i in range(np.uint64(y), np.uint64(y + block * usable)):
                for j in range(np.uint64(x), np.uint64(x + block)):
                    total += image[i, j]
                    usable &= valid[i, j]
            out[n, s] = total / (block * block) if usable else np.nan


@inlined
def _add_profile(
    work: np.ndarray,
    row: int,
    x: float,
    y: float,
    xx: float,
    xy: float,
    yy: float,
    wing: float,
    peak: float,
    block: float,
) -> None:
    """Add a profile with the size matrix (xx, xy, yy), widened by the blocks, to a row."""
    blur = 8 * LN2 * (block * block - 1) / 12
    area = (xx + blur) * (yy + blur) - xy * xy
    cusp = CUSP * max(-wing, 0.0)
    steepness = math.expm1((LN2 - math.log1p(cusp) / 2) * wing) / wing if abs(wing) > 1e-9 else LN2
    k, height = 4 * steepness / area, float32(peak * math.sqrt((xx * yy - xy * xy) / area))
    a, b, c = float32(k * (yy + blur)), float32(-2 * k * xy), float32(k * (xx + blur))
    across, down, line = work[LEVEL + 1], work[LEVEL + 2], work[row]
    x0, y0, side, single, bend = float32(x), float32(y), float32(block), float32(wing), float32(cusp / steepness)
    for s in range(MARGIN, MARGIN + AREA):
        dx, dy = across[s] * side - x0, down[s] * side - y0
        u = a * dx * dx + b * dx * dy + c * dy * dy
        line[s] += height * profile(u, single) / np.sqrt(float32(1) + bend * u)


@inlined
def _size(value: np.ndarray) -> tuple[float, float, float]:
    square, mean = math.exp(2.0 * value[LOG_WIDTH]), math.sqrt(1.0 + value[PLUS] ** 2 + value[CROSS] ** 2)
    return square * (mean + value[PLUS]), square * value[CROSS], square * (mean - value[PLUS])


@inlined
def _terms(work: np.ndarray, stamp: np.ndarray, problem: Record, value: np.ndarray) -> None:
    """Fill in the derivatives, the residual and the weights. The residual's row comes with the neighbours' sum."""
    block, beam, window = float64(problem.block), problem.beam, problem.window
    x, y, wing, (xx, xy, yy) = float64(value[SHIFT_X]), float64(value[SHIFT_Y]), float64(value[WING]), _size(value)
    for s in range(MARGIN, MARGIN + AREA):
        work[AMPLITUDE, s] = work[POINT, s] = work[WING, s] = 0
    _add_profile(work, int64(AMPLITUDE), x, y, xx, xy, yy, wing, 1.0, block)
    if problem.high[WING] > problem.low[WING]:
        _add_profile(work, int64(WING), x, y, xx, xy, yy, wing + WING_STEP, 1.0, block)
    if problem.high[POINT] > 0:
        _add_profile(work, int64(POINT), x, y, float64(beam[0]), float64(beam[1]), float64(beam[2]), 0.0, 1.0, block)
    cusp = CUSP * max(-wing, 0.0)
    steepness = math.expm1((LN2 - math.log1p(cusp) / 2) * wing) / wing if abs(wing) > 1e-9 else LN2
    blur, mean = 8 * LN2 * (block * block - 1) / 12, (xx + yy) / 2
    k = 4 / ((xx + blur) * (yy + blur) - xy * xy)
    a, b, c, scale = (
        float32(k * (yy + blur)),
        float32(-k * xy),
        float32(k * (xx + blur)),
        float32(k * math.sqrt(xx * yy - xy * xy)),
    )
    plus, cross, one, two = float32((xx - yy) / 2 / mean), float32(xy / mean), float32(1), float32(2)
    steep, bend, tail, peak, point = (
        float32(steepness),
        float32(cusp),
        float32(wing * steepness),
        value[AMPLITUDE],
        value[POINT],
    )
    side, x0, y0, w0, w1, w2 = float32(block), float32(x), float32(y), window[0], two * window[1], window[2]
    for s in range(MARGIN, MARGIN + AREA):
        dx, dy, plain = work[LEVEL + 1, s] * side - x0, work[LEVEL + 2, s] * side - y0, work[AMPLITUDE, s]
        q, radius = a * dx * dx + two * b * dx * dy + c * dy * dy, dx * dx + dy * dy
        fall = peak * plain * (steep / max(one + tail * q, float32(1e-3)) + bend / (two + two * bend * q))
        work[LOG_WIDTH, s] = two * fall * q
        work[SHIFT_X, s], work[SHIFT_Y, s] = two * fall * (a * dx + b * dy), two * fall * (b * dx + c * dy)
        work[PLUS, s] = fall * scale * (dx * dx - dy * dy - plus * radius)
        work[CROSS, s] = fall * scale * (two * dx * dy - cross * radius)
    for s in range(MARGIN, MARGIN + AREA):
        u, v, seen = work[LEVEL + 1, s] * side, work[LEVEL + 2, s] * side, stamp[s - MARGIN]
        edge, known = w0 * u * u + w1 * u * v + w2 * v * v, seen == seen
        work[WEIGHT, s] = max(one - edge * edge, float32(0)) if known else float32(0)
        rest = seen - work[RESIDUAL, s] - peak * work[AMPLITUDE, s] - point * work[POINT, s]
        work[RESIDUAL, s] = rest if known else float32(0)
        work[WING, s] = peak * (work[WING, s] - work[AMPLITUDE, s]) * float32(1 / WING_STEP)
    half = float32(0.5)
    across, slant, down = half * problem.smoothness[0], half * problem.smoothness[1], half * problem.smoothness[2]
    for s in range(MARGIN, MARGIN + AREA):  # a cell has this block and those to the right and below as its corners
        least = min(
            min(work[WEIGHT, s], work[WEIGHT, s + 1]), min(work[WEIGHT, s + STAMP], work[WEIGHT, s + STAMP + 1])
        )
        work[CELL, s] = least if work[LEVEL + 1, s] < STAMP / 2 - 1 else float32(0)
    for s in range(MARGIN, MARGIN + AREA):
        work[RIGHT, s] = across * (work[CELL, s] + work[CELL, s - STAMP])
        work[DOWN, s], work[SLANT, s] = down * (work[CELL, s] + work[CELL, s - 1]), slant * work[CELL, s]


@inlined
def _products(work: np.ndarray, problem: Record, sums: np.ndarray) -> None:
    """The weighted products of the terms. Those of fixed parameters are 0."""
    weight, right, down, slant, weighted = work[WEIGHT], work[RIGHT], work[DOWN], work[SLANT], work[WEIGHTED]
    for k in range(TERMS):
        term, free = work[k], k >= PARAMETERS or problem.high[k] > problem.low[k]
        for s in range(MARGIN, MARGIN + AREA if free else 0):
            t = term[s]
            weighted[s] = (
                weight[s] * t
                + right[s] * (t - term[s + 1])
                + right[s - 1] * (t - term[s - 1])
                + down[s] * (t - term[s + STAMP])
                + down[s - STAMP] * (t - term[s - STAMP])
                + slant[s] * (t - term[s + STAMP + 1])
                + slant[s - STAMP - 1] * (t - term[s - STAMP - 1])
                - slant[s - 1] * (t - term[s + STAMP - 1])
                - slant[s - STAMP] * (t - term[s - STAMP + 1])
            )
        for m in range(k + 1):
            total, other = float32(0), work[m]
            if free and (m >= PARAMETERS or problem.high[m] > problem.low[m]):
                for s in range(MARGIN, MARGIN + AREA):
                    total += weighted[s] * other[s]
            sums[k, m] = sums[m, k] = total


@inlined
def _sweep(sums: np.ndarray, k: int) -> None:
    """Eliminate one term. Swept terms hold minus their covariance, and their solution in the last column."""
    inverse = 1 / sums[k, k]
    for i in range(TERMS):
        factor = sums[i, k] * inverse
        if i != k and factor != 0:
            for j in range(TERMS):
                sums[i, j] -= factor * sums[k, j]
            sums[i, k] = factor
    for j in range(TERMS):
        sums[k, j] *= inverse
    sums[k, k] = -inverse


@inlined
def _step(sums: np.ndarray, problem: Record, old: Record, new: Record, curvature: np.ndarray) -> None:
    weight = sums[LEVEL, LEVEL]
    for k in range(LEVEL, RESIDUAL):
        sums[k, k] += 1e-3
        _sweep(sums, k)
    new.rms = math.sqrt(max(sums[RESIDUAL, RESIDUAL], 0.0) / max(weight, 1.0))
    seen = sums[AMPLITUDE, AMPLITUDE] > 1e-3
    scale = 1 / (sums[AMPLITUDE, AMPLITUDE] * problem.error**2) if seen else 0.0
    for i in range(TERMS):
        for j in range(TERMS):
            sums[i, j] *= scale if (i < LEVEL or i == RESIDUAL) and (j < LEVEL or j == RESIDUAL) else 0.0
    for k in range(PARAMETERS):
        precision = problem.precision[k] + 1e-12
        curvature[k] = sums[k, k] = sums[k, k] * 1.00001 + precision
        sums[k, RESIDUAL] += precision * (problem.mean[k] - old.value[k])
    upward = 0.0
    for k in range(PARAMETERS):  # each is pulled given those before it, but neither axis comes before the other
        pull, value = upward if k == SHIFT_Y else sums[k, RESIDUAL], old.value[k]
        upward = sums[SHIFT_Y, RESIDUAL]
        if (
            (value > problem.low[k] or pull > 0)
            and (value < problem.high[k] or pull < 0)
            and problem.high[k] > problem.low[k]
        ):
            _sweep(sums, k)
        else:
            for j in range(TERMS):
                sums[k, j] = sums[j, k] = 0
    share, turn, lengths, change, width = 1.0, 0.0, 1e-12, 0.0, math.exp(old.value[LOG_WIDTH])
    for k in range(PARAMETERS):
        move = sums[k, RESIDUAL]
        room = problem.high[k] - old.value[k] if move > 0 else old.value[k] - problem.low[k]
        longest = room if k <= POINT else min(room, LONGEST_STEP * (width if k in (SHIFT_X, SHIFT_Y) else 1.0))
        if abs(move) * share > longest > 0:
            share = longest / abs(move)
        turn += move * old.step[k] * curvature[k]
        lengths += (move * move + old.step[k] * old.step[k]) * curvature[k]
        change = max(change, abs(move) / math.sqrt(max(-sums[k, k], 1e-30)))
    new.damping = min(old.damping * (1 + turn / lengths), problem.damping)  # a step back halves it
    share = min(share * 1.001, new.damping)
    for k in range(PARAMETERS):
        new.step[k] = move = sums[k, RESIDUAL]
        new.value[k] = min(max(old.value[k] + share * move, problem.low[k]), problem.high[k])
    new.change = change * new.damping if seen else 0
    for k in range(4):
        new.variance[k] = -sums[4 + k, 4 + k]
        for j in range(4):
            new.covariance[k, j] = -sums[k, j]


@compiled
def solve(
    stamps: np.ndarray,
    problems: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    first: int,
    iterations: int,
    tolerance: float,
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    """For the sources of one image, whose first is number `first` among the members."""
    work, sums = np.empty((WEIGHTED + 1, AREA + 2 * MARGIN), float32), np.empty((TERMS, TERMS), np.float64)
    curvature = np.empty(PARAMETERS, np.float64)
    for k in range(WEIGHTED + 1):
        for s in range(AREA + 2 * MARGIN):
            work[k, s] = 0
    for s in range(AREA):
        work[LEVEL, MARGIN + s] = 1
        work[LEVEL + 1, MARGIN + s], work[LEVEL + 2, MARGIN + s] = (
            s % STAMP - (STAMP - 1) / 2,
            s // STAMP - (STAMP - 1) / 2,
        )
    for _ in range(iterations):
        for n in range(len(problems)):
            problem, restless = problems[n], old[n].change > tolerance
            for m in range(starts[n], starts[n + 1]):
                restless |= old[members[m] - first].change > WAKING * tolerance
            if not restless:
                continue
            for s in range(MARGIN, MARGIN + AREA):
                work[RESIDUAL, s] = 0
            for m in range(starts[n], starts[n + 1]):
                other, value, block = (
                    problems[members[m] - first],
                    old[members[m] - first].value,
                    float64(problem.block),
                )
                x = float64(other.centre[0] - problem.centre[0] + value[SHIFT_X])
                y = float64(other.centre[1] - problem.centre[1] + value[SHIFT_Y])
                xx, xy, yy = _size(value)
                _add_profile(
                    work, int64(RESIDUAL), x, y, xx, xy, yy, float64(value[WING]), float64(value[AMPLITUDE]), block
                )
                if value[POINT] > 0:
                    xx, xy, yy = float64(other.beam[0]), float64(other.beam[1]), float64(other.beam[2])
                    _add_profile(work, int64(RESIDUAL), x, y, xx, xy, yy, 0.0, float64(value[POINT]), block)
            _terms(work, stamps[n], problem, old[n].value)
            _products(work, problem, sums)
            _step(sums, problem, old[n], new[n], curvature)
        moving = False
        for n in range(len(problems)):
            old[n] = new[n]
            moving |= new[n].change > tolerance
        if not moving:
            break
