"""Seeded fields with known sources, on real and simulated backgrounds: what the score is fitted to."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from bench.common import DATA
from gpusources.simulation import skies
from gpusources.simulation.filaments import draw_filament, paint_filaments
from gpusources.simulation.models import Model, add_stamp, greybody, half_maximum_width
from gpusources.sky.constants import FWHM_PER_SIGMA

HERSCHEL = dict(zip(skies.WAVELENGTHS, skies.BEAMS, strict=True))
#: The bands of a field are one of these.
SUBSETS = [(70, 160, 250, 350, 500)] * 3 + [(160, 250, 350, 500), (250, 350, 500), (160, 250), (250,), (500,), (160,)]
#: File, and beam in arcsec.
SINGLE_MAPS = {
    "aquila": ("aquila/surface-density.fits", 13.5),
    "g345": ("other/g345-density.fits", 13.5),
    "orion": ("other/orion_scuba2_850_cutad.fits", 14.6),
    "bolocam": ("other/gc_bolocam_gps.fits", 33.0),
}


@dataclass(frozen=True)
class Field:
    maps: list[fits.PrimaryHDU]
    truth: np.ndarray  # rows of x, y and the FWHM with the beam, in pixels
    real: bool  # the background has sources of its own, which the truth lacks


def _blur(image: np.ndarray, fwhm: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, fwhm / FWHM_PER_SIGMA, mode="nearest")


def _body(rng: np.random.Generator, fwhm: float, x: float, y: float) -> np.ndarray:
    """A Gaussian, a Plummer profile, a Bonnor-Ebert sphere or a power-law envelope, of unit sum."""
    half, ratio, angle = int(3 * fwhm) + 40, 1 + rng.beta(1, 3) * 1.5, rng.uniform(0, np.pi)
    stamp, kind = np.zeros((2 * half + 1,) * 2), rng.choice(4, p=(0.25, 0.25, 0.35, 0.15))
    rows, columns = np.indices(stamp.shape) - half - np.array([y, x])[:, None, None]
    offset = (columns + 1j * rows) * np.exp(1j * angle)
    q = 4 * (offset.real**2 / ratio + offset.imag**2 * ratio) / max(fwhm, 1.2) ** 2
    if kind < 2:
        stamp = 2.0**-q if kind == 0 else np.maximum((1 + 0.587 * q) ** -1.5 - 0.02, 0)
    else:
        name, radius = ("core", 1.2 * fwhm) if kind == 2 else ("protostar", 2.5 * fwhm)
        add_stamp(stamp, *Model(name, half + x, half + y, radius + 1, 10, 1 / ratio, angle).stamp(1.5, np.inf))
    return stamp / stamp.sum()


def _inject(
    rng: np.random.Generator, maps: list[fits.PrimaryHDU], real: bool, sizes: tuple[float, float] = (0.5, 4.0)
) -> Field:
    """Sources from below the limit to far above it, more often where the map is bright, some in close pairs."""
    pixel = 3600 * abs(np.linalg.det(WCS(maps[0].header).celestial.pixel_scale_matrix)) ** 0.5
    beams = [hdu.header["BMAJ"] * 3600 / pixel for hdu in maps]
    waves = [hdu.header.get("WAVELNTH", 250) for hdu in maps]
    main = int(np.argmin(abs(np.log(np.array(waves) / 250))))
    beam, known = beams[main], np.isfinite(maps[main].data)
    image = np.where(known, maps[main].data, np.nanmedian(maps[main].data)).astype(float)
    scatter = 1.48 * np.median(abs(_blur(image, beam) - _blur(image, 4 * beam))[known])
    low, high = np.percentile(_blur(image, beam)[known], (1, 98))
    weight = (np.clip((_blur(image, beam) - low) / (high - low), 0, 1) + 0.1) * ndimage.binary_erosion(
        known, iterations=8
    )
    spots = rng.choice(weight.size, int(known.sum() / (170 * max(beam, 5) ** 2)) + 10, p=weight.ravel() / weight.sum())
    truth = np.empty((0, 3))
    for y, x in np.c_[np.divmod(spots, image.shape[1])] + rng.uniform(-0.5, 0.5, (len(spots), 2)):
        fwhm = beam * np.exp(rng.uniform(*np.log(sizes)))
        if len(truth) and rng.random() < 0.12:
            other = truth[rng.integers(len(truth))]
            step = max(other[2], fwhm) * rng.uniform(0.9, 2) * np.exp(2j * np.pi * rng.random())
            x, y = np.clip((other[0] + step.real, other[1] + step.imag), 8, np.array(image.shape[::-1]) - 9)
        if len(truth) and np.hypot(truth[:, 0] - x, truth[:, 1] - y).min() < 1.2 * beam:
            continue
        body, warm = _body(rng, fwhm, x - round(x), y - round(y)), rng.random() < 0.2
        temperature, share = (rng.uniform(12, 22), rng.uniform(0.02, 0.3)) if warm else (rng.uniform(8, 15), 0)
        half, point = len(body) // 2, np.zeros(body.shape)
        point[half, half] = 1
        seen = _blur(body, beam)
        total = scatter * np.exp(rng.uniform(np.log(1.5), np.log(60 if rng.random() < 0.8 else 1500))) / seen.max()
        for hdu, width, wave in zip(maps, beams, waves, strict=True):
            model = greybody(wave, temperature, waves[main]) * body + share * greybody(wave, 35.0, waves[main]) * point
            add_stamp(hdu.data, (total * _blur(model, width)).astype(np.float32), round(y) - half, round(x) - half)
        truth = np.r_[truth, [[x, y, half_maximum_width(seen)]]]
    return Field(maps, truth, real)


def _read(name: str, beam: float, blur: float = 0.0, **cards: object) -> fits.PrimaryHDU:
    data, header = fits.getdata(DATA / name, header=True)
    wcs = WCS(header, fix=False).celestial
    data = np.where(data == 0, np.nan, data).squeeze()
    pixel, width = 3600 * abs(np.linalg.det(wcs.pixel_scale_matrix)) ** 0.5, np.hypot(beam, blur) / 3600
    made = wcs.to_header()
    del made["OBSGEO*"], made["DATE*"]
    made.update(BUNIT=header["BUNIT"], BMAJ=width, BMIN=width, **cards)
    return fits.PrimaryHDU(_blur(data, blur / pixel).astype(np.float32), made)


def aquila(rng: np.random.Generator, number: int) -> Field:
    bands = SUBSETS[number % 7]
    return _inject(rng, [_read(f"aquila/aquila-{w:03d}.fits", HERSCHEL[w], WAVELNTH=w) for w in bands], True)


def single_map(rng: np.random.Generator, number: int) -> Field:
    name = ("aquila", "g345", "aquila", "orion", "aquila", "g345", "bolocam")[number % 7]
    return _inject(rng, [_read(*SINGLE_MAPS[name], blur=12.2 * (number % 7 == 4))], True)


def simulated(rng: np.random.Generator, number: int) -> Field:
    """A sky of `gpusources simulate` with its own sources, or with ours."""
    own, bands = number % 3 > 0, skies.WAVELENGTHS if number % 4 < 3 else SUBSETS[rng.integers(3, len(SUBSETS))]
    sky = skies.simulate(seed=int(rng.integers(1000, 10**6)), filaments=number % 2 > 0, sources=None if own else 0)
    maps = [sky.maps[wavelength] for wavelength in bands]
    if number % 5 == 0:  # noise that rises across the map
        for hdu, noise in ((sky.maps[w], n) for w, n in zip(skies.WAVELENGTHS, skies.NOISE, strict=True)):
            hdu.data += (noise * np.linspace(0, 3, 600) * rng.standard_normal(hdu.shape)).astype(np.float32)
    if not own:
        return _inject(rng, maps, False)
    return Field(maps, np.c_[sky.truth["x"], sky.truth["y"], sky.truth["fwhm_250"] / 3], False)


def synthetic_map(rng: np.random.Generator, number: int) -> Field:
    """One map of noise, white or smooth. Most have cirrus and smooth filaments too, faint or overwhelming."""
    size, beam = 500, rng.uniform(3, 6)
    image = _blur(rng.standard_normal((size, size)), beam * rng.choice([0, 0.6, 1]))
    image /= image.std()
    if number % 4:
        cirrus = skies.cirrus(rng, size, 3.0) ** rng.uniform(1, 2) * 10 ** rng.uniform(0.5, 2.3)
        lines = [draw_filament(rng, size, 3.0) for _ in range(rng.integers(3, 10))]
        image += _blur(cirrus + paint_filaments(lines, size) * 10 ** rng.uniform(-0.7, 1.3), beam)
    header = skies.simulate(64, sources=0).maps[500].header
    header.update(BUNIT="cm-2" if number % 2 else "MJy/sr", WAVELNTH=850, BMAJ=beam / 1200, BMIN=beam / 1200)
    return _inject(
        rng, [fits.PrimaryHDU(image.astype(np.float32), header)], False, (0.5, 4) if number % 4 else (0.1, 2)
    )


KINDS = {
    "aquila": (aquila, 7),
    "single": (single_map, 14),
    "simulated": (simulated, 24),
    "synthetic": (synthetic_map, 20),
}
NAMES = [(kind, number) for kind, (_, count) in KINDS.items() for number in range(count)]


def field(kind: str, number: int, seed: int = 0) -> Field:
    return KINDS[kind][0](np.random.default_rng([seed, list(KINDS).index(kind), number]), number)
