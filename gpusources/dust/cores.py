"""Sizes, stability and kinds of cores, after Konyves et al. (2015, A&A 584, A91). Angles are in arcsec."""

from dataclasses import dataclass

import numpy as np

from gpusources.dust.model import PARSEC, SOLAR_MASS, Dust
from gpusources.sky.constants import GAUSSIAN_AREA
from gpusources.sky.frame import HYDROGEN_MASS

GRAVITY = 4.30091e-3  # pc (km/s)^2 per solar mass
SOUND_SPEED = 0.188  # km/s, at 10 K
RADIAN = np.degrees(3600)
KINDS = ("protostellar", "prestellar", "candidate", "unbound")
BOUND = 2.0  # the Bonnor-Ebert ratio of a prestellar core
#: A source this warm, in K, is a galaxy or a knot of cirrus if its own column density is this low, in H2 per cm2.
WARM, THIN = 17.0, 1e21
HOT = 25.0  # K: without a protostar, so warm a source is heated from outside


def sound_speed(gas_temperature: float) -> float:
    return SOUND_SPEED * (gas_temperature / 10) ** 0.5


def critical_mass(radius: np.ndarray, gas_temperature: float) -> np.ndarray:
    """Of a Bonnor-Ebert sphere, for a radius in pc."""
    return 2.4 * radius * sound_speed(gas_temperature) ** 2 / GRAVITY


def critical_line_mass(gas_temperature: float) -> float:
    """Of an isothermal cylinder, in solar masses per pc."""
    return 2 * sound_speed(gas_temperature) ** 2 / GRAVITY


def deconvolved(major: np.ndarray, minor: np.ndarray, beam: float) -> np.ndarray:
    """The mean FWHM with the beam taken out of each axis, which is kept above half a beam."""
    return np.prod([np.maximum(axis**2 - beam**2, beam**2 / 4) for axis in (major, minor)], axis=0) ** 0.25


def mean_density(dust: Dust, mass: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """H2 molecules per cm3."""
    return mass * SOLAR_MASS / (4 / 3 * np.pi * (radius * PARSEC) ** 3 * dust.mu * HYDROGEN_MASS)


@dataclass(frozen=True)
class Evidence:
    """By source, what decides its kind."""

    seen: np.ndarray  # it is detected in a band that traces mass
    protostar: np.ndarray
    mass: np.ndarray  # at 1 pc
    temperature: np.ndarray
    alpha: np.ndarray
    fwhm: np.ndarray  # with the beam


def kinds(dust: Dust, beam: float, of: Evidence) -> np.ndarray:
    """One of KINDS, or "" for what is no core of the cloud."""
    column = of.mass / dust.mass(GAUSSIAN_AREA * of.fwhm**2, 1.0)
    foreign = ((of.temperature > WARM) & (column < THIN)) | ((of.temperature > HOT) & ~of.protostar)
    no_core = foreign | ~of.seen | ~np.isfinite(of.alpha)
    tests = no_core, of.protostar, of.alpha <= BOUND, of.alpha <= 5 * (beam / of.fwhm) ** 0.4
    return np.select(tests, ("", *KINDS[:3]), KINDS[3])
