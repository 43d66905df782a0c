"""Sizes, stability and kinds of cores, after Konyves et al. (2015, A&A 584, A91). Angles are in arcsec."""

from dataclasses import dataclass

import numpy as np

from gpusources.dust.model import PARSEC, SOLAR_MASS, Dust
from gpusources.method import ellipses
from gpusources.sky.constants import GAUSSIAN_AREA
from gpusources.sky.frame import HYDROGEN_MASS

GRAVITY = 4.30091e-3  # pc (km/s)^2 per solar mass
SOUND_SPEED = 0.188  # km/s, at 10 K
RADIAN = np.degrees(3600)
KINDS = ("protostellar", "prestellar", "candidate", "unbound")
#: With only millimetre bands nothing tells whether a core is starless. Free-free emission is no core at all.
CORE, IONISED = MILLIMETRE_KINDS = "core", "ionised"
#: Cores are at most so many pc across. A wider beam shows clumps of them, to which no class of a core applies.
CLUMP, WIDEST_CORE = "clump", 0.2
ALL_KINDS = (*KINDS, *MILLIMETRE_KINDS, CLUMP)
BOUND = 2.0  # the Bonnor-Ebert ratio of a prestellar core
#: That of a candidate is at most CANDIDATE times the beam over its FWHM to this power.
CANDIDATE, CANDIDATE_POWER = 5.0, 0.4
LEAST_SIZE = 0.5  # beams: what an axis without the beam counts as, if it is smaller
#: A source this warm, in K, is a galaxy or a knot of cirrus if its own column density is this low, in H2 per cm2.
WARM, THIN = 17.0, 1e21
HOT = 25.0  # K: without a protostar, so warm a source is heated from outside


def sound_speed(gas_temperature: float) -> float:
    """Return the isothermal sound speed in km/s, for a temperature in K."""
    return SOUND_SPEED * (gas_temperature / 10) ** 0.5


def critical_mass(radius: np.ndarray, gas_temperature: float) -> np.ndarray:
    """Return the mass of a critical Bonnor-Ebert sphere, 2.4 R c^2 / G, in solar masses for a radius in pc."""
    return 2.4 * radius * sound_speed(gas_temperature) ** 2 / GRAVITY


def critical_line_mass(gas_temperature: float) -> float:
    """Return the critical line mass of an isothermal cylinder, 2 c^2 / G, in solar masses per pc."""
    return 2 * sound_speed(gas_temperature) ** 2 / GRAVITY


def deconvolved(size: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Return the mean FWHM of ellipses without the beam, given the size matrices of both.

    Each axis counts as at least LEAST_SIZE.
    """
    squares = np.maximum(ellipses.eigen(size - beam)[:2], (LEAST_SIZE * ellipses.width(beam)) ** 2)
    return np.prod(squares, axis=0) ** 0.25


def is_upper_limit(minor: np.ndarray, beam_major: np.ndarray, beam_minor: np.ndarray) -> np.ndarray:
    """Return, for each source, whether its `minor` axis is so near to the beam's that its size rests on LEAST_SIZE."""
    return minor**2 - beam_minor**2 < LEAST_SIZE**2 * beam_major * beam_minor


def mean_density(dust: Dust, mass: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return the H2 molecules per cm3 in a sphere, given its mass in solar masses and its radius in pc."""
    return mass * SOLAR_MASS / (4 / 3 * np.pi * (radius * PARSEC) ** 3 * dust.mu * HYDROGEN_MASS)


@dataclass(frozen=True)
class Evidence:
    """What decides the kind of each source."""

    seen: np.ndarray  # it is detected in a band that traces mass
    protostar: np.ndarray
    mass: np.ndarray  # at 1 pc
    temperature: np.ndarray
    alpha: np.ndarray
    fwhm: np.ndarray  # with the beam


def kinds(dust: Dust, beam: float, of: Evidence) -> np.ndarray:
    """Return each source's kind: one of KINDS, or "" for what is no core of the cloud.

    A starless core is prestellar if its Bonnor-Ebert ratio alpha is at most 2, and a candidate if it is at most
    5 (beam / FWHM) ** 0.4. The arrays of the evidence have the shape (sources,). The `beam` and the FWHM are in arcsec.
    """
    column = of.mass / dust.mass(GAUSSIAN_AREA * of.fwhm**2, 1.0)
    is_warm_and_thin = (of.temperature > WARM) & (column < THIN)
    is_heated_from_outside = (of.temperature > HOT) & ~of.protostar
    tests = {
        "": is_warm_and_thin | is_heated_from_outside | ~of.seen | ~np.isfinite(of.alpha),
        "protostellar": of.protostar,
        "prestellar": of.alpha <= BOUND,
        "candidate": of.alpha <= CANDIDATE * (beam / of.fwhm) ** CANDIDATE_POWER,
    }
    return np.select(list(tests.values()), list(tests), "unbound")
