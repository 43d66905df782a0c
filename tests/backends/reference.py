"""The backend operations in plain, slow NumPy and SciPy, sharing no code with either backend."""

import numpy as np
from scipy import ndimage


def forms(row, x, y):
    dx, dy = x - row[0], y - row[1]
    return dx, dy, *(a * dx**2 + 2 * b * dx * dy + c * dy**2 for a, b, c in (row[3:6], row[6:9]))


def profile(q, wing):
    if wing >= 0:
        return 2.0**-q if wing == 0 else (1 + (2**wing - 1) * q) ** (-1 / wing)
    edge = 1 - (np.sqrt(1 - 2 * wing) / 2) ** -wing  # so that the product is 1/2 at q = 1
    return np.maximum(1 - edge * q, 0) ** (-1 / wing) / np.sqrt(1 - 2 * wing * q)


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


def cell_power(image, valid, cells):
    rows, columns = np.indices(image.shape)
    power = np.zeros((2, *cells.cover(image.shape)))
    for plane, values in zip(power, (image.astype(float) ** 2 * valid, valid), strict=True):
        np.add.at(plane, ((rows + cells.top) // cells.size, (columns + cells.left) // cells.size), values)
    return power


def local_sigma(power, least):
    rms = np.where(power[1] >= least, np.sqrt(power[0] / np.maximum(power[1], 1)), np.nan)

    def clipped(values):
        kept = values = values[np.isfinite(values)]
        for _ in range(3):
            kept = values[values <= 1.7 * kept.mean()]
        return kept.mean()

    local = ndimage.generic_filter(rms, clipped, 11, mode="constant", cval=np.nan)
    wide = np.lib.stride_tricks.sliding_window_view(np.pad(rms, 10, constant_values=np.nan), (21, 21))
    return local, np.nanmean(np.where(wide >= 0.1 * local[..., None, None], wide, np.nan) ** -2, axis=(2, 3)) ** -0.5


def peaks(image, valid, sigma, cells, radius, cut):
    rows = []
    for i, j in np.argwhere(valid & (image == ndimage.maximum_filter(image, 3))):
        noise = sample(sigma, [(j + cells.left + 0.5) / cells.size - 0.5], [(i + cells.top + 0.5) / cells.size - 0.5])[
            0
        ]
        if 0 < i < len(image) - 1 and 0 < j < image.shape[1] - 1 and image[i, j] > cut * noise:
            parabolas = [np.polyfit([-1, 0, 1], line, 2) for line in (image[i, j - 1 : j + 2], image[i - 1 : i + 2, j])]
            dx, dy = (-b / (2 * a) for a, b, _ in parabolas)
            peak = np.polyval(parabolas[0], dx) + np.polyval(parabolas[1], dy) - image[i, j]
            ring = radius * np.exp(2j * np.pi * np.arange(32) / 32)
            around = sample(image, j + dx + ring.real, i + dy + ring.imag).reshape(2, 16).mean(axis=0)
            rows.append((j + dx, i + dy, peak, noise, peak - around.max()))
    return np.reshape(rows, (-1, 5))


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


def fit_sums(image, valid, model, table):
    """With numerical derivatives, and blocks of pixels from reshaping."""
    sums = []
    for row in table:
        limit = np.array([[row[6], row[7]], [row[7], row[8]]])
        side = max(int(np.linalg.eigvalsh(limit).max() ** -0.5 / 8), 1)
        left, top = np.maximum(np.ceil(row[:2] - np.sqrt(np.diag(np.linalg.inv(limit)))), 0).astype(int)
        residual = np.where(valid, image - model, np.nan)[top:, left:]
        rows, columns = np.array(residual.shape) // side
        residual = residual[: rows * side, : columns * side].reshape(rows, side, columns, side).mean(axis=(1, 3))
        y, x = np.indices((rows, columns)) * side + (side - 1) / 2
        dx, dy, q, edge = forms(row, x + left, y + top)
        plain, terms = profile(q, row[9]), []
        for k in (0, 1, 3, 4, 5):
            up, down = (
                profile(forms(row + step * np.eye(10)[k], x + left, y + top)[2], row[9]) for step in (1e-8, -1e-8)
            )
            terms.append((up - down) / 2e-8)
        terms = [plain, *terms, (profile(q, row[9] + 0.05) - plain) / 0.05, 1 + 0 * dx, dx, dy, residual]
        used = (edge < 1) & np.isfinite(residual)
        design = np.array([term[used] for term in terms])
        sums.append(design * side**2 * (1 - edge[used] ** 2) @ design.T)
    return np.reshape(sums, (-1, 11, 11))


def median_deviation(image, valid, step):
    deviation = np.where(valid, ndimage.generic_filter(image.astype(float), np.std, 3, mode="nearest"), np.nan)
    result = np.zeros(image[::step, ::step].shape)
    for i, j in np.ndindex(result.shape):
        window = deviation[max(i * step - 10, 0) : i * step + 11, max(j * step - 10, 0) : j * step + 11]
        values = np.sort(window[np.isfinite(window)])
        result[i, j] = values[len(values) // 2] if len(values) else 0
    return result
