"""A seeded star-forming region after Appendix C, with its truth table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import fft

from gpusources.errors import InputError
from gpusources.run.digests import digest
from gpusources.run.folder import Folder
from gpusources.simulation.filaments import TEMPERATURE, draw_filament, filament_truth, paint_filaments
from gpusources.simulation.models import Model, add_stamp, column_density, half_maximum_width
from gpusources.sky.constants import FWHM_PER_SIGMA, GAUSSIAN_AREA, JY_PER_ARCSEC2
from gpusources.sky.spectra import greybody

WAVELENGTHS = (70, 100, 160, 250, 350, 500)
BEAMS = (8.4, 9.4, 13.5, 18.2, 24.9, 36.3)  # Herschel in parallel mode
PAPER_BEAMS = (5.0, 7.0, 11.0, 17.0, 24.0, 35.0)
NOISE = (6.0, 5.0, 2.5, 0.9, 0.5, 0.3)  # MJy/sr in a pixel of 3 arcsec
CIRRUS = 45.0  # MJy/sr at 250 microns and 17.5 K
CIRRUS_CONTRAST = 0.3  # scatter of its logarithm
OUTER_SCALE = 1800.0  # arcsec: the q^-3 spectrum flattens here, so fields of all sizes look alike
SOURCES_PER_SQUARE_DEGREE = 467
PROTOSTAR_SHARE = 107 / 467
COMPANION_SHARE = 0.2


@dataclass(frozen=True)
class Sky:
    """Simulated maps in MJy/sr by wavelength, and the table of what is in them."""

    maps: dict[int, fits.PrimaryHDU]
    truth: Table
    filaments: Table
    crests: Table


def simulate(
    size: int = 600,
    *,
    pixel: float = 3.0,
    seed: int = 0,
    sources: int | None = None,
    filaments: bool = False,
    beams: tuple[float, ...] = BEAMS,
) -> Sky:
    """Make `size` x `size` pixels of cirrus, cores, protostars, optional filaments and noise in six bands."""
    if not (64 <= size <= 20000 and 0 < pixel <= min(beams) and seed >= 0 and (sources or 0) >= 0):
        raise InputError(
            f"Cannot simulate size={size}, pixel={pixel}, seed={seed}, sources={sources}. Give a size of 64 to 20000,"
            f" a pixel of up to {min(beams)} arcsec, and a seed and source count that are not negative."
        )
    rng = np.random.default_rng(seed)
    area = (size * pixel / 3600) ** 2
    count = round(SOURCES_PER_SQUARE_DEGREE * area) if sources is None else sources
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.radesys = ("RA---TAN", "DEC--TAN"), (247.0, -24.5), "ICRS"
    wcs.wcs.cdelt, wcs.wcs.crpix = (-pixel / 3600, pixel / 3600), ((size + 1) / 2,) * 2

    column = cirrus(rng, size, pixel)
    ramp = np.linspace(0, 2.5, size, dtype=np.float32)
    temperature = 17.5 + ramp[:, None] - ramp
    lines = [draw_filament(rng, size, pixel) for _ in range(max(2, round(20 * area)) if filaments else 0)]
    ridges = paint_filaments(lines, size)
    models = _population(rng, count, size, pixel, [line.spine for line in lines])
    x, y = np.array([m.x for m in models]), np.array([m.y for m in models])
    peaks = 10 ** rng.uniform(0.55, 2.5, count)  # MJy/sr at 250 microns
    totals = [peak / m.stamp(beams[3] / pixel, 250)[0].max() for peak, m in zip(peaks, models, strict=True)]

    truth = Table({"id": np.arange(1, count + 1), "kind": np.array([m.kind for m in models], str), "x": x, "y": y})
    truth["ra"], truth["dec"] = wcs.pixel_to_world_values(x, y)
    maps = {}
    for wavelength, beam, noise in zip(WAVELENGTHS, beams, NOISE, strict=True):
        heating = np.expm1(57.55 / 17.5) / np.expm1(57.55 / temperature)  # the Planck function at 250 microns
        cloud = (CIRRUS * column * heating * greybody(wavelength, temperature)).astype(np.float32)
        image = _smooth(cloud + ridges * np.float32(greybody(wavelength, TEMPERATURE)), beam / pixel)
        image += rng.standard_normal(image.shape, np.float32) * np.float32(noise * 3 / pixel)
        gauge = _Gauge(beam / pixel, pixel, noise * 3 / pixel)
        rows = np.zeros((count, 4))
        for row, model, total in zip(rows, models, totals, strict=True):
            stamp, top, left = model.stamp(beam / pixel, wavelength)
            stamp *= total * model.spectrum(wavelength)
            add_stamp(image, stamp, top, left)
            snr = gauge.best(stamp, model.y - top, model.x - left, cloud[round(model.y), round(model.x)])
            row[:] = stamp.max(), stamp.sum(), half_maximum_width(stamp), snr
        truth[f"peak_{wavelength}"] = rows[:, 0] * JY_PER_ARCSEC2 * GAUSSIAN_AREA * beam**2
        truth[f"flux_{wavelength}"] = rows[:, 1] * JY_PER_ARCSEC2 * pixel**2
        truth[f"fwhm_{wavelength}"] = rows[:, 2] * pixel
        truth[f"snr_{wavelength}"] = rows[:, 3]
        for name, unit in (("peak", "Jy/beam"), ("flux", "Jy"), ("fwhm", "arcsec")):
            truth[f"{name}_{wavelength}"].unit = unit
        header = wcs.to_header()
        header.update(
            OBJECT="Simulated region", BUNIT="MJy/sr", WAVELNTH=wavelength, BMAJ=beam / 3600, BMIN=beam / 3600, BPA=0.0
        )
        maps[wavelength] = fits.PrimaryHDU(image, header)
    truth["ra"].unit = truth["dec"].unit = "deg"
    truth.meta.update(seed=seed, size=size, pixel=pixel, filaments=filaments)
    return Sky(maps, truth, *filament_truth(lines, column * column_density(CIRRUS, 250, 17.5), wcs, pixel, beams[3]))


def write_sky(path: Path, overwrite: bool, **options: Any) -> list[Path]:
    """Simulate into a folder, unless it already holds that sky. Returns the maps' paths."""
    names = [f"band{wavelength:03d}.fits" for wavelength in WAVELENGTHS]
    with Folder(path, overwrite, "simulate") as folder:
        tables = ["truth.ecsv", *("truth-filaments.ecsv", "truth-crests.ecsv") * bool(options.get("filaments"))]
        if not folder.begin(digest(options), names + tables, []):
            sky = simulate(**options)
            for name, hdu in zip(names, sky.maps.values(), strict=True):
                with folder.file(name) as file:
                    hdu.writeto(file)
            for name, table in zip(tables, (sky.truth, sky.filaments, sky.crests), strict=False):
                with folder.file(name) as file:
                    table.write(file, format="ascii.ecsv")
            folder.finish()
    return [path / name for name in names]


def _cirrus_power(frequency: np.ndarray, pixel: float) -> np.ndarray:
    """Return the power of the logarithm of the column density, per unit area of frequency (cycles per pixel)."""
    knee = pixel / OUTER_SCALE
    return CIRRUS_CONTRAST**2 * knee / (2 * np.pi) * (frequency**2 + knee**2) ** -1.5


def cirrus(rng: np.random.Generator, size: int, pixel: float) -> np.ndarray:
    """Return a log-normal column density around 1. It is cut from a larger field, so it is not periodic."""
    n = fft.next_fast_len(size + size // 8, real=True)
    frequency = np.hypot(fft.fftfreq(n)[:, None], fft.rfftfreq(n)).astype(np.float32)
    modes = fft.rfft2(rng.standard_normal((n, n), np.float32)) * np.sqrt(_cirrus_power(frequency, pixel))
    modes[0, 0] = 0
    return np.exp(fft.irfft2(modes, (n, n))[:size, :size]).astype(np.float32)


def _smooth(image: np.ndarray, fwhm: float) -> np.ndarray:
    """Convolve with a Gaussian, mirroring the edges."""
    taper = np.exp(-2 * (np.pi * np.arange(len(image)) / (2 * len(image)) * fwhm / FWHM_PER_SIGMA) ** 2)
    taper = np.where(taper > 1e-10, taper, 0).astype(np.float32)
    return fft.idctn(fft.dctn(image) * taper * taper[:, None])


def _population(rng: np.random.Generator, count: int, size: int, pixel: float, spines: list[np.ndarray]) -> list[Model]:
    """Return sources on filaments, in clusters, in the field, and as close companions of one another."""
    clusters = rng.uniform(0.2, 0.8, (max(1, count // 60), 2)) * size
    margin = min(60 / pixel, size / 4)
    placed = np.empty((count, 2))
    models: list[Model] = []
    attempts = 0
    while (n := len(models)) < count:
        draw, attempts = rng.random(), attempts + 1
        if attempts > 200 * count:
            raise InputError(f"{count} sources do not fit in {size} x {size} pixels. Ask for fewer, or a larger size.")
        if n and draw < COMPANION_SHARE:
            turn = rng.uniform(0, 2 * np.pi)
            place = placed[rng.integers(n)] + rng.uniform(25, 60) / pixel * np.array([np.cos(turn), np.sin(turn)])
        elif spines and draw < 0.6:
            place = rng.choice(spines[rng.integers(len(spines))]) + rng.normal(0, 4 / pixel, 2)
        elif draw < 0.7:
            place = rng.choice(clusters) + rng.normal(0, 220 / pixel, 2)
        else:
            place = rng.uniform(0, size, 2)
        if place.min() < margin or place.max() > size - 1 - margin:
            continue
        if n and np.hypot(*(placed[:n] - place).T).min() < 20 / pixel:
            continue
        placed[n] = x, y = place
        if rng.random() < PROTOSTAR_SHARE:
            models.append(Model("protostar", x, y, rng.uniform(15, 40) / pixel, rng.uniform(18, 32)))
        else:
            radius = np.exp(rng.uniform(np.log(16), np.log(115))) / pixel
            shape = rng.uniform(0.65, 1), rng.uniform(0, np.pi)
            models.append(Model("core", x, y, radius, rng.uniform(9, 15), *shape))
    return models


class _Gauge:
    """A source's true single-scale S/N: its own signal over the expected scatter of cirrus and noise."""

    def __init__(self, beam: float, pixel: float, noise: float) -> None:
        self.sigmas = beam * np.geomspace(0.5, 8, 9)[:, None] / FWHM_PER_SIGMA
        frequency = np.geomspace(1e-4, 0.5, 400)
        exponent = 2 * (np.pi * frequency * self.sigmas) ** 2
        weight = (exponent * np.exp(-exponent)) ** 2 * 2 * np.pi * frequency
        beam_power = np.exp(-4 * (np.pi * frequency * beam / FWHM_PER_SIGMA) ** 2)
        self.cirrus_variance = np.trapezoid(weight * beam_power * _cirrus_power(frequency, pixel), frequency)
        self.noise_variance = np.trapezoid(weight, frequency) * noise**2

    def best(self, stamp: np.ndarray, y: float, x: float, cirrus: float) -> float:
        """Return a source's highest signal-to-noise ratio in any single scale."""
        offset = np.arange(len(stamp))
        squared = np.rint(4 * ((offset[:, None] - y) ** 2 + (offset - x) ** 2)).astype(int)
        rings = np.bincount(squared.ravel(), stamp.ravel())
        filled = np.flatnonzero(rings)
        exponent = filled / 4 / (2 * self.sigmas**2)
        signal = ((1 - exponent) * np.exp(-exponent) / (2 * np.pi * self.sigmas**2)) @ rings[filled]
        return float(np.max(signal / np.sqrt(self.cirrus_variance * cirrus**2 + self.noise_variance)))
