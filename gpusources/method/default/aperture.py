"""The flux in the wings of Herschel's beams, which a fit takes for background."""

import numpy as np

#: By band: the measured FWHM over the beam's, and the factor. `bench/aperture.py` derives them
#: from Gaussian sources under the real point-spread functions.
CORRECTIONS = {
    70: ((1.17, 1.41, 1.98, 2.95), (1.45, 1.32, 1.17, 1.08)),
    100: ((0.92, 1.1, 1.69, 2.77), (1.24, 1.37, 1.23, 1.11)),
    160: ((1.05, 1.29, 1.86, 2.87), (1.4, 1.29, 1.16, 1.04)),
    250: ((0.99, 1.2, 1.75, 2.77), (1.23, 1.25, 1.17, 1.07)),
    350: ((0.98, 1.19, 1.74, 2.76), (1.16, 1.2, 1.13, 1.05)),
    500: ((0.98, 1.18, 1.74, 2.77), (1.14, 1.18, 1.11, 1.03)),
}


def aperture_correction(
    herschel_band: int | None, size_in_beams: np.ndarray, winged: np.ndarray | float = 1.0
) -> np.ndarray:
    """1 for any other beam, which is taken to be Gaussian. What a fit has already put into wings is not added twice."""
    if herschel_band is None:
        return np.ones(len(size_in_beams))
    return np.maximum(np.interp(size_in_beams, *CORRECTIONS[herschel_band]) / np.maximum(winged, 1), 1)
