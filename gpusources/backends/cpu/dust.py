"""Loops that fit dust to each pixel. All their arithmetic vectorises, which exp would not."""

import numpy as np
from numpy import float32

from gpusources.backends.jit import compiled, inlined
from gpusources.backends.protocol.dust import DUST_STEPS, LEAST_COLDNESS, MOST_COLDNESS

RUN = 256  # pixels whose sums stay in the first cache


@inlined
def _expm1(x: float32) -> float32:
    """Return exp(x) - 1, true to 1e-6 from 0 to 40. It is a series for x / 64, doubled six times."""
    t = x * float32(1 / 64)
    y = t * (float32(1 / 24) + t * (float32(1 / 120) + t * (float32(1 / 720) + t * float32(1 / 4700))))
    y = t + t * t * (float32(1 / 2) + t * (float32(1 / 6) + y))
    for _ in range(6):
        y = y * (y + float32(2))
    return y


@compiled
def column(
    start: int, stop: int, image: np.ndarray, coldness: np.ndarray, c: float32, gain: float32, out: np.ndarray
) -> None:
    """Write the column density that a band's brightness and the dust's coldness give, for a range of rows."""
    for i in range(start, stop):
        for j in range(image.shape[1]):
            out[i, j] = image[i, j] * _expm1(c * coldness[i, j]) / gain


@compiled
def fit(values: np.ndarray, bands: np.ndarray, coldness: np.ndarray, out: np.ndarray) -> None:
    """Fit by Gauss-Newton steps in the one non-linear parameter, each cut to a factor of 5 or so in the colours."""
    one, least, most = float32(1), float32(LEAST_COLDNESS), float32(MOST_COLDNESS)
    low = high = bands[0, 0]
    for b in range(len(bands)):
        low, high = min(low, bands[b, 0]), max(high, bands[b, 0])
    brake = (high - low) * (high - low) / float32(3)
    sums = np.empty(7 * RUN, float32)  # of weight z (1, g) and weight z^2 (1, g, g^2); then u, and the least value
    for first in range(0, len(out), RUN):
        count = min(RUN, len(out) - first)
        for j in range(RUN):
            sums[5 * RUN + j], sums[6 * RUN + j] = 1 / 16, 1
        for step in range(DUST_STEPS + 1):
            for j in range(5 * RUN):
                sums[j] = 0
            for b in range(len(bands)):
                c, gain, weight, line = bands[b, 0], bands[b, 1], bands[b, 2], values[b, first:]
                for j in range(count):
                    planck = one / _expm1(c * sums[5 * RUN + j])
                    z, g = gain * planck / max(line[j], float32(1e-12)), low - c * (one + planck)
                    sums[6 * RUN + j] = min(sums[6 * RUN + j], line[j])
                    sums[j] += weight * z
                    sums[RUN + j] += weight * z * g
                    sums[2 * RUN + j] += weight * z * z
                    sums[3 * RUN + j] += weight * z * z * g
                    sums[4 * RUN + j] += weight * z * z * g * g
            for j in range(count if step < DUST_STEPS else 0):
                mean = sums[3 * RUN + j] / sums[2 * RUN + j]
                spread = max(sums[4 * RUN + j] / sums[2 * RUN + j] - mean * mean, float32(1e-3))
                move = (sums[RUN + j] / sums[j] - mean) / spread
                move /= np.sqrt(one + brake * move * move)
                sums[5 * RUN + j] = min(max(sums[5 * RUN + j] + move, least), most)
        for j in range(count):
            u = sums[5 * RUN + j]
            good = (sums[6 * RUN + j] > 0) & (u > least) & (u < most)
            coldness[first + j], out[first + j] = (u, sums[j] / sums[2 * RUN + j]) if good else (least, float32(0))
