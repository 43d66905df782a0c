"""The flux in the wings of Herschel's beams, which a fit takes for background."""

import numpy as np

from gpusources.method.default.model import profile_area

#: By band: the measured FWHM over the beam's, and the factor. `bench/aperture.py` derives them
#: from Gaussian sources under the real point-spread functions.
CORRECTIONS = {
    70: ((1.14, 1.42, 1.98, 2.94), (1.61, 1.34, 1.17, 1.1)),
    100: ((1.0, 1.12, 1.67, 2.76), (1.05, 1.36, 1.23, 1.12)),
    160: ((1.05, 1.29, 1.81, 2.87), (1.43, 1.33, 1.17, 1.05)),
    250: ((1.02, 1.2, 1.72, 2.77), (1.17, 1.28, 1.18, 1.09)),
    350: ((1.01, 1.19, 1.7, 2.76), (1.11, 1.22, 1.14, 1.06)),
    500: ((1.01, 1.18, 1.71, 2.76), (1.08, 1.2, 1.12, 1.04)),
}


def aperture_correction(
    herschel_band: int | None, size_in_beams: np.ndarray, wing: np.ndarray | float = 0.0
) -> np.ndarray:
    """1 for any other beam, which is taken to be Gaussian. What a fit has already put into wings is not added twice."""
    if herschel_band is None:
        return np.ones(len(size_in_beams))
    fitted = profile_area(np.maximum(wing, 0)) / profile_area(np.zeros(1))
    return np.maximum(np.interp(size_in_beams, *CORRECTIONS[herschel_band]) / fitted, 1)
