"""Compact sources of warm dust: which they are, whose they are, and how luminous. Angles are in arcsec."""

import numpy as np

from gpusources.dust.model import PARSEC
from gpusources.method import ellipses
from gpusources.method.neighbours import pairs_within

#: A band between these wavelengths, in microns, shows protostars and no starless core.
WARM_WAVELENGTHS = (20.0, 90.0)
SOLAR_LUMINOSITY = 3.828e33  # erg/s
SPEED_OF_LIGHT = 2.99792458e14  # micron Hz
KELVIN_PER_HERTZ = 1.25e-11  # of a blackbody's mean frequency (Myers & Ladd 1993, ApJ 413, L47)

#: The light of a band between these wavelengths comes mostly from the dust near a protostar, at about this many K. What
#: that dust gives in longer bands is uncertain by the share WARM_DOUBT, which allows for 35 to 55 K.
HEATED_WAVELENGTHS, WARM_DUST, WARM_DOUBT = (50.0, 90.0), 40.0, 0.5
COLD_ENVELOPE = 25.0  # K: from here to WARM_DUST, an envelope can be told ever less from that dust
MOST_WARM = 0.8  # of a fitted band's flux

LEAST_CONTRAST = 1.5  # a protostar's peak over its error, as Konyves et al. (2015) ask
POINT_SIGNIFICANCE, POINT_SIZE = 5.0, 1.75  # sigma, and beams of its mean FWHM
#: One that is drawn out needs this significance, and a minor axis under so many beams.
LONG_SIGNIFICANCE, LONG_MINOR = 10.0, 2.0


def is_compact(significance: np.ndarray, contrast: np.ndarray, major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """Return whether a warm band shows a protostar, given its peak over its error and its axes in beams.

    The survey asks for a round point within 1.5 beams. But an outflow or a companion may draw one out.
    """
    is_point = (significance > POINT_SIGNIFICANCE) & (major * minor < POINT_SIZE**2)
    is_drawn_out = (significance > LONG_SIGNIFICANCE) & (minor < LONG_MINOR)
    return (contrast > LEAST_CONTRAST) & (is_point | is_drawn_out)


def warm_mass(excess: np.ndarray, fitted: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """Return the mass of dust at WARM_DUST that each protostar has beside its envelope.

    Parameters
    ----------
    excess : (sources,) array
        The mass of such dust that would give what a heated band has above the envelope's spectrum.
    fitted : (sources, bands) array
        The mass of such dust that would give all the flux of each fitted band. It is NaN where that is not clear.
    temperature : (sources,) array
        That of one spectrum through the fitted bands, in K.
    """
    is_apart = np.clip((WARM_DUST - temperature) / (WARM_DUST - COLD_ENVELOPE), 0, 1)
    most = MOST_WARM * np.fmin.reduce(fitted, axis=1)
    return np.nan_to_num(is_apart * np.clip(excess, 0, most))


def owners(
    star: np.ndarray, is_core: np.ndarray, lit: np.ndarray, east: np.ndarray, north: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """Return whether each source has a protostar. Each `star` belongs to one source.

    That is itself, unless it is no core and lies in the ellipse of one that is `lit` in a warm band. Of several such,
    the one whose centre is nearest in terms of its `size` takes it.

    Parameters
    ----------
    star, is_core, lit : (sources,) bool arrays
        Whether each `is_compact` in a warm band, is a core, and has a peak above its error in a warm band.
    east, north : (sources,) arrays
        The positions, in arcsec.
    size : (sources, 2, 2) array
        The size matrices at half maximum, in square arcsec.
    """
    lone, hosts = np.flatnonzero(star & ~is_core), np.flatnonzero(is_core & lit)
    i, k = pairs_within(east[hosts], north[hosts], ellipses.axes(size[hosts])[0] / 2, east[lone], north[lone])
    host, guest = hosts[i], lone[k]
    depth = ellipses.distance_squared(size[host], east[guest] - east[host], north[guest] - north[host])
    inside = np.argsort(depth, kind="stable")[: (depth <= 1).sum()]
    taken = inside[np.unique(guest[inside], return_index=True)[1]]
    owned = star.copy()
    owned[guest[taken]], owned[host[taken]] = False, True
    return owned


def bolometric(wavelengths: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each source's luminosity in suns at 1 pc, and its bolometric temperature in K.

    They come from trapezia over the bands that have a flux, which are in order of wavelength. Nothing is added beyond
    the first and the last.
    """
    frequencies, moments = SPEED_OF_LIGHT / wavelengths, np.full((2, len(flux)), np.nan)
    for row, values in enumerate(flux):
        known = np.isfinite(values)
        if known.sum() > 1 and (values[known] > 0).any():
            light = np.maximum(values[known], 0) * frequencies[known] ** np.array([[0], [1]])
            moments[:, row] = -np.trapezoid(light, frequencies[known])
    return 4 * np.pi * PARSEC**2 * 1e-23 * moments[0] / SOLAR_LUMINOSITY, KELVIN_PER_HERTZ * moments[1] / moments[0]
