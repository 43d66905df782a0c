"""Loops over the pixels of sources' ellipses. `start, stop` is a range of sources unless noted."""

import math

import numpy as np

from gpusources.backends.jit import compiled, inlined

Image = np.ndarray
LN2 = math.log(2)
LANES = 8


@inlined
def _rows(ellipse: np.ndarray) -> tuple[int, int]:
    """Return the range of rows inside a limit."""
    reach = math.sqrt(ellipse[6] / (ellipse[6] * ellipse[8] - ellipse[7] ** 2))
    return math.ceil(ellipse[1] - reach), math.floor(ellipse[1] + reach) + 1


@inlined
def _columns(ellipse: np.ndarray, dy: float) -> tuple[int, int]:
    """Return the range of columns inside a limit, in the row at `dy` from its centre."""
    a, b, c = ellipse[6], ellipse[7], ellipse[8]
    centre, reach = ellipse[0] - b * dy / a, math.sqrt(max(a - (a * c - b * b) * dy * dy, 0.0)) / a
    return math.ceil(centre - reach), math.floor(centre + reach) + 1


@inlined
def _hole(ellipse: np.ndarray, dy: float) -> tuple[int, int]:
    """Return the range of columns strictly inside a shape, in the row at `dy` from its centre. It may be empty."""
    a, b, c = ellipse[3], ellipse[4], ellipse[5]
    square = a - (a * c - b * b) * dy * dy
    if not square > 0:
        return 0, 0
    centre, reach = ellipse[0] - b * dy / a, math.sqrt(square) / a
    return math.floor(centre - reach) + 1, math.ceil(centre + reach)


@inlined
def _steepness(wing: float) -> float:
    """Return the factor s that puts the half maximum at q = 1."""
    return math.expm1(LN2 * wing) / wing if wing > 1e-9 else LN2


@inlined
def profile(u: np.float32, wing: np.float32) -> np.float32:
    """Return (1 + w u)^(-1/w) to 1e-6, with u = q times the steepness. Its series vectorise, unlike log and exp."""
    one = np.float32(1)
    square_root = np.sqrt(max(one + wing * u, np.float32(0)))
    fourth_root = np.sqrt(square_root)
    t = u / ((fourth_root + one) * (fourth_root + one) * (square_root + one))
    s = wing * t * wing * t  # log(1 + w u) / w = 8 atanh(w t) / w
    h = t * (np.float32(1 / 2) + s * (np.float32(1 / 6) + s * (np.float32(1 / 10) + s * np.float32(1 / 14))))
    h = min(h, np.float32(2))
    root = one / (one + h * (one + h * (np.float32(1 / 2) + h * (np.float32(1 / 6) + h * np.float32(1 / 23)))))
    root *= root
    root *= root
    root *= root
    return root * root


@inlined
def _along_row(ellipse: np.ndarray, wing: float, dx: float, dy: float, step: int, out: np.ndarray) -> None:
    """Write the profile of unit peak at dx, dx + step, ..., counted from the row's crest so that nothing cancels."""
    a, b, c, steepness = ellipse[3], ellipse[4], ellipse[5], _steepness(wing)
    skew = b / a if a else 0.0
    start, curve, base = (
        np.float32(dx + skew * dy),
        np.float32(steepness * a),
        np.float32(steepness * (c - b * skew) * dy * dy),
    )
    stride, single = np.float32(step), np.float32(wing)
    for j in range(len(out)):
        offset = start + stride * np.float32(np.int32(j))
        u = curve * offset * offset + base
        out[j] = profile(u, single)


@compiled
def paint(start: int, stop: int, ellipses: np.ndarray, image: Image) -> None:
    """Add the ellipses to a range of the image's rows."""
    buffer = np.empty(image.shape[1] + LANES, np.float32)
    for ellipse in ellipses:
        top, bottom = _rows(ellipse)
        amplitude = np.float32(ellipse[2])
        for i in range(max(top, start), min(bottom, stop)):
            left, right = _columns(ellipse, i - ellipse[1])
            line = image[i, max(left, 0) : max(right, 0)]
            if not ellipse[3]:  # flat
                for j in range(len(line)):
                    line[j] += amplitude
                continue
            _along_row(ellipse, ellipse[9], max(left, 0) - ellipse[0], i - ellipse[1], 1, _padded(buffer, len(line)))
            for j in range(len(line)):
                line[j] += amplitude * buffer[j]


@compiled
def blend(start: int, stop: int, image: Image, other: Image, weight: Image, out: Image) -> None:
    """Put the weighted mean of two images, in a range of their rows."""
    for i in range(start, stop):
        for j in range(image.shape[1]):
            out[i, j] = other[i, j] + (image[i, j] - other[i, j]) / (np.float32(1) + weight[i, j])


@inlined
def _padded(buffer: np.ndarray, count: int) -> np.ndarray:
    """Return at least `count` places, in whole vectors: a scalar remainder would take longer than all the rest."""
    return buffer[: (max(count, 0) + LANES - 1) // LANES * LANES]


@compiled
def deblend(start: int, stop: int, image: Image, valid: Image, total: Image, ellipses: np.ndarray, sums: Image) -> None:
    height, width = image.shape
    buffer = np.empty(width + LANES, np.float32)
    for n in range(start, stop):
        ellipse, out = ellipses[n], sums[n]
        top, bottom = _rows(ellipse)
        for i in range(max(top, 0), min(bottom, height)):
            dy = i - ellipse[1]
            left, right = _columns(ellipse, dy)
            flux = positive = first = second = 0.0
            left, right = min(max(left, 0), width), min(right, width)
            _along_row(ellipse, ellipse[9], left - ellipse[0], dy, 1, _padded(buffer, right - left))
            line, known, blend = image[i, left:], valid[i, left:], total[i, left:]
            amplitude, offset = ellipse[2], left - ellipse[0]
            for j in range(right - left):
                dx, own = offset + j, amplitude * buffer[j]
                value = line[j] * (own / blend[j] if blend[j] > own else 1.0) * known[j]
                flux += value
                value = max(value, 0.0)
                positive += value
                first += value * dx
                second += value * dx * dx
            for k, term in enumerate((flux, positive, first, positive * dy, second, first * dy, positive * dy * dy)):
                out[k] += term


@compiled
def ring_sums(start: int, stop: int, image: Image, usable: Image, ellipses: np.ndarray, sums: Image) -> None:
    height, width = image.shape
    for n in range(start, stop):
        ellipse = ellipses[n]
        top, bottom = _rows(ellipse)
        count = total = squares = inside = 0.0
        for i in range(top, bottom):
            left, right = _columns(ellipse, i - ellipse[1])
            hole_left, hole_right = _hole(ellipse, i - ellipse[1])
            hole_left, hole_right = min(max(hole_left, left), right), min(max(hole_right, left), right)
            for first, last in ((left, hole_left), (max(hole_right, hole_left), right)):
                inside += max(last - first, 0)
                if not 0 <= i < height:
                    continue
                first, last = min(max(first, 0), width), max(last, 0)
                line, known = image[i, first:last], usable[i, first:last]
                for j in range(len(line)):
                    value = np.float64(line[j]) if known[j] else 0.0
                    count, total, squares = count + known[j], total + value, squares + value * value
        sums[n, 0], sums[n, 1], sums[n, 2], sums[n, 3] = count, total, squares, inside - count
