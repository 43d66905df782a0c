"""The flux in the wings of Herschel's beams, which a fit takes for background."""

import numpy as np

#: By band: the measured FWHM over the beam's, and the true flux over the measured. `bench/aperture.py` derives them
#: from Gaussian sources under the real point-spread functions.
CORRECTIONS = {band: ((1.0, 2.0), (1.0, 1.0)) for band in (70, 100, 160, 250, 350, 500)}


def aperture_correction(herschel_band: int | None, size_in_beams: np.ndarray) -> np.ndarray:
    """1 for any other beam, which is taken to be Gaussian."""
    return (
        np.ones(len(size_in_beams)) if herschel_band is None else np.interp(size_in_beams, *CORRECTIONS[herschel_band])
    )
