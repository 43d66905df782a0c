"""The cold excess, on cirrus of a known colour."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from gpusources import extract
from gpusources.method.data import Channel
from gpusources.method.default.excess import choose_bands, cold_excess
from gpusources.method.default.parameters import DefaultParameters
from gpusources.outputs.catalog import filled
from gpusources.sky.constants import FWHM_PER_SIGMA
from tests.helpers import gaussian, plane_of, rows_for, sky_map

SHAPE = (200, 200)
#: Dust of 10.5 K with an emissivity index of 2, over its brightness at 350 microns.
COLD_CORE = {160: 0.47, 250: 1.10, 350: 1.0}
CORE = gaussian(SHAPE, 120, 80, 28**0.5) * 64 / 28  # a beam of 6 takes it to a FWHM of 8 and a peak of 1


def cirrus(seed):
    """Unit rms, with the power spectrum q^-3."""
    wavenumber = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, SHAPE), indexing="ij"))
    wavenumber[0, 0] = np.inf
    image = np.fft.ifft2(np.fft.fft2(np.random.default_rng(seed).standard_normal(SHAPE)) * wavenumber**-1.5).real
    return image / image.std()


def seen(image, beam):
    return ndimage.gaussian_filter(image, beam / FWHM_PER_SIGMA)


def channel(backend, wavelength, image, beam, **changes):
    plane = replace(plane_of(backend, image, beam, name=str(wavelength)), **changes)
    return Channel(plane, plane, True, True, wavelength)


def test_cirrus_cancels_and_a_cold_core_stays(backend):
    sky, core = cirrus(0), CORE
    cold = 0.3 * seen(sky, 6) + seen(core, 6) + 7
    cold[:20, :20] = np.nan
    warm = seen(sky + COLD_CORE[160] * core, 3) + 40
    channels = [channel(backend, 160, warm, 3), channel(backend, 350, cold, 6)]
    plane = cold_excess(backend, channels, DefaultParameters())
    excess = backend.download(plane.image) * plane.unit
    assert plane.beam == pytest.approx(6) and not backend.download(plane.valid)[:20, :20].any()
    left = (excess - seen(core, 6))[40:-20, 40:-20]
    assert left.std() < 0.03 * cold[40:-20, 40:-20].std()
    assert excess[80, 120] - np.median(left) == pytest.approx(1, abs=0.06)


def test_a_third_band_cancels_cirrus_where_the_warm_band_has_its_own(backend):
    core, skies = CORE, (cirrus(0), cirrus(1))
    colours, beams = {160: (3, 2), 250: (2, 0), 350: (1, 0)}, {160: 3, 250: 4.5, 350: 6}
    images = {band: np.tensordot(colours[band], skies, 1) + COLD_CORE[band] * core for band in beams}

    def left_by(*bands):
        channels = [channel(backend, band, seen(images[band], beams[band]), beams[band]) for band in bands]
        plane = cold_excess(backend, channels, DefaultParameters())
        return (backend.download(plane.image) * plane.unit - seen(core, 6))[20:-20, 20:-20].std()

    assert left_by(160, 250, 350) < 0.1 * left_by(160, 350)


@pytest.mark.parametrize(
    ("wavelengths", "chosen"),
    [
        ((70, 160, 250, 350, 500), [160, 250, 350]),
        ((160, 250), [160, 250]),
        ((250, 350, 500), []),
        ((160,), []),
        ((160, 200), []),
    ],
)
def test_the_choice_of_bands(cpu, wavelengths, chosen):
    bands = choose_bands([channel(cpu, wavelength, np.eye(4), wavelength / 50) for wavelength in wavelengths])
    assert list(bands) == chosen


def test_bands_that_cannot_make_an_excess(cpu):
    warm, cold = channel(cpu, 160, np.eye(4), 3), channel(cpu, 350, np.eye(4), 6)
    assert choose_bands([warm, cold])
    assert not choose_bands([replace(warm, detect=False), cold])
    assert not choose_bands([replace(warm, own=True), cold])  # the user's own detection image
    assert not choose_bands([channel(cpu, 160, np.eye(4), 3, beam_size=np.diag([4.0, 16])), cold])
    assert not choose_bands([channel(cpu, 160, np.eye(4), 8), cold])


def test_a_cold_core_that_cirrus_hides_is_found_and_measured_in_the_band():
    core, sky = [(30, -40, 1.0, 36, 36, 0)], 40 * cirrus(1)
    warm = sky_map(shape=SHAPE, sources=[], beam=12, wavelength=160, noise=0.5)
    cold = sky_map(shape=SHAPE, sources=core, beam=24, wavelength=350, noise=0.2, seed=1)
    warm.data += 2 * seen(sky, 3).astype(np.float32)
    cold.data += seen(sky, 6).astype(np.float32)
    assert not extract(cold).catalog["reliable"].any()
    catalog = extract([warm, cold], density=False).catalog
    (row,) = rows = rows_for(catalog, core, within=4)
    assert row["reliable"] and catalog["reliable"].sum() == 1
    assert abs(filled(rows, "flux_350") - 1) < 2 * filled(rows, "flux_err_350")
