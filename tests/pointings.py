"""A small interferometer field as CASA exports it, with points of known flux."""

import numpy as np
from astropy.io import fits

SIDE, PIXEL, RMS, BEAM = 180, 0.1, 2e-4, (5.0, 4.0)  # pixels, arcsec, Jy/beam, pixels along y and x
Y, X = np.mgrid[:SIDE, :SIDE]
_RESPONSE = 0.2 ** (((X - 90) ** 2 + (Y - 90) ** 2) / 86**2)
PRIMARY = np.where(_RESPONSE >= 0.2, _RESPONSE, np.nan).astype("f4")
PLACES = np.array([(90.2, 88.7), (40.4, 100.1), (140.3, 70.6), (100.8, 160.2), (75.1, 30.3), (128.0, 125.5)])


def header(beam=BEAM, hertz=230e9, ra=250.0):
    cards = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": ra, "CRVAL2": 0.0, "CRPIX1": 91, "CRPIX2": 91}
    cards |= {"CDELT1": -PIXEL / 3600, "CDELT2": PIXEL / 3600, "RESTFRQ": hertz, "BUNIT": "Jy/beam", "BPA": 0.0}
    return fits.Header(cards | {"BMAJ": beam[0] * PIXEL / 3600, "BMIN": beam[1] * PIXEL / 3600})


def points(fluxes, places=PLACES, beam=BEAM):
    pairs = zip(np.broadcast_to(fluxes, len(places)), places, strict=True)
    return sum(flux * np.exp2(-4 * (((Y - y) / beam[0]) ** 2 + ((X - x) / beam[1]) ** 2)) for flux, (x, y) in pairs)


def beam_noise(seed, beam=BEAM):
    """Of unit rms, and correlated as the beam is."""
    kernel = np.fft.fft2(points(1, [(90, 90)], np.divide(beam, 2**0.5)))
    noise = np.fft.ifft2(np.fft.fft2(np.random.default_rng(seed).normal(size=X.shape)) * kernel).real
    return noise / noise.std()


def flat_map(fluxes=0.02, seed=1, places=PLACES):
    return (points(fluxes, places) * PRIMARY + RMS * beam_noise(seed)).astype("f4")


def write_field(folder, name="G", fluxes=0.02, seed=1, places=PLACES, **cards):
    """Writes the corrected map and its primary beam, and returns the path of the map."""
    fits.writeto(folder / f"{name}.pb.fits", PRIMARY, header(**cards))
    fits.writeto(path := folder / f"{name}.image.pbcor.fits", flat_map(fluxes, seed, places) / PRIMARY, header(**cards))
    return path
