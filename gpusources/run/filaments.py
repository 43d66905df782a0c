"""The filaments of a run: points of crests from each window, and then lines and profiles for the whole field."""

import math

import numpy as np
from astropy.table import Table

from gpusources.backends.protocol import Backend
from gpusources.errors import InputError
from gpusources.method.data import Plane, Sources
from gpusources.method.filaments import profiles
from gpusources.method.filaments.crests import Points, crest_points, without_sources
from gpusources.method.filaments.tracing import trace
from gpusources.method.products import shapes_of
from gpusources.outputs.filaments import filament_tables
from gpusources.sky.frame import Frame

Pair = tuple[np.ndarray, np.ndarray]


def filament_band(frame: Frame, name: str | None) -> int:
    """The named band, else the column density, else the detection band nearest to 250 microns."""
    names = [band.name for band in frame.bands]
    if name is not None:
        named = [n for n, band in enumerate(frame.bands) if name in (band.name, band.title)]
        if not named:
            raise InputError(f"--filament-band names {name!r}, but the bands are: {', '.join(names)}.")
        return named[0]
    ranks = [(not b.is_density, not b.detect, abs(math.log((b.wavelength or 1) / 250))) for b in frame.bands]
    return ranks.index(min(ranks))


def search_window(backend: Backend, plane: Plane, sources: Sources, band: int, fitted: bool) -> tuple[Points, Pair]:
    """The points, the band without its sources, and their light. Tentative ones stay, as many are bits of filaments."""
    light = shapes_of(backend, plane, sources[sources.reliable], band, fitted)
    image, unit = without_sources(backend, plane, light), np.float32(plane.unit)
    host = np.where(backend.download(plane.valid), backend.download(image) * unit + plane.offset, np.float32(np.nan))
    return crest_points(backend, plane, image), (host, backend.download(light) * unit)


def measure_field(
    frame: Frame,
    band: int,
    points: Points,
    image: np.ndarray,
    light: np.ndarray,
    skeleton: np.ndarray,
    alone: np.ndarray,
) -> dict[str, Table]:
    """The tables. `skeleton` and `alone` come as zeros, and are drawn into."""
    facts = frame.bands[band]
    beam = facts.fwhm / frame.grid.pixel
    found = (profiles.measure(image, light, line, beam, frame.max_size(facts)) for line in trace(points, beam))
    filaments = sorted(filter(None, found), key=lambda filament: -filament.crest * len(filament.places))
    for number, filament in reversed(list(enumerate(filaments, 1))):
        profiles.paint(image, filament, number, alone, skeleton)
    return filament_tables(frame, facts, filaments)
