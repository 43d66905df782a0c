"""Column density and temperature maps, sharper than the coarsest band.

Each pixel is fitted at each band's beam, with the bands that are as sharp or sharper. The coarsest fit has every band,
and the others add their small scales to it: after Palmeirim et al. (2013, A&A 550, A38), or at the finest beam after
Men'shchikov (2021, A&A 649, A89).
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft

from gpusources.backends.protocol import Array, Backend
from gpusources.backends.protocol.images import Spectrum
from gpusources.dust.model import HC_OVER_K, TEMPERATURE_LIMITS, Dust, gives_temperature
from gpusources.method.decomposition import padded_shape
from gpusources.method.tiles import lay_tiles
from gpusources.sky.constants import FWHM_PER_SIGMA

UNIT = 1e21  # of column densities on the device, in H2 per cm2
BLOCK = 2048  # pixels on a side that are worked on at once, which bounds the memory
HALO = 3.0  # coarsest beams: two smoothings in a row reach no further
#: A pixel is masked if more than this share of the coarsest smoothing round it has no data. Beside a saturated hole
#: the bands would lose different amounts of flux, which would read as cold dust.
MOST_LOST = 0.15


@dataclass(frozen=True)
class Recipe:
    """The bands are in order of beam. Beams are in pixels, and offsets in MJy/sr."""

    dust: Dust
    wavelengths: tuple[float, ...]
    beams: tuple[float, ...]
    offsets: tuple[float, ...]
    finest: int  # the band whose beam the column density gets
    calibration: tuple[float, ...]  # errors, as shares
    rounding: tuple[np.ndarray, ...]  # the size matrices that make each band's own beam the round one of `beams`

    @property
    def fits(self) -> list[int]:
        """The bands at whose beams a temperature is fitted."""
        count = len(self.beams)
        return [n for n in range(max(self.finest, 1), count) if gives_temperature(list(self.wavelengths[: n + 1]))]

    @property
    def halo(self) -> int:
        return math.ceil(HALO * self.beams[-1])

    def blur(self, band: int, to: int) -> float:
        return math.sqrt(self.beams[to] ** 2 - self.beams[band] ** 2)

    def table(self, count: int) -> np.ndarray:
        """The first bands, as `Backend.fit_dust` takes them."""
        wavelengths = np.array(self.wavelengths[:count])
        gains = UNIT * self.dust.gain(wavelengths)
        return np.c_[HC_OVER_K / wavelengths, gains, np.array(self.calibration[:count]) ** -2]


def density_maps(
    backend: Backend, recipe: Recipe, images: list[np.ndarray], corrected: tuple[int, ...] = ()
) -> list[np.ndarray]:
    """The column density, the temperature, and the `corrected` bands as column densities at that temperature.

    They are NaN where a band is missing or not positive, or a fit ends on a limit.
    """
    shape = images[0].shape
    maps = [np.empty(shape, np.float32) for _ in range(2 + len(corrected))]
    for tile in lay_tiles((shape[0], shape[1]), BLOCK, recipe.halo):
        parts = _Block(backend, recipe, [image[tile.window] for image in images]).maps(corrected)
        for whole, part in zip(maps, parts, strict=True):
            whole[tile.core] = part[tile.own()]
    return maps


def relative_errors(recipe: Recipe, temperature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the calibration errors leave unknown of the column density and of the temperature, as shares."""
    nodes, errors = np.geomspace(*TEMPERATURE_LIMITS, 64), []
    for count, term in ((len(recipe.beams), 0), (recipe.fits[0] + 1, 1)):
        hot, _, weight = recipe.table(count).T
        slope = hot / nodes[:, None] / -np.expm1(-hot / nodes[:, None])  # of log brightness with log temperature
        design = np.stack([np.ones_like(slope), slope], axis=1)
        variance = np.linalg.inv(design * weight @ design.mT)[:, term, term]
        errors.append(np.interp(temperature, nodes, np.sqrt(variance)).astype(np.float32))
    return errors[0], errors[1]


def _along(image: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Smoothed by an elliptical Gaussian. The backends' are round, and few maps need this."""
    margin = math.ceil(2 * math.sqrt(size.trace()))
    padded = np.pad(image, margin, "symmetric")
    across, down = fft.rfftfreq(padded.shape[1]), fft.fftfreq(padded.shape[0])[:, None]
    form = size[0, 0] * across**2 + 2 * size[0, 1] * across * down + size[1, 1] * down**2
    gain = np.exp(-2 * (np.pi / FWHM_PER_SIGMA) ** 2 * form).astype(np.float32)
    return fft.irfft2(fft.rfft2(padded) * gain, padded.shape)[margin:-margin, margin:-margin]


class _Block:
    """One window of the bands, on the device."""

    def __init__(self, backend: Backend, recipe: Recipe, images: list[np.ndarray]) -> None:
        self.backend, self.recipe = backend, recipe
        self.padded = padded_shape(images[0].shape, 1.5 * recipe.beams[-1])
        known = [np.isfinite(image) for image in images]
        self.good = reduce(np.logical_and, known)
        self.images = []
        for image, valid, offset, rounding in zip(images, known, recipe.offsets, recipe.rounding, strict=True):
            raised = backend.upload(image + np.float32(offset))
            whole = raised if valid.all() else backend.fill(raised, backend.upload(valid), False)
            self.images.append(backend.upload(_along(backend.download(whole), rounding)) if rounding.any() else whole)
        spectra = [self._spectrum(image) for image in self.images[:-1]]
        self.coldness, self.column, failed = {}, {}, None
        for n in recipe.fits:
            smooth = [self._pass(spectra[band], recipe.blur(band, n), math.inf) for band in range(n)]
            self.coldness[n], self.column[n] = backend.fit_dust([*smooth, self.images[n]], recipe.table(n + 1))
            failed = (self.column[n] == 0) if failed is None else failed | (self.column[n] == 0)
        self.good &= ~backend.download(failed)
        if not self.good.all():
            good = backend.upload(self.good)
            for maps in (self.coldness, self.column):
                maps.update({n: backend.fill(image, good, False) for n, image in maps.items()})
            lost = self._pass(self._spectrum((~good).astype(np.float32)), recipe.blur(0, -1), math.inf)
            self.good = self.good & ~backend.download(lost > MOST_LOST)

    def _spectrum(self, image: Array) -> Spectrum:
        return self.backend.spectrum(image, self.padded, True)

    def _pass(self, spectrum: Spectrum, fine: float, coarse: float) -> Array:
        return self.backend.band_pass(spectrum, fine, coarse, 1)

    def _detail(self, image: Array, band: int) -> Array:
        """What an image at a band's beam has beyond the next band's resolution."""
        return self._pass(self._spectrum(image), 0.0, self.recipe.blur(band, band + 1))

    def _as_column(self, band: int, fit: int) -> Array:
        hot, gain, _ = self.recipe.table(band + 1)[band].tolist()
        return self.backend.dust_column(self.images[band], self.coldness[fit], hot, gain)

    def maps(self, corrected: tuple[int, ...]) -> list[np.ndarray]:
        recipe, fits = self.recipe, self.recipe.fits
        density = self.column[fits[-1]]
        for band in range(recipe.finest, fits[-1]):
            if recipe.finest == 0:
                details = (self._detail(self._as_column(band, n), band) for n in fits if n >= band)
                detail = reduce(self.backend.maximum, details)
                detail = detail * (detail > 0) if band == 0 else detail
            else:
                detail = self._detail(self.column[band] if band in fits else self._as_column(band, fits[0]), band)
            density = density + detail
        columns = [density, *(self._as_column(band, fits[0]) for band in corrected)]
        made = [self.backend.download(column) * np.float32(UNIT) for column in columns]
        made.insert(1, 1 / np.maximum(self.backend.download(self.coldness[fits[0]]), np.float32(1e-9)))
        lost = ~(self.good & (made[0] > 0))
        for image in made if lost.any() else ():
            image[lost] = np.nan
        return made
