"""The flux in the wings of Herschel's beams, which a fit takes for background."""

import numpy as np

from gpusources.method.default.model import profile_area

#: By band: the measured FWHM over the beam's, and the factor. `bench/aperture.py` derives them
#: from Gaussian sources under the real point-spread functions.
CORRECTIONS = {
    70: ((1.14, 1.43, 1.98, 2.92), (1.59, 1.34, 1.16, 1.1)),
    100: ((1.0, 1.12, 1.67, 2.72), (1.08, 1.36, 1.23, 1.13)),
    160: ((1.05, 1.29, 1.82, 2.84), (1.42, 1.33, 1.17, 1.06)),
    250: ((1.01, 1.2, 1.72, 2.75), (1.19, 1.28, 1.19, 1.09)),
    350: ((1.01, 1.18, 1.71, 2.74), (1.13, 1.21, 1.13, 1.07)),
    500: ((1.01, 1.18, 1.71, 2.74), (1.09, 1.19, 1.12, 1.05)),
}


def aperture_correction(
    herschel_band: int | None, size_in_beams: np.ndarray, wing: np.ndarray | float = 0.0
) -> np.ndarray:
    """1 for any other beam, which is taken to be Gaussian. What a fit has already put into wings is not added twice."""
    if herschel_band is None:
        return np.ones(len(size_in_beams))
    fitted = profile_area(np.maximum(wing, 0)) / profile_area(np.zeros(1))
    return np.maximum(np.interp(size_in_beams, *CORRECTIONS[herschel_band]) / fitted, 1)
