"""A map on the device at its own size, from which it is put on any lattice."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpusources.backends.protocol import Array, Backend, Later, Shape
from gpusources.backends.protocol.resampling import Mesh
from gpusources.method.data import Plane
from gpusources.method.decomposition import Decomposition
from gpusources.method.lattice import Lattice, move_image, move_mask
from gpusources.method.saturation import mend
from gpusources.sky.constants import FWHM_PER_SIGMA
from gpusources.sky.pixels import Pixels, Placement

MOST_SAMPLES = 50_000  # pixels that give an image's level and scatter
#: A cell that is wider than so many pixels of a map is averaged over them. A single point would drop their flux.
WIDEST_POINT = 1.1


def level_and_unit(sample: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """Return what to take from an image and what to divide it by, given a sample of it and its extremes.

    Float32 could not square 1e22, or bear a large offset. The unit is a power of two, so that the histograms of all
    tiles have the same bins.
    """
    sample = sample[np.isfinite(sample)].astype(float)
    if not low <= high:
        return 0.0, 1.0
    offset = float(np.float32(np.median(sample) if sample.size else low))
    span = max(high - offset, offset - low)
    scatter = max(float(sample.std()) if sample.size else 0.0, 1e-3 * span) if span else 1.0
    return offset, 2.0 ** round(math.log2(scatter))


def _cell_blur(width: float, samples: int) -> float:
    """Return the squared FWHM of the mean of so many even `samples` across a cell of this `width`."""
    return FWHM_PER_SIGMA**2 * width**2 * (1 - samples**-2) / 12


def _covers(placement: Placement, shape: Shape, lattice: Lattice) -> bool:
    """Return whether a map of this shape holds the whole rim of a lattice, and so all its nodes."""
    x, y = lattice.axes()
    sides = np.meshgrid(x, y[[0, -1]]), np.meshgrid(x[[0, -1]], y)
    rim = np.hstack([placement.to_map(across.ravel(), down.ravel()) for across, down in sides]).T
    return bool(((rim > -0.499) & (rim < np.subtract(shape[::-1], 0.501))).all() and np.isfinite(placement.nodes).all())


class DeviceMap:
    """One map, which goes to the device once.

    `fetch` gives its pixels, and `facts` are the fields of its `Plane` that do not depend on the lattice. With
    `mended`, saturated peaks are filled. A map that is not `kept` is fetched and sent anew whenever it is needed.
    """

    def __init__(
        self, backend: Backend, fetch: Callable[[], Pixels], *, mended: bool = True, kept: bool = True, **facts: Any
    ) -> None:
        self._backend, self._fetch, self._kept, self._facts = backend, fetch, kept, facts
        pixels = fetch()
        self._placement, self._grid_shape = pixels.placement, pixels.grid_shape
        low, high, self._complete = pixels.extremes
        self._patch: tuple[np.ndarray, np.ndarray] = np.empty(0, int), np.empty(0, np.float32)
        self.holes = self._mend(pixels) if mended and not self._complete else ()
        high = max(high, float(self._patch[1].max(initial=-np.inf)))
        stride = max(pixels.image.size // MOST_SAMPLES, 1) | 1
        self._offset, self._unit = level_and_unit(pixels.image.ravel()[::stride], low, high)
        self._on_device: Array = None
        self._planes: dict[Lattice, Plane] = {}

    def _mend(self, pixels: Pixels) -> tuple:
        """Return the saturated peaks, on the working grid, and keep the values that fill them."""
        image, holes = mend(pixels.image, pixels.size_in_map(self._facts["beam_size"]))
        if holes:
            filled = np.flatnonzero(np.isnan(pixels.image) & np.isfinite(image))
            self._patch = filled, image.ravel()[filled]
        places = (pixels.to_grid(hole.x, hole.y) for hole in holes)
        return tuple(
            hole._replace(x=x, y=y, radius=hole.radius / pixels.ratio, flux=hole.flux / pixels.ratio**2)
            for hole, (x, y) in zip(holes, places, strict=True)
        )

    def _pixels(self) -> Pixels:
        """Return its pixels, with the saturated peaks filled."""
        pixels = self._fetch()
        if self.holes:
            pixels = replace(pixels, image=pixels.image.copy())
            pixels.image.ravel()[self._patch[0]] = self._patch[1]
        return pixels

    def unmended(self) -> "DeviceMap":
        """Return the map with its saturated peaks left blank."""
        if not self.holes:
            return self
        return DeviceMap(self._backend, self._fetch, mended=False, kept=self._kept, **self._facts)

    def forget_planes(self) -> None:
        """Let go of the planes that were made."""
        self._planes = {}

    def on(self, lattice: Lattice, remember: bool = True) -> Plane:
        """Return the map on a lattice of cells. Unless it is told not to `remember`, it makes each only once.

        The plane's image is float32, has the lattice's shape, and holds (value - offset) / unit.
        """
        if lattice in self._planes:
            return self._planes[lattice]
        backend, raw = self._backend, self._on_device
        if raw is None:
            raw = backend.upload(self._pixels().image)
            self._on_device = raw if self._kept else None
        if self._placement is None:
            image, valid = backend.cell_means(raw, lattice.step, lattice.start, lattice.shape, self._offset, self._unit)
            complete, blur = self._complete, _cell_blur(lattice.step, lattice.step)
        else:
            image, valid, blur = self._resampled(raw, self._placement, lattice)
            complete = self._complete and _covers(self._placement, raw.shape, lattice)
        plane = Plane(
            image=image,
            valid=valid,
            complete=complete,
            offset=self._offset,
            unit=self._unit,
            lattice=lattice,
            grid_shape=self._grid_shape,
            blur=blur,
            holes=self.holes,
            pixels=self._pixels,
            **self._facts,
        )
        if remember:
            self._planes[lattice] = plane
        return plane

    def _resampled(self, raw: Array, placement: Placement, lattice: Lattice) -> tuple[Array, Array, float]:
        """Return the image, mask and blur on a lattice, by cubic splines, which keep the flux and the beam."""
        backend = self._backend
        image, valid = backend.cell_means(raw, 1, (0, 0), raw.shape, self._offset, self._unit)
        if not self._complete:
            image = backend.fill(image, valid, False)
        samples = math.ceil(placement.ratio * lattice.step / WIDEST_POINT)
        origin = lattice.first[0] / placement.spacing, lattice.first[1] / placement.spacing
        mesh = Mesh(placement.nodes, origin, scale=lattice.step / placement.spacing)
        image, valid = backend.resample(backend.spline(image), valid, mesh, lattice.shape, samples)
        # What the working grid's own pixels add counts as part of the beam, as for a map that came on that grid.
        own_blur = _cell_blur(1, math.ceil(placement.ratio / WIDEST_POINT))
        return image, valid, max(_cell_blur(lattice.step, samples) - own_blur, 0.0)


def derived_plane(backend: Backend, like: Plane, image: Array, valid: Array, scale: float, **changes: Any) -> Plane:
    """Return `scale` times an image that was made on the device, as a plane that is `like` another."""
    restored = backend.restore(image, valid, 0.0, scale)
    stride = math.ceil(math.sqrt(image.size / MOST_SAMPLES))
    known = backend.count(restored == restored)
    sample = backend.download(backend.thin(restored, stride))
    extremes = np.fmin.reduce(sample, None, initial=np.inf), np.fmax.reduce(sample, None, initial=-np.inf)
    offset, unit = level_and_unit(sample, *map(float, extremes))
    normal, valid = backend.cell_means(restored, 1, (0, 0), image.shape, offset, unit)
    complete = known.get() == valid.size
    return replace(
        like, image=normal, valid=valid, complete=complete, offset=offset, unit=unit, holes=(), pixels=None, **changes
    )


def toward(backend: Backend, plane: Plane, target: Lattice) -> Plane:
    """Return a plane on cells twice as wide, if it is to be smoothed onto a `target` that is at least so coarse.

    That quarters its FFT. Still wider cells would displace a point within them.
    """
    step = 2 * plane.lattice.step
    if target.step < step:
        return plane
    lattice = Lattice.of_cells(plane.grid_shape, step, (target.start[0] - 0.5, target.start[1] - 0.5))
    image = plane.image if plane.complete else backend.fill(plane.image, plane.valid, False)
    image = move_image(backend, image, plane.lattice, lattice)
    valid = move_mask(backend, plane.valid, plane.lattice, lattice)
    return replace(plane, image=image, valid=valid, lattice=lattice, blur=plane.blur + _cell_blur(step, 2))


def on_grid(backend: Backend, plane: Plane) -> Plane:
    """Return a derived plane on the working grid. The blur of its cells is undone, so it has its own beam."""
    grid = Lattice.of_points(plane.grid_shape)
    if plane.lattice == grid:
        return plane
    if plane.blur:
        image = Decomposition(backend, plane, plane.beam, mirror=True).smoothed(0.0)
    else:
        image = plane.image if plane.complete else backend.fill(plane.image, plane.valid, False)
    image = move_image(backend, image, plane.lattice, grid)
    valid = move_mask(backend, plane.valid, plane.lattice, grid)
    return replace(plane, image=image if plane.complete else image * valid, valid=valid, lattice=grid, blur=0.0)


def to_host(backend: Backend, plane: Plane) -> Later[np.ndarray]:
    """Return, for later, a plane's image in its own unit, with NaN where it is masked."""
    return backend.fetch(backend.restore(plane.image, plane.valid, plane.offset, plane.unit))
