"""The filaments of a run: lines and profiles for the whole field."""

import numpy as np
from astropy.table import Table

from gpusources.method.filaments import profiles
from gpusources.method.filaments.crests import Points
from gpusources.method.filaments.parameters import FilamentParameters
from gpusources.method.filaments.tracing import trace
from gpusources.outputs.filaments import filament_tables
from gpusources.sky.frame import Frame


def measure_field(
    frame: Frame,
    band: int,
    points: Points,
    image: np.ndarray,
    light: np.ndarray,
    skeleton: np.ndarray,
    alone: np.ndarray,
    parameters: FilamentParameters,
) -> dict[str, Table]:
    """Return the tables of the filaments. `skeleton` and `alone` come as zeros, and are drawn into."""
    facts = frame.bands[band]
    beam = facts.fwhm / frame.grid.pixel
    widest = parameters.filament_widest * frame.max_size(facts)
    measured = (profiles.measure(image, light, line, beam, widest) for line in trace(points, beam, parameters))
    found = (one for one in measured if one and one.is_elongated(parameters.filament_elongation))
    filaments = sorted(found, key=lambda filament: -filament.crest * len(filament.places))
    for number, filament in reversed(list(enumerate(filaments, 1))):
        profiles.paint(image, filament, number, alone, skeleton)
    return filament_tables(frame, facts, filaments)
