"""The backend operations in plain, slow NumPy and SciPy, sharing no code with either backend."""

from functools import partial

import numpy as np
from scipy import ndimage, optimize, stats

from gpusources.backends.protocol.fits import PROFILE


def forms(row, x, y):
    dx, dy = x - row[0], y - row[1]
    return dx, dy, *(a * dx**2 + 2 * b * dx * dy + c * dy**2 for a, b, c in (row[3:6], row[6:9]))


def profile(q, wing):
    return (1 + (2**wing - 1) * q) ** (-1 / wing) if wing else 2.0**-q


def paint(shape, table):
    image = np.zeros(shape)
    for row in table:
        _, _, q, limit = forms(row, *np.indices(shape)[::-1])
        image += row[2] * profile(q, row[9]) * (limit <= 1)
    return image


def band_pass(image, fine, coarse, mode):
    fine, coarse = (
        ndimage.gaussian_filter(image.astype(float), w / np.sqrt(8 * np.log(2)), mode=mode, truncate=6)
        for w in (fine, coarse)
    )
    return fine - coarse


def clean(image, valid, threshold, smallest):
    labels, _ = ndimage.label(valid & (image >= threshold))
    return np.where((labels > 0) & (np.bincount(labels.ravel())[labels] >= smallest), image, 0)


def sample(image, x, y):
    return ndimage.map_coordinates(image.astype(float), [y, x], order=1, mode="nearest")


def zone_sigma(image, valid, column, row, zone, softness):
    x, y = (zone + np.array([column, row])).T
    inside = (x >= 0) & (y >= 0) & (x < image.shape[1]) & (y < image.shape[0])
    squares = image[y[inside], x[inside]][valid[y[inside], x[inside]]].astype(float) ** 2
    if not squares.size:
        return 0, 0
    root = optimize.brentq(lambda s: (squares / (squares + softness[0] * s * s)).mean() - softness[1], 1e-9, 1e3)
    return root, squares.size


def background(image, valid, covered):
    """Walks outward from every pixel."""

    def anchor(i, j, down, right):
        for distance in range(1, sum(image.shape)):
            y, x = i + distance * down, j + distance * right
            if not (0 <= y < len(image) and 0 <= x < image.shape[1]):
                return []
            if not covered[y, x]:
                return [(image[y, x], 1 / distance)] if valid[y, x] else []

    result = image.astype(float)
    for i, j in np.argwhere(covered):
        lines = [anchor(i, j, d, r) + anchor(i, j, -d, -r) for d, r in ((0, 1), (1, 0), (1, 1), (1, -1))]
        if most := max(map(len, lines)):
            result[i, j] = np.mean(
                [np.average([v for v, _ in line], weights=[w for _, w in line]) for line in lines if len(line) == most]
            )
    return result


def deblend(image, valid, total, table):
    sums = []
    for row in table:
        dx, dy, *_ = forms(row, *np.indices(image.shape)[::-1])
        share = image * valid * paint(image.shape, [row]) / total
        sums.append([share.sum(), *((np.maximum(share, 0) * m).sum() for m in (1, dx, dy, dx * dx, dx * dy, dy * dy))])
    return np.reshape(sums, (-1, 7))


def ring_sums(image, usable, table, margin=80):
    image, usable, sums = np.pad(image.astype(float), margin), np.pad(usable, margin), []
    for row in table:
        _, _, q, limit = forms(row, *(np.indices(image.shape)[::-1] - margin))
        ring = (limit <= 1) & (q >= 1)
        values = image[ring & usable]
        sums.append([len(values), values.sum(), (values**2).sum(), (ring & ~usable).sum()])
    return np.reshape(sums, (-1, 4))


def stamp(image, valid, x, y, spacing):
    rows, columns = np.indices(np.add(image.shape, 200)) - 100
    known, padded, samples = np.pad(valid, 100), np.pad(image * valid, 100), []
    for down, across in (np.indices((8, 8)).reshape(2, -1).T - 3.5) * spacing:
        u, v = (columns - x - across) / spacing, (rows - y - down) / spacing
        weight = np.exp(-2 * (u**2 + v**2)) * (abs(u) <= 2) * (abs(v) <= 2)
        covered = weight[known].sum()
        samples.append((weight * padded).sum() / covered if covered > 0.8 * weight.sum() else np.nan)
    return samples


def stamp_model(layout, places, model):
    down, across = (np.array(np.divmod(places, 8)) - 3.5) * layout[2]
    offsets = np.c_[layout[0] + across - model[0], layout[1] + down - model[1]]

    def seen(multiple, beam):
        xx, xy, yy = (multiple * model[2:5] + beam) / (8 * np.log(2))
        return stats.multivariate_normal(cov=np.array([[xx, xy], [xy, yy]]) + layout[2] ** 2 / 4 * np.eye(2)).pdf(
            offsets
        )

    beam = layout[3:].reshape(-1, 4)
    added = min(beam[0, 0], 1) * (model[5] * PROFILE[2] + model[6] * PROFILE[3])
    body, point = (sum(part[0] * seen(multiple, part[1:]) for part in beam if part[0]) for multiple in (1, 0))
    return model[7] * (body + added @ [seen(multiple, beam[0, 1:]) for multiple in PROFILE[0]]) + model[8] * point


def stamp_terms(made, number):
    light, own = partial(stamp_model, made["layout"][number], made["places"][number]), made["models"][number]
    slopes = [(light(own + step) - light(own - step)) / 2e-4 for step in 1e-4 * np.eye(9)[[7, 8, *range(7)]]]
    return [made["values"][number] - sum(map(light, made["models"])), *slopes]


def fit_dust(values, bands):
    """The inverse temperature and the column of one pixel."""
    c, gain, weight = bands.T

    def residuals(p):
        return np.sqrt(weight) * (p[1] * gain / np.expm1(c * p[0]) / values - 1)

    return optimize.least_squares(residuals, [0.07, 10], xtol=1e-12, x_scale=[0.01, 1]).x


def median_deviation(image, valid, step):
    deviation = np.where(valid, ndimage.generic_filter(image.astype(float), np.std, 3, mode="nearest"), np.nan)
    result = np.zeros(image[::step, ::step].shape)
    for i, j in np.ndindex(result.shape):
        window = deviation[max(i * step - 10, 0) : i * step + 11, max(j * step - 10, 0) : j * step + 11]
        values = np.sort(window[np.isfinite(window)])
        result[i, j] = values[len(values) // 2] if len(values) else 0
    return result


def crests(image, valid):
    marked = np.zeros(image.shape)
    for i, j in np.argwhere(valid[1:-1, 1:-1] & (image[1:-1, 1:-1] > 0)) + 1:
        p = image[i - 1 : i + 2, j - 1 : j + 2].astype(float)
        xy = (p[0, 0] + p[2, 2] - p[0, 2] - p[2, 0]) / 4
        values, vectors = np.linalg.eigh([[np.diff(p[1], 2)[0], xy], [xy, np.diff(p[:, 1], 2)[0]]])
        slope = np.array([p[1, 2] - p[1, 0], p[2, 1] - p[0, 1]]) @ vectors[:, 0] / 2
        marked[i, j] = image[i, j] * (values.sum() < 0 and abs(slope / values[0]) < 0.6)
    return marked
