"""Simulated surveys of an interferometer: single pointings at 1.3 mm, with cores of known masses on a faint hub."""

from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.modeling.physical_models import BlackBody
from astropy.table import Table
from scipy import ndimage

from gpusources.sky.constants import FWHM_PER_SIGMA

SIDE, PIXEL = 320, 0.12  # pixels; arcsec
OPACITY, FREQUENCY = "0.01@1.3mm", (1.3 * units.mm).to("Hz", units.spectral())
CORES, LEAST_MASS, CORE_AU = 20, 0.15, 1200.0
PLACES = (np.arange(SIDE) - SIDE / 2) + 1j * (np.arange(SIDE)[:, None] - SIDE / 2)
RESPONSE = np.exp2(-4 * (abs(PLACES) * PIXEL / 24.5) ** 2)


def _jansky_per_solar_mass(distance: float, kelvins: float) -> float:
    """Return the flux of a solar mass of thin dust."""
    area = 0.01 * units.cm**2 / units.g * units.solMass
    return (BlackBody(kelvins * units.K)(FREQUENCY) * units.sr * area / (distance * units.pc) ** 2).to_value("Jy")


def _centres(rng: np.random.Generator, gap: float) -> list[complex]:
    """Return places that crowd toward the middle, and are at least `gap` pixels apart."""
    centres: list[complex] = []
    while len(centres) < CORES:
        place = complex(*rng.normal(0, 0.19 * SIDE, 2))
        if abs(place) < 0.44 * SIDE and all(abs(place - other) > gap for other in centres):
            centres.append(place)
    return centres


def write_field(rng: np.random.Generator, folder: Path, name: str, slope: float) -> tuple[str, str, float, float]:
    """Write a corrected map and its primary beam, and return the field's name, file, distance and temperature."""
    beam, noise = rng.uniform(4, 6), rng.uniform(1e-4, 2.5e-4)  # pixels; Jy/beam
    distance, kelvins = rng.integers(2000, 5000), rng.integers(20, 40)
    fluxes = LEAST_MASS * (1 + rng.pareto(slope, CORES)).clip(max=600) * _jansky_per_solar_mass(distance, kelvins)
    squares = beam**2 + (CORE_AU * rng.lognormal(0, 0.3, CORES) / distance / PIXEL) ** 2
    sky = 2 * noise * np.exp2(-4 * (abs(PLACES) / 70) ** 2)
    for centre, flux, square in zip(_centres(rng, 2 * beam), fluxes, squares, strict=True):
        sky += flux * beam**2 / square * np.exp2(-4 * abs(PLACES - centre) ** 2 / square)
    grain = ndimage.gaussian_filter(rng.standard_normal(sky.shape), beam / FWHM_PER_SIGMA / 2**0.5, mode="wrap")
    response = np.where(RESPONSE > 0.2, RESPONSE, np.nan)

    cards = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": rng.uniform(0, 360), "CRVAL2": rng.uniform(-70, 0)}
    cards |= {"CRPIX1": SIDE / 2 + 1, "CRPIX2": SIDE / 2 + 1, "CDELT1": -PIXEL / 3600, "CDELT2": PIXEL / 3600}
    header = fits.Header(cards | {"TELESCOP": "ALMA", "RESTFRQ": FREQUENCY.value})
    fits.writeto(folder / f"{name}.pb.fits", response.astype("f4"), header)
    header.update(BUNIT="Jy/beam", BMAJ=beam * PIXEL / 3600, BMIN=beam * PIXEL / 3600, BPA=0.0)
    corrected = sky + noise * grain / grain.std() / response
    fits.writeto(folder / (image := f"{name}.image.pbcor.fits"), corrected.astype("f4"), header)
    return name, image, float(distance), float(kelvins)


def write_survey(folder: Path, fields: int, seed: int = 1, slope: float = 1.35) -> Path:
    """Write a survey into a new folder, and return the path of its table of fields."""
    folder.mkdir(parents=True)
    rng = np.random.default_rng(seed)
    rows = [write_field(rng, folder, f"F{number:04d}", slope) for number in range(fields)]
    Table(rows=rows, names=("field", "image", "distance", "temperature")).write(folder / "fields.csv")
    return folder / "fields.csv"
