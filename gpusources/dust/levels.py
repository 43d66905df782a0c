"""Whether maps show a cloud, and their zero levels, from a coarse sample of their pixels."""

import warnings
from functools import partial

import numpy as np
from scipy import ndimage

from gpusources.dust.model import TEMPERATURE_LIMITS, Dust, calibration_error

BLOCK_BEAMS = 3.0  # medians over blocks this wide drop sources and noise
#: In a cloud the blocks differ by this much of the scatter within one. Noise and galaxies give about 0.3.
CLOUD_CONTRAST = 0.8
CLOUD_CORRELATION = 0.5
DIFFUSE_TEMPERATURES = np.geomspace(10, 40, 60)
#: A band has lost its large scales if it has under this share of what dust as warm as this would give it.
LEAST_LARGE_SCALES, WARM_CLOUD = 0.5, 20.0
GUESSED_TEMPERATURE = 17.5
#: The faintest parts of a cloud are guessed to be this many times as bright as the median is above them.
GUESSED_FLOOR = 2.0
LEAST_FLOOR = 0.1  # likewise: a map whose floor is lower has lost its zero level
#: Of a guessed floor: the error that all bands share if no map's zero is known, and each band's own.
COMMON_ERROR, OWN_ERROR = 0.7, 0.2
COLOUR_ERRORS = 1.5  # calibration errors by which the floors may differ from dust


def block_statistics(samples: np.ndarray, beam: float) -> tuple[np.ndarray, np.ndarray]:
    """Return, by band, the medians of the blocks that all bands cover, and the scatter within one.

    `samples` has the shape (bands, rows, columns), and `beam` is in samples.
    """
    wanted = max(round(BLOCK_BEAMS * beam), 4)
    side = max(min(wanted, min(samples.shape[1:]) // 4), 1)  # a small map still gets four blocks across
    rows, columns = (n // side for n in samples.shape[1:])
    blocks = samples[:, : rows * side, : columns * side].reshape(len(samples), rows, side, columns, side)
    blocks = blocks.swapaxes(2, 3).reshape(len(samples), rows * columns, -1)
    blocks = blocks[:, (np.isfinite(blocks).mean(axis=2) > 0.5).all(axis=0)]
    with warnings.catch_warnings(action="ignore"):  # there may be no such block
        medians = np.nanmedian(blocks, axis=2)
        return medians, 1.4826 * np.nanmedian(abs(blocks - medians[..., None]), axis=(1, 2))


def shows_cloud(medians: np.ndarray, scatter: np.ndarray) -> bool:
    """Return whether extended emission stands above the noise and the sources, alike in neighbouring bands."""
    if medians.shape[1] < 9:
        return False
    spread = np.diff(np.percentile(medians, (16, 84), axis=1), axis=0)[0] / 2
    if not (spread > CLOUD_CONTRAST * scatter).all():
        return False
    ranks = medians.argsort(axis=1).argsort(axis=1)
    return bool(np.diag(np.corrcoef(ranks), 1).min() > CLOUD_CORRELATION)


def large_scale_share(dust: Dust, samples: np.ndarray, wavelengths: tuple[float, float]) -> float:
    """Return how much a band has of the largest structures in a reference band, where dust would give 1.

    `samples` and `wavelengths` are the band's and then the reference's. It is NaN if the reference has no
    structure, or the band has kept its level, which filtering takes out first.
    """
    known = np.isfinite(samples).all(axis=0)
    if known.sum() < 9 or np.median(samples[0][known]) > samples[0][known].std() / 2:
        return np.nan
    smooth = partial(ndimage.gaussian_filter, sigma=np.sqrt(known.sum()) / 7)
    band, reference = (smooth(np.where(known, part, 0))[known] / smooth(1.0 * known)[known] for part in samples)
    if not reference.std() > 0.1 * samples[1][known].std():
        return np.nan
    expected = np.divide(*dust.brightness(np.array(wavelengths), WARM_CLOUD))
    return float(np.cov(band, reference)[0, 1] / reference.var() / expected)


def has_dust_colours(dust: Dust, wavelengths: np.ndarray, samples: np.ndarray) -> bool:
    """Return whether any sample is positive in all bands, with a ratio of the outer two that dust can have."""
    outer = [wavelengths.argmin(), wavelengths.argmax()]
    short, long = samples[outer][:, (samples > 0).all(axis=0)]
    coldest, warmest = (np.divide(*dust.brightness(wavelengths[outer], limit)) for limit in TEMPERATURE_LIMITS)
    return bool(((short > coldest * long) & (short < warmest * long)).any())


def zero_levels(
    dust: Dust, wavelengths: np.ndarray, medians: np.ndarray, scatter: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what to add to each band, and whether that is a guess.

    Maps are believed if their faintest parts are above zero, with the colours of diffuse dust. The others are raised
    to the spectrum of those that are believed, or to a typical one.

    Parameters
    ----------
    wavelengths : (bands,) array
        In microns.
    medians, scatter : (bands, blocks) and (bands,) arrays
        The `block_statistics`, in MJy/sr.
    given : (bands,) array
        The user's offsets in MJy/sr, and NaN where there is none.

    Returns
    -------
    offsets : (bands,) array
        In MJy/sr.
    guessed : (bands,) bool array
    """
    low, middle = np.percentile(medians, (2, 50), axis=1)
    known, floor, rise = np.isfinite(given), low + np.nan_to_num(given), middle - low
    spectra = dust.brightness(wavelengths, DIFFUSE_TEMPERATURES[:, None])
    positive = floor > np.maximum(LEAST_FLOOR * rise, 0)

    def misfit(bands: np.ndarray) -> np.ndarray:
        """Return, by diffuse temperature, how many calibration errors the floors of some bands lie off its spectrum."""
        weight = calibration_error(wavelengths[bands]) ** -2
        gap = np.log(floor[bands] / spectra[:, bands])
        chi_square = (gap - np.average(gap, 1, weight)[:, None]) ** 2 @ weight
        return np.sqrt(chi_square / max(bands.sum() - 2, 1))

    believed = positive if positive.sum() > 1 and misfit(positive).min() < COLOUR_ERRORS else known & positive
    spectrum = dust.brightness(wavelengths, GUESSED_TEMPERATURE)
    if believed.sum() > 1:
        spectrum = spectra[misfit(believed).argmin()]
    if believed.any():
        column = np.median((floor / spectrum)[believed])
    else:
        column = max(GUESSED_FLOOR * np.median(rise / spectrum), (5 * scatter / spectrum).max())
    guessed = ~(believed | known)
    return np.where(guessed, column * spectrum - low, np.nan_to_num(given)), guessed


def guess_errors(medians: np.ndarray, offsets: np.ndarray, guessed: np.ndarray) -> np.ndarray:
    """Return the independent ways in which the `zero_levels` may be wrong, as rows of MJy/sr by band."""
    floors = (np.percentile(medians, 2, axis=1) + offsets) * guessed
    return np.vstack([COMMON_ERROR * floors * guessed.all(), OWN_ERROR * np.diag(floors)])
