"""Column density and temperature maps, sharper than the coarsest band.

Each pixel is fitted at each band's beam, with the bands that are as sharp or sharper. The coarsest fit has every band,
and the others add their small scales to it: after Palmeirim et al. (2013, A&A 550, A38), or at the finest beam after
Men'shchikov (2021, A&A 649, A89).
"""

import math
import operator
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np
from scipy import fft

from gpusources.backends.protocol import Array, Backend, Later
from gpusources.backends.protocol.dust import LEAST_COLDNESS, MOST_COLDNESS
from gpusources.dust.model import TEMPERATURE_LIMITS, Dust, gives_temperature
from gpusources.method.data import Plane
from gpusources.method.decomposition import Decomposition
from gpusources.method.lattice import Lattice, move_image, move_mask
from gpusources.method.planes import derived_plane, toward
from gpusources.sky.constants import FWHM_PER_SIGMA
from gpusources.sky.spectra import HC_OVER_K

UNIT = 1e21  # of column densities on the device, in H2 per cm2
HALO = 3.0  # coarsest beams: two smoothings in a row reach no further
#: A pixel is masked if more than this share of the coarsest smoothing round it has no data. Beside a saturated hole
#: the bands would lose different amounts of flux, which would read as cold dust.
MOST_LOST = 0.15


@dataclass(frozen=True)
class Recipe:
    """How a column density is made, of bands in order of beam. Beams are in pixels, and offsets in MJy/sr."""

    dust: Dust
    wavelengths: tuple[float, ...]
    beams: tuple[float, ...]
    offsets: tuple[float, ...]
    finest: int  # the band whose beam the column density gets
    calibration: tuple[float, ...]  # errors, as shares
    zero_errors: np.ndarray  # see `levels.guess_errors`
    rounding: tuple[np.ndarray, ...]  # the size matrices that make each band's own beam the round one of `beams`

    @property
    def fits(self) -> list[int]:
        """Return the numbers of the bands at whose beams a temperature is fitted."""
        count = len(self.beams)
        return [n for n in range(max(self.finest, 1), count) if gives_temperature(list(self.wavelengths[: n + 1]))]

    @property
    def halo(self) -> int:
        """Return how many pixels round a place shape its column density."""
        return math.ceil(HALO * self.beams[-1])

    def table(self, count: int) -> np.ndarray:
        """Return the rows (c, gain, weight) of the first `count` bands, as `Backend.fit_dust` takes them."""
        wavelengths = np.array(self.wavelengths[:count])
        gains = UNIT * self.dust.gain(wavelengths)
        return np.c_[HC_OVER_K / wavelengths, gains, np.array(self.calibration[:count]) ** -2]


def relative_errors(recipe: Recipe, density: np.ndarray, temperature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors of a column density and of its temperature, as shares, from calibration and zero levels."""
    nodes, errors = np.geomspace(*TEMPERATURE_LIMITS, 64), []
    for count, term in ((len(recipe.beams), 0), (recipe.fits[0] + 1, 1)):
        hot, gain, weight = recipe.table(count).T
        slope = hot / nodes[:, None] / -np.expm1(-hot / nodes[:, None])  # of log brightness with log temperature
        design = np.stack([np.ones_like(slope), slope], axis=1)
        covariance = np.linalg.inv(design * weight @ design.mT)
        by_log_brightness = (covariance @ (design * weight))[:, term]
        brightness = gain / np.expm1(hot / nodes[:, None])  # of a column of UNIT
        by_zeros = np.linalg.norm(by_log_brightness / brightness @ recipe.zero_errors[:, :count].T, axis=1)
        of_calibration = np.interp(temperature, nodes, np.sqrt(covariance[:, term, term]))
        of_zeros = np.interp(temperature, nodes, by_zeros) * UNIT / density
        errors.append(np.hypot(of_calibration, of_zeros).astype(np.float32))
    return errors[0], errors[1]


def _along(image: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return an image smoothed by an elliptical Gaussian. Few maps need this, so it is done on the host."""
    margin = math.ceil(2 * math.sqrt(size.trace()))
    padded = np.pad(image, margin, "symmetric")
    across, down = fft.rfftfreq(padded.shape[1]), fft.fftfreq(padded.shape[0])[:, None]
    form = size[0, 0] * across**2 + 2 * size[0, 1] * across * down + size[1, 1] * down**2
    gain = np.exp(-2 * (np.pi / FWHM_PER_SIGMA) ** 2 * form).astype(np.float32)
    return fft.irfft2(fft.rfft2(padded) * gain, padded.shape)[margin:-margin, margin:-margin]


class DustFit:
    """The fits of one window. Each is made on the lattice of the band whose beam it has.

    Parameters
    ----------
    planes : list of Plane
        The recipe's bands in MJy/sr, on lattices of cells whose steps do not fall as the beams grow.

    Attributes
    ----------
    density : Plane
        The column density in H2 per cm2, with the beam and the lattice of the recipe's finest band. It is masked where
        a band is missing or not positive, or a fit ends on a limit.
    """

    def __init__(self, backend: Backend, recipe: Recipe, planes: list[Plane]) -> None:
        self._backend, self._recipe = backend, recipe
        self._lattice = planes[recipe.finest].lattice
        self._lattices = [plane.lattice for plane in planes]
        # The squared FWHM that each band has on its lattice.
        self._resolutions = [beam**2 + plane.blur for beam, plane in zip(recipe.beams, planes, strict=True)]
        filled = [self._filled_and_round(band, plane) for band, plane in enumerate(planes)]
        self._coldness, columns, fitted = self._fit(filled)
        masks = [(plane.valid, plane.lattice) for plane in planes if not plane.complete]
        masks += [(fitted[fit], self._lattices[fit]) for fit in recipe.fits]
        good = reduce(operator.and_, (move_mask(backend, mask, own, self._lattice) for mask, own in masks))
        if backend.count(good).get() < good.size:
            for fit in recipe.fits:
                known = fitted[fit] & move_mask(backend, good, self._lattice, self._lattices[fit])
                self._coldness[fit] = backend.fill(self._coldness[fit], known, False)
                columns[fit] = backend.fill(columns[fit], known, False)
            good = good & ~self._beside_gaps(filled[recipe.finest], good)
        density = self._sharpened(filled, columns)
        self.density = derived_plane(backend, planes[recipe.finest], density, good & (density > 0), UNIT)
        self._coldness = {recipe.fits[0]: self._coldness[recipe.fits[0]]}

    def as_column(self, band: int, plane: Plane) -> Plane:
        """Return a band of the recipe as a column density at the finest fit's temperature, on the plane's lattice."""
        column = self._column(band, plane, self._recipe.fits[0])
        valid = plane.valid & move_mask(self._backend, self.density.valid, self._lattice, plane.lattice)
        return derived_plane(self._backend, plane, column, valid, UNIT)

    def temperature(self) -> Later[np.ndarray]:
        """Return, for later, the temperature in K on the working grid, with NaN where the column density is masked."""
        backend, grid = self._backend, Lattice.of_points(self.density.grid_shape)
        valid = move_mask(backend, self.density.valid, self._lattice, grid)
        coldness = backend.fetch(backend.restore(self._coldness_on(self._recipe.fits[0], grid), valid, 0.0, 1.0))

        @cache  # it works in place, as a copy takes longer than the work, and so must run only once
        def in_kelvin() -> np.ndarray:
            host = coldness.get()
            np.clip(host, LEAST_COLDNESS, MOST_COLDNESS, out=host)
            return np.reciprocal(host, out=host)

        return Later(in_kelvin)

    def _filled_and_round(self, band: int, plane: Plane) -> Plane:
        """Return a band with its gaps filled, and its beam made as round as its major axis."""
        backend, rounding = self._backend, self._recipe.rounding[band]
        image = plane.image if plane.complete else backend.fill(plane.image, plane.valid, False)
        if rounding.any():
            image = backend.upload(_along(backend.download(image), rounding / plane.lattice.step**2))
        return replace(plane, image=image, complete=True)

    def _blur(self, band: int, to: int) -> float:
        """Return the FWHM that smooths a band from its own beam to the resolution of another band's lattice."""
        return math.sqrt(self._resolutions[to] - self._recipe.beams[band] ** 2)

    def _decomposed(self, plane: Plane, image: Array = None) -> Decomposition:
        """Return the transform of a plane, or of an image in its place, with room for the coarsest beam."""
        return Decomposition(self._backend, plane, 1.5 * self._recipe.beams[-1], mirror=True, image=image)

    def _brightness(self, band: int, plane: Plane, image: Array) -> Array:
        """Return an image in the normalised unit of a band's plane as MJy/sr above the true zero."""
        everywhere = self._backend.full(image.shape, True, bool)
        return self._backend.restore(image, everywhere, plane.offset + self._recipe.offsets[band], plane.unit)

    def _fit(self, planes: list[Plane]) -> tuple[dict[int, Array], dict[int, Array], dict[int, Array]]:
        """Return, by the band whose beam a fit has, its inverse temperature, its column, and where it succeeded."""
        recipe = self._recipe

        def smoothed(band: int) -> dict[int, Array]:
            coarser = [fit for fit in recipe.fits if fit > band]
            parts = self._decomposed(toward(self._backend, planes[band], self._lattices[coarser[0]]))
            images = {fit: parts.smoothed(self._blur(band, fit), self._lattices[fit]) for fit in coarser}
            return {fit: self._brightness(band, planes[band], image) for fit, image in images.items()}

        by_band = [smoothed(band) for band in range(len(planes) - 1)]
        coldness, columns = {}, {}
        for fit in recipe.fits:
            images = [by_band[band].pop(fit) for band in range(fit)]
            images.append(self._brightness(fit, planes[fit], planes[fit].image))
            coldness[fit], columns[fit] = self._backend.fit_dust(images, recipe.table(fit + 1))
        return coldness, columns, {fit: column > 0 for fit, column in columns.items()}

    def _beside_gaps(self, plane: Plane, good: Array) -> Array:
        """Return where over MOST_LOST of the coarsest smoothing falls outside the `good` nodes."""
        gaps = self._decomposed(plane, (~good).astype(np.float32))
        return gaps.smoothed(self._blur(0, -1)) > MOST_LOST

    def _coldness_on(self, fit: int, lattice: Lattice) -> Array:
        """Return the inverse temperature of a fit on a lattice."""
        return move_image(self._backend, self._coldness[fit], self._lattices[fit], lattice)

    def _column(self, band: int, plane: Plane, fit: int) -> Array:
        """Return the column that gives a band's brightness at the temperature of a fit, on the plane's lattice."""
        hot, gain, _ = self._recipe.table(band + 1)[band].tolist()
        brightness = self._brightness(band, plane, plane.image)
        return self._backend.dust_column(brightness, self._coldness_on(fit, plane.lattice), hot, gain)

    def _detail(self, band: int, plane: Plane, column: Array) -> Array:
        """Return what a column at a band's beam has beyond the next band's resolution."""
        return self._decomposed(plane, column).between(math.sqrt(plane.blur), self._blur(band, band + 1))

    def _sharpened(self, planes: list[Plane], columns: dict[int, Array]) -> Array:
        """Return the coarsest fit's column, with the details of each finer band added, from coarse to fine."""
        backend, recipe, fits = self._backend, self._recipe, self._recipe.fits
        density = columns[fits[-1]]
        for band in reversed(range(recipe.finest, fits[-1])):
            plane = planes[band]
            if recipe.finest == 0:
                candidates = (self._column(band, plane, fit) for fit in fits if fit >= band)
                detail = reduce(backend.maximum, (self._detail(band, plane, column) for column in candidates))
                detail = detail * (detail > 0) if band == 0 else detail
            else:
                column = columns[band] if band in fits else self._column(band, plane, fits[0])
                detail = self._detail(band, plane, column)
            density = detail + move_image(backend, density, self._lattices[band + 1], plane.lattice)
        return density
