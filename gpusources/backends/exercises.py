"""One call of every backend operation on seeded data, for comparing a device with the CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpusources.backends import network
from gpusources.backends.arrays import thinned
from gpusources.backends.protocol import Backend, Shape
from gpusources.backends.protocol.cleaning import Share
from gpusources.backends.protocol.fits import (
    NOTE_COLUMNS,
    SAMPLES,
    SHAPE_COLUMNS,
    SHAPE_DAMPING,
    SHAPE_LAST_STEP,
    SHAPE_MOST_LOG_WIDTH,
    SHAPE_MOST_SHIFT,
    TERMS,
    Backgrounds,
    Fit,
    Neighbours,
    StampImage,
    Stamps,
    StepRules,
)
from gpusources.backends.protocol.peaks import (
    ANGLES,
    PEAK_AROUND,
    PEAK_COLUMNS,
    PEAK_PIXEL,
    PEAK_SCALE,
    RAY_VALUES,
    ZONE_POINTS,
    PeakSearch,
    Sigmas,
    Zone,
)
from gpusources.backends.protocol.resampling import Mesh


def sample_data(shape: Shape, sources: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Return a noisy image, a mask with holes and a ragged corner, and an ellipse table that overlaps the edges."""
    rng = np.random.default_rng(seed)
    y, x = np.indices(shape)
    image = (rng.standard_normal(shape) + 2 * np.sin(x / 5) * np.cos(y / 7)).astype(np.float32)
    valid = (x + y > min(shape) / 3 + rng.integers(0, 3, shape)) & (
        np.hypot(x - 0.6 * shape[1], y - 0.5 * shape[0]) > 4
    )
    size, skew = rng.uniform(2, 16, (2, sources)), rng.uniform(-0.5, 0.5, sources)
    form = np.c_[size[0] ** -2, skew / size[0] / size[1], size[1] ** -2]
    centres = rng.uniform(-0.1, 1.1, (sources, 2)) * shape[::-1]
    table = np.c_[centres, rng.uniform(0.5, 3, sources), form, form / 6.25, rng.choice([0, 0.1, 0.45], sources)]
    return {"image": image, "valid": valid, "table": table}


def sample_zone() -> Zone:
    """Return a zone of seeded random points."""
    return Zone(np.random.default_rng(1).integers(-12, 13, (ZONE_POINTS, 2), np.int32), softness=0.25, normal=0.562)


def sample_mesh(shape: Shape) -> Mesh:
    """Return a turned and bent mesh that reaches beyond an image of this shape, with one node off the sky."""
    down, across = np.mgrid[0:1:5j, 0:1:6j]
    x = shape[1] * (1.1 * across + 0.21 * down**2 - 0.13)
    y = shape[0] * (0.93 * down - 0.17 * across + 0.11)
    x[-1, -1] = y[-1, -1] = np.nan
    return Mesh(np.array([x, y]), origin=(-0.13, 0.07), scale=0.117)


def sample_fit(backend: Backend, centres: np.ndarray) -> tuple[Fit, Backgrounds]:
    """Return a fit with a stamp at each of some centres, each of which holds all the models, and its backgrounds."""
    rng, count = np.random.default_rng(2), len(centres)
    beam = [1.4, 9, 1, 12, -0.9, 16, 1, 19, 0, 0, 0, 0, 0.4, 90, 1, 93]
    layout = np.c_[centres, rng.uniform(1.2, 4, count), np.tile(beam, (count, 1))]
    outlines = rng.uniform((4, -3, 4, 0, -0.5), (50, 3, 50, 1, 0.5), (count, 5))
    places = np.tile(np.arange(SAMPLES, dtype=np.int32), (count, 1))
    places[:, 3] = 11
    members = (np.arange(count)[:, None] + np.arange(count)).ravel().astype(np.int32) % max(count, 1)
    values = rng.standard_normal((count, SAMPLES), np.float32)
    stamps = Stamps(
        *backend.upload_all([values, places, layout, np.arange(count + 1, dtype=np.int32) * count, members])
    )
    enveloped = np.arange(count) % 4 > 1
    models = np.c_[centres + 0.3, outlines, rng.uniform(50, 200, count), 30 * enveloped]
    weights, normal = np.zeros((count, 3), np.float32), np.zeros((count, TERMS, TERMS), np.float32)
    state = models, enveloped, np.zeros((count, NOTE_COLUMNS)), weights, normal
    roots = rng.standard_normal((3, SAMPLES, SAMPLES), np.float32)
    backgrounds = Backgrounds(roots @ roots.mT, roots, 5, np.log([1, 0.5, 1e-4]), np.array([1, 0.3, 0.1]))
    return Fit(stamps, *backend.upload_all(state)), backgrounds


def _fitted(backend: Backend, data: dict[str, np.ndarray], last: str) -> list[Any]:
    """Return the state of a fit of two sources in two images, once its operations have run up to the `last`."""
    y, x = np.indices(data["image"].shape)
    light = sum(height * np.exp2(-((x - at) ** 2 + (y - 20) ** 2) / 12) for at, height in ((14, 90), (22, 40)))
    image, valid = backend.upload((data["image"] + light).astype(np.float32)), backend.upload(data["valid"])
    fit, backgrounds = sample_fit(backend, np.repeat([[14.0, 20.0], [22.0, 20.0]], 2, axis=0))
    values, places, notes = backend.cut_stamps(
        [StampImage(image, valid, first, 1) for first in ((0, 0), (0.2, -0.1))], fit.stamps.layout
    )
    members = backend.upload_all([np.arange(0, 9, 2, dtype=np.int32), np.array([0, 2, 1, 3, 2, 0, 3, 1], np.int32)])
    fit = fit._replace(stamps=Stamps(values, places, fit.stamps.layout, *members), notes=notes)
    shapes = np.zeros((2, SHAPE_COLUMNS))
    shapes[:, :SHAPE_LAST_STEP] = [[at, 20, 1.9, 0, 0, 0, 0, 1, 1, 0.3, 0.2, 0.2, 0.5, 0.5] for at in (14, 22)]
    shapes[:, [SHAPE_MOST_SHIFT, SHAPE_MOST_LOG_WIDTH, SHAPE_DAMPING]] = 2, 3, 1
    tables = shapes, np.array([[0, 0.5], [0, 0]]), np.array([True, False]), np.ones(4, bool)
    shapes, outranked, observed, moving = backend.upload_all(tables)
    neighbours = Neighbours(
        *backend.upload_all([np.arange(3, dtype=np.int32), np.array([1, 0], np.int32), np.full((2, 2), 0.3)])
    )
    rules = StepRules(outranked, observed, 9, 1, 12, max_size=30, shown=0.5, mismatch=0.02)
    steps: dict[str, Callable[[], Any]] = {
        "cut_stamps": lambda: places,
        "weigh_stamps": lambda: backend.weigh_stamps(fit, backgrounds),
        "solve_stamps": lambda: backend.solve_stamps(fit, backgrounds, moving, TERMS),
        "step_shapes": lambda: backend.step_shapes(fit, moving, shapes, rules),
        "wake": lambda: backend.wake(fit, neighbours, 0.1).astype(np.float32),
        "relax_fluxes": lambda: backend.relax_fluxes(fit, moving, 1.0),
    }
    made = [step() for step in list(steps.values())[: list(steps).index(last) + 1]]
    return [values, *fit[3:], fit.models, shapes, *(array for array in made if array is not None)]


def exercises(backend: Backend, data: dict[str, np.ndarray]) -> dict[str, Callable[[], list[np.ndarray]]]:
    """Return functions, by operation, that return host arrays."""
    image, valid, table, shape = (
        backend.upload(data["image"]),
        backend.upload(data["valid"]),
        data["table"],
        data["image"].shape,
    )
    padded = shape[0] // 8 * 8 + 24, shape[1] // 8 * 8 + 32

    dust = np.array([[89.9, 90.0, 25], [57.6, 9.6, 100], [41.1, 1.8, 100]])

    def band_pass() -> Any:
        spectra = [backend.spectrum(image, padded, mirror) for mirror in (False, True)]
        fine = backend.band_pass(spectra[0], 0.0, 2.0, 1, (0, 0), shape)
        return [fine, backend.band_pass(spectra[1], 16.0, 20.0, 4, (-1.5, 2.0), thinned(shape, 4))]

    def cell_means() -> Any:
        with_gaps = backend.restore(image, valid, 30.0, 2.0)
        whole = backend.cell_means(with_gaps, 1, (0, 0), shape, 29.0, 4.0)
        cells = backend.cell_means(with_gaps, 4, (-1, -2), thinned(shape, 4, (-1, -2)), 29.0, 4.0)
        return [array.astype(np.float32) for array in (*whole, *cells)]

    def resample() -> Any:
        coefficients = backend.spline(image)
        made = [backend.resample(coefficients, valid, sample_mesh(shape), (37, 45), samples) for samples in (1, 2)]
        return [array.astype(np.float32) for pair in made for array in pair]

    def combine() -> Any:
        shares = [Share(2.0, 3, gain=0.3, weight=1.5), Share(2.5, 1, gain=0.1, weight=4.0)]
        return backend.combine([image, image * -1], [valid, valid], shares).get()

    def peaks() -> Any:
        search, made = (
            PeakSearch(2.1, 0.3, 1.7, 1.0, 0.25, -0.5, 0.1, 0.5, 0.0, 3.5, -9.0, 0.0),
            backend.peak_table(image.size // 8),
        )
        nodes = np.array([[[1.8, 2.2], [2, 1.9]], [[2, 2], [2, 2]]], np.float32)
        noise = Sigmas(*backend.upload_all([nodes, np.array([0.9], np.float32)]))
        for single in (image, image * -1):
            backend.add_peaks(made, single, valid, image, noise, search)
        rows, patches = backend.peaks_of(made) or (np.empty((0, PEAK_COLUMNS)), image)
        order = np.lexsort((rows[:, PEAK_PIXEL], rows[:, PEAK_SCALE]))
        # The fluctuations are read at the nearest pixels, so rounding may change those of a few peaks by much.
        around = np.exp(np.log(rows[order, PEAK_AROUND]).sum(keepdims=True) / max(len(rows), 1))
        return [np.delete(rows[order], PEAK_AROUND, axis=1), around, backend.download(patches)[order]]

    def classify() -> Any:
        rng = np.random.default_rng(3)
        patches = backend.upload(rng.standard_normal((5, ANGLES, RAY_VALUES), np.float32))
        return [backend.classify(patches, np.array([4, 0, 1]), rng.normal(size=(3, 4)), network.random_weights(rng))]

    def local_sigmas() -> Any:
        return backend.local_sigmas(image, valid, sample_zone(), (-3, -1), 9, thinned(shape, 9))

    calls: dict[str, Callable[[], Any]] = {
        "enlarge": lambda: [backend.enlarge(backend.thin(image, 3), 3, shape, (-1.0, 0.5))],
        "as_bytes": lambda: [backend.as_bytes(image * image * 40).astype(np.float32)],
        "move_mask": lambda: [backend.move_mask(valid, (-0.5, 1.0), 1.5, shape).astype(np.float32)],
        "cell_means": cell_means,
        "restore": lambda: [np.nan_to_num(backend.download(backend.restore(image, valid, 30.0, 2.0)))],
        "spline": lambda: [backend.spline(image)],
        "resample": resample,
        "count": lambda: [np.array([backend.count(valid).get()])],
        "maximum": lambda: [backend.maximum(image, image * -0.5)],
        "fit_dust": lambda: backend.fit_dust([image + 5, image * 0.5 + 9, image * -0.2 + 6], dust),
        "dust_column": lambda: [backend.dust_column(image, image * 0.005 + 0.07, 57.5, 3.0)],
        "fill": lambda: [backend.fill(image, valid, mirror) for mirror in (False, True)],
        "band_pass": band_pass,
        "histogram": lambda: [backend.histogram(scaled, valid).get() for scaled in (image, image * 1e-3)],
        "clean": lambda: [backend.clean(image, valid, 1.5, 4)],
        "combine": combine,
        "sample": lambda: [backend.sample([image, valid], table[:, 0], table[:, 1]).get()],
        "add_peaks": peaks,
        "classify": classify,
        "local_sigmas": local_sigmas,
        "opening": lambda: [backend.opening(image, sample_zone().offsets[:21].reshape(3, 7, 2))],
        "crests": lambda: [backend.crests(image, valid)],
        "paint": lambda: [backend.paint(shape, table), backend.paint(shape, table, image)],
        "blend": lambda: [backend.blend(image, image * -0.5, image * image)],
        "background": lambda: [backend.background(image, valid, backend.paint(shape, table[:6]) > 0.3)],
        "deblend": lambda: [backend.deblend(image, valid, backend.paint(shape, table) + 0.01, table).get()],
        "ring_sums": lambda: [backend.ring_sums(image, valid, table).get()],
        "median_deviation": lambda: [backend.median_deviation(image, valid, 6)],
    }

    fitting = "cut_stamps", "weigh_stamps", "solve_stamps", "step_shapes", "wake", "relax_fluxes"
    calls |= {name: partial(_fitted, backend, data, name) for name in fitting}

    def on_host(call: Callable[[], Any]) -> Callable[[], list[np.ndarray]]:
        return lambda: [array if isinstance(array, np.ndarray) else backend.download(array) for array in call()]

    return {name: on_host(call) for name, call in calls.items()}


def disagreement(first: list[np.ndarray], second: list[np.ndarray]) -> float:
    """Return the greatest difference, over the greatest magnitude at the same place of a table's last axes."""
    worst = 0.0
    for one, other in zip(first, second, strict=True):
        if one.shape != other.shape or not np.isfinite(one).all() or not np.isfinite(other).all():
            return np.inf
        if one.size:
            size = (
                abs(other).max(axis=0)
                if other.dtype == float and other.ndim > 1 and len(other) > 4
                else abs(other).max()
            )
            worst = max(worst, float((abs(one - other) / np.maximum(size, 1e-30)).max()))
    return worst
