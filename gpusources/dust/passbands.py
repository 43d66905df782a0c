"""What Herschel's broad bands quote for a spectrum. Their maps assume one of constant nu S."""

import numpy as np

from gpusources.dust.model import Dust

#: By band: the wavelengths and weights of a Gaussian quadrature over its response to a point source.
PASSBANDS = {
    70: ((29.8, 62.1, 73.6, 87.1), (0.0, 0.3724, 0.5467, 0.0809)),
    100: ((32.3, 86.0, 100.5, 118.9), (0.0, 0.2653, 0.5434, 0.1913)),
    160: ((132.1, 158.3, 198.4, 368.6), (0.2678, 0.5109, 0.2211, 0.0003)),
    250: ((201.6, 224.5, 256.4, 284.2), (0.0362, 0.3731, 0.4224, 0.1683)),
    350: ((295.2, 323.4, 365.9, 401.5), (0.1072, 0.3761, 0.3874, 0.1294)),
    500: ((419.1, 477.7, 572.5, 704.0), (0.2254, 0.4428, 0.3256, 0.0062)),
}


def passband_of(camera: str | None, wavelength: float) -> int | None:
    """Return the key in PASSBANDS of a camera's band, or None if its response is not known."""
    nearest = min(PASSBANDS, key=lambda known: abs(known - wavelength))
    return nearest if camera == "Herschel" and abs(wavelength / nearest - 1) < 0.03 else None


def quoted_over_true(dust: Dust, band: int, temperature: np.ndarray) -> np.ndarray:
    """Return the flux that a map quotes for a modified blackbody, over its flux at the band's wavelength.

    `band` is a wavelength of PASSBANDS in microns. The result has the shape of `temperature`, which is in K.
    """
    wavelengths, weights = np.array(PASSBANDS[band])
    mean = dust.brightness(wavelengths, temperature[..., None]) @ weights
    return mean / (wavelengths @ weights / band) / dust.brightness(band, temperature)
