"""Maps to put model cores into: real clouds, and made-up ones with no source in them. Lengths are in pixels."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import fft, ndimage

from gpusources.method import ellipses
from gpusources.sky.constants import FWHM_PER_SIGMA

#: By file: its beam in arcsec, or None for that of its header, and how often it is used. Aquila is left out, as are the
#: ALMA fields that have a published list.
REAL_MAPS = {
    "other/g345-density.fits": (13.5, 100),
    "clouds/taurus-density.fits": (18.2, 100),
    "clouds/l332-density.fits": (43.8, 50),
    "clouds/l1642-250.fits": (18.2, 16),
    "other/gc_bolocam_gps.fits": (33.0, 14),
    "other/orion_scuba2_850_cutad.fits": (14.6, 2),
    **{f"alma/{name}.cont.image.pbcor.fits": (None, 5) for name in ("I08303-4303", "I12320-6122", "I15522-5411")},
}
SIDE = 384


@dataclass(frozen=True)
class Background:
    """A map and its beam."""

    image: np.ndarray  # with NaN where it has no data
    beam_size: np.ndarray
    is_real: bool = False  # it has sources of its own
    has_rings: bool = False  # its beam is a mirror's diffraction pattern, and no Gaussian

    @property
    def beam(self) -> float:
        """Return the mean FWHM of the beam."""
        return float(ellipses.width(self.beam_size))


def passed(shape: tuple[int, ...], size: np.ndarray) -> np.ndarray:
    """Return the share of each mode of a real FFT that a Gaussian of this size matrix passes."""
    across, down = fft.rfftfreq(shape[1]), fft.fftfreq(shape[0])[:, None]
    form = size[0, 0] * across**2 + 2 * size[0, 1] * across * down + size[1, 1] * down**2
    return np.exp(-2 * (np.pi / FWHM_PER_SIGMA) ** 2 * form).astype(np.float32)


def diffracted(rng: np.random.Generator, side: int, beam: float) -> np.ndarray:
    """Return the share of each mode that a telescope passes whose mirror has a hole and is a little bent."""
    pupil = (fft.fftfreq(side) + 1j * fft.fftfreq(side)[:, None]) * beam / 0.5
    radius, trefoil = abs(pupil), (pupil**3 * np.exp(2j * np.pi * rng.random())).real
    is_open = np.clip((1 - radius) * 6 + 0.5, 0, 1) * (radius > rng.uniform(-0.1, 0.4))
    psf = abs(fft.fft2(is_open * np.exp(1j * rng.uniform(0, 1.5) * trefoil))) ** 2
    return fft.rfft2(psf / psf.sum())


def filtered(image: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return a periodic image with each mode multiplied by its gain."""
    return fft.irfft2(fft.rfft2(image.astype(np.float32)) * gains, image.shape)


def noise(rng: np.random.Generator, shape: tuple[int, ...], beam_size: np.ndarray) -> np.ndarray:
    """Return noise of unit rms, with any grain from white to smoother than the beam."""
    grain = rng.choice([0.0, 0.1, 0.25, 0.5, 0.5, 1.0, 1.0, 1.4])
    made = filtered(rng.standard_normal(shape, np.float32), passed(shape, grain * beam_size))
    return made / made.std()


@cache
def _read(path: Path, arcsec: float | None) -> Background:
    """Return a real map as it is, with an interferometer's noise made flat."""
    image, header = fits.getdata(path, header=True)
    image, pixel = (
        np.squeeze(image).astype(float),
        WCS(header).celestial.proj_plane_pixel_scales()[0].to_value("arcsec"),
    )
    values, counts = np.unique(image, return_counts=True)
    image[np.isin(image, values[counts > 1000])] = np.nan
    if arcsec:
        size = (arcsec / pixel) ** 2 * np.eye(2)
    else:
        image *= np.squeeze(fits.getdata(path.with_name(path.name.replace("image.pbcor", "pb"))))
        major, minor = (3600 * header[key] / pixel for key in ("BMAJ", "BMIN"))
        size = ellipses.from_eigen(np.array(major**2), np.array(minor**2), np.radians(header["BPA"] + 90))
    return Background((image / np.nanstd(image)).astype(np.float32), size, is_real=True)


def real(rng: np.random.Generator, folder: Path, name: str) -> Background:
    """Return a real map, at times under a wider beam, on other pixels, or with more noise."""
    own = _read(folder / name, REAL_MAPS[name][0])
    missing, image = np.isnan(own.image), own.image
    if missing.any():
        image = image[tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]
    added = own.beam * rng.choice([0, 0, 0, 0.6, 0.9, 1.4])
    image = ndimage.gaussian_filter(image, added / FWHM_PER_SIGMA)
    own = replace(own, beam_size=own.beam_size + added**2 * np.eye(2))
    if rng.random() < 0.3:
        finest = ndimage.gaussian_filter(image, 0.3 * own.beam) - ndimage.gaussian_filter(image, 0.6 * own.beam)
        image = image + rng.uniform(1, 5) * np.median(abs(finest[~missing])) * noise(rng, image.shape, own.beam_size)
    zoom = min(rng.uniform(3.2, 6) / own.beam, 1.4)
    image, missing = ndimage.zoom(image, zoom), ndimage.zoom(missing, zoom, order=0)
    return replace(own, image=np.where(missing, np.nan, image), beam_size=zoom**2 * own.beam_size)


def _cirrus(rng: np.random.Generator) -> np.ndarray:
    """Return a lognormal cloud, whose mean is about 1."""
    frequency = np.hypot(fft.rfftfreq(SIDE), fft.fftfreq(SIDE)[:, None]) + 1 / SIDE
    field = filtered(rng.standard_normal((SIDE, SIDE)), frequency ** -rng.uniform(1.3, 1.8))
    return np.exp(rng.uniform(0.15, 0.8) * (field - field.mean()) / field.std())


def _filament(rng: np.random.Generator, beam: float) -> np.ndarray:
    """Return a smooth, winding filament of unit height, whose ends are anything from soft to blunt."""
    count, width = int(rng.uniform(30, 160) * beam), beam * np.exp(rng.uniform(np.log(0.5), np.log(6)))
    bends = ndimage.gaussian_filter1d(rng.standard_normal(count), rng.uniform(6, 16) * beam)
    steps = 0.5 * np.exp(1j * (rng.uniform(0, 2 * np.pi) + rng.uniform(0.02, 0.09) * np.cumsum(bends)))
    crest, weight = complex(*rng.uniform(0, SIDE, 2)) + np.cumsum(steps), np.ones(count)
    weight[[0, -1]] += width * rng.uniform(0, 0.9, 2)
    line = np.zeros((SIDE, SIDE))
    for right, down in ((0, 0), (0, 1), (1, 0), (1, 1)):
        column, row = np.floor(crest.real) + right, np.floor(crest.imag) + down
        share = (1 - abs(crest.real - column)) * (1 - abs(crest.imag - row))
        np.add.at(line, (row.astype(int) % SIDE, column.astype(int) % SIDE), weight * share)
    gains = passed(line.shape, width**2 * np.eye(2)) + rng.choice([0, 2]) * passed(line.shape, 9 * width**2 * np.eye(2))
    made = filtered(line, gains)
    return made / np.median(made[line > 0])


def made_up(rng: np.random.Generator) -> Background:
    """Return a map of noise, of cirrus too, or of filaments as well, as a camera or an interferometer would see it."""
    beam, kind = rng.uniform(2.6, 5.5), rng.random()
    is_interferometer = rng.random() < 0.25
    ratio = rng.triangular(1, 1.2, 3) if is_interferometer else 1.0
    angle = np.array(rng.uniform(0, np.pi))
    size = ellipses.from_eigen(np.array(beam**2 * ratio**1.5), np.array(beam**2 / ratio**0.5), angle)
    has_rings = not is_interferometer and rng.random() < 0.35
    sky = _cirrus(rng) * rng.choice([1, 1, 0.15]) if kind > 0.2 else np.zeros((SIDE, SIDE))
    for _ in range(rng.integers(4, 12) if kind > 0.5 else 0):
        sky = sky + np.exp(rng.uniform(-1, 2)) * _filament(rng, beam)
    gains = passed(sky.shape, size)
    if is_interferometer:
        gains *= 1 - passed(sky.shape, (rng.uniform(10, 30) * beam) ** 2 * np.eye(2))
    image = filtered(sky, gains)
    finest = np.median(abs(filtered(image, 1 - passed(sky.shape, 4 * size)))) or 1.0
    loudness = np.exp(rng.uniform(-0.5, 2.5) if is_interferometer else rng.uniform(-2.5, 1.5))
    return Background(image + finest * loudness * noise(rng, sky.shape, size), size, has_rings=has_rings)
