"""What the pipeline does in one window. Positions that come in and go out are the field's."""

import math
from dataclasses import replace

import numpy as np

from gpusources.method.data import Sources
from gpusources.method.filaments.crests import crest_points, without_sources
from gpusources.method.job import Survey
from gpusources.method.planes import to_host
from gpusources.method.products import shapes_of
from gpusources.method.stars import lone_stars
from gpusources.outputs.images import Picture, ScaleRecorder
from gpusources.outputs.kinds import kinds_of
from gpusources.run.monitor import Recording
from gpusources.run.products import band_products
from gpusources.run.windows import Outcome, Window

#: The scratch images that filaments are measured in.
SOURCE_FREE, SOURCE_LIGHT = "source-free", "source-light"
STARS = "stars "  # with a band's number, the name of its `Stars` in an outcome
BEYOND = 99  # pixels: a position far off the image is as uncovered just beyond its edge


def survey(asked: Survey, known: dict[str, np.ndarray], window: Window) -> Outcome:
    """Return a window's part of what the preset needs of the whole field."""
    return {"part": asked.measure(window.job(known=known), window.setup.settings.steps.parameters, window.tile)}, None


def find(known: dict[str, np.ndarray], window: Window) -> Outcome:
    """Return the window's sources, their `rows` among any given positions, and the stars of unknown beams."""
    setup, tile, (top, left) = window.setup, window.tile, window.tile.origin
    given, rows, save = None, np.empty(0, int), setup.settings.save
    if setup.field.positions is not None:
        shapes = setup.field.positions.shapes
        rows = np.flatnonzero(tile.holds(*setup.frame.grid.nearest(shapes.x, shapes.y)))
        given = shapes[rows].moved(-left, -top)
        given.x, given.y = (
            np.clip(v, -BEYOND, n + BEYOND) for v, n in zip((given.x, given.y), tile.shape[::-1], strict=True)
        )
    recorder = ScaleRecorder(tile.shape, save, window.emit)
    recording = Recording(window.monitor, recorder) if kinds_of("method", save) + kinds_of("scale", save) else None
    job = window.job(given=given, all_given=setup.all_given, known=known, recorder=recording)
    sources, offsets = setup.settings.steps.find(job)
    recorder.close()
    notes = {"device": window.backend.name, "tables": dict(window.monitor.tables), "offsets": offsets.tolist()}
    uses_noise = setup.settings.steps.parameters.uneven_noise
    notes["noise"] = [band().noise_origin if uses_noise else "" for band in window.bands.bands]
    arrays = sources.moved(left, top).arrays() | {"rows": rows}
    for number, facts in enumerate(setup.frame.bands):
        if facts.profile.error and setup.settings.steps.fitted and not setup.beams_known:
            stars = lone_stars(job.observed[number], sources, number)
            arrays[f"{STARS}{number}"] = stars._replace(x=stars.x + left, y=stars.y + top).table()
    return arrays, notes


def products(sources: Sources, window: Window) -> Outcome:
    """Return the profiles, the cut-outs and the points of crests, and emit the images of each band."""
    setup, (top, left) = window.setup, window.tile.origin
    sources, arrays, bands = sources.moved(-left, -top), {}, window.bands

    def emit_band(number: int) -> np.ndarray:
        made = band_products(bands, sources, number)
        for kind, image in made.images.items():
            window.emit(Picture(kind, setup.frame.bands[number].name, image))
        for cutout in made.cutouts:
            arrays[f"cutout {number} {cutout.row} {cutout.top + top} {cutout.left + left}"] = cutout.image
        window.monitor.advance(1 / len(setup.frame.bands))
        return made.profiles

    # The column density is the last band, and takes longest. It goes first, so that two threads end together.
    backwards = range(len(setup.frame.bands))[::-1]
    with window.monitor.stage("products"):
        profiles = window.backend.each(emit_band, backwards, math.prod(window.tile.shape))[::-1]
    if setup.filaments is not None:
        with window.monitor.stage("filaments"):
            arrays["points"] = _crests(window, sources, setup.filaments)
    return arrays | {"profiles": np.array(profiles)}, None


def _crests(window: Window, sources: Sources, band: int) -> np.ndarray:
    """Return the rows of `Points` in the tile's core.

    Tentative sources stay in the image, as many are bits of filaments.
    """
    backend, settings, plane = window.backend, window.setup.settings, window.bands.on_grid(band)
    light = shapes_of(backend, plane, sources[sources.reliable], band, settings.steps.fitted)
    image, unit = without_sources(backend, plane, light), np.float32(plane.unit)
    window.emit(Picture(SOURCE_FREE, "", to_host(backend, replace(plane, image=image)).get()))
    window.emit(Picture(SOURCE_LIGHT, "", backend.download(light) * unit))
    points = crest_points(backend, replace(plane, image=image), settings.tuning.filaments).moved(
        *window.tile.origin[::-1]
    )
    return np.array(list(points[window.tile.depth(points.x, points.y) >= 0].arrays().values()))
