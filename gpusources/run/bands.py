"""Bands on the device."""

from dataclasses import replace

import numpy as np

from gpusources.backends.protocol import Backend
from gpusources.inputs.field import Prepared
from gpusources.method.data import BeamParts, Channel, Plane
from gpusources.method.saturation import mend
from gpusources.sky.frame import Frame

#: Below this many microns a band shows heat more than mass, unless it is the longest that is searched.
COLD_WAVELENGTH = 200.0


def upload(backend: Backend, frame: Frame, band: Prepared, origin: tuple[int, int] = (0, 0)) -> Channel:
    """`origin` is the row and column of the field at which the band's pixels start."""
    x, y = (frame.grid.wcs.wcs.crpix - 1 - origin[::-1]).round(6).tolist()
    facts = band.facts
    longest = max(other.wavelength or np.inf for other in frame.bands if other.detect)
    cold = (facts.wavelength or np.inf) >= min(COLD_WAVELENGTH, longest)
    wings = None
    if facts.wings and facts.wings.share < 1:
        core, wing = (facts.beam_size + extra / frame.grid.pixel**2 * np.eye(2) for extra in facts.wings[2:4])
        wings = BeamParts(facts.wings.share, core, wing)

    def plane(image: np.ndarray, measured: bool = not facts.derived) -> Plane:
        image, holes = mend(image, facts.beam_size) if measured else (image, [])
        return replace(
            Plane.upload(backend, facts.name, image, facts.beam_size, frame.max_size(facts)),
            wings=wings,
            beam_error=facts.beam_error,
            warm=facts.is_flux and not cold,
            anchor=(x, y),
            halo=frame.halo,
            derived=facts.derived,
            holes=tuple(holes),
        )

    observed = plane(band.observed)
    detection = observed if band.detection is None else plane(band.detection)
    if band.corrected is not None:
        detection = replace(plane(band.corrected, False), warm=False)
    return Channel(
        observed, detection, facts.detect, facts.detection_unit is None, facts.wavelength, band.detection is not None
    )
