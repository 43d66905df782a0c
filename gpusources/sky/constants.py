"""Numbers of geometry and units that every layer shares."""

import math

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
#: Area under a Gaussian of unit peak and unit FWHM.
GAUSSIAN_AREA = math.pi / (4 * math.log(2))
#: Jy per square arcsec at a surface brightness of 1 MJy/sr.
JY_PER_ARCSEC2 = 1e6 * math.radians(1 / 3600) ** 2
