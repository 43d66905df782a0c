"""What the pipeline does in one window. Positions that come in and go out are the field's."""

from dataclasses import replace
from functools import partial

import numpy as np

from gpusources.inputs.field import Prepared
from gpusources.method.data import Sources
from gpusources.method.filaments.crests import crest_points, without_sources
from gpusources.method.job import Survey
from gpusources.method.products import BandProducts, shapes_of
from gpusources.outputs.images import Picture, ScaleRecorder
from gpusources.outputs.kinds import kinds_of
from gpusources.run.monitor import Recording
from gpusources.run.windows import Outcome, Window
from gpusources.sky.frame import DENSITY

#: The scratch images that filaments are measured in.
SOURCE_FREE, SOURCE_LIGHT = "source-free", "source-light"
BEYOND = 99  # pixels: a position far off the image is as uncovered just beyond its edge


def survey(asked: Survey, known: dict[str, np.ndarray], window: Window) -> Outcome:
    return {"part": asked.measure(window.job(known=known), window.setup.settings.steps.parameters, window.tile)}, None


def find(known: dict[str, np.ndarray], window: Window) -> Outcome:
    """The window's sources, and their `rows` among the given positions if there are such."""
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
    sources, offsets = setup.settings.steps.find(window.job(given=given, known=known, recorder=recording))
    recorder.close()
    window.keep_only_observed()
    notes = {"device": window.backend.name, "tables": dict(window.monitor.tables), "offsets": offsets.tolist()}
    return sources.moved(left, top).arrays() | {"rows": rows}, notes


def products(sources: Sources, window: Window) -> Outcome:
    """Emit the images of each band. Gives the profiles, the cut-outs, and the points of crests."""
    setup, (top, left) = window.setup, window.tile.origin
    sources, arrays, profiles = sources.moved(-left, -top), {}, []
    with window.monitor.stage("products"):
        for number, channel in enumerate(window.channels):
            made = BandProducts(window.backend, channel.observed, sources, number, setup.settings.steps.fitted)
            _emit_band(window, number, made)
            profiles.append(made.profiles())
            for cutout in made.cutouts() if "cutouts" in setup.settings.save else ():
                arrays[f"cutout {number} {cutout.row} {cutout.top + top} {cutout.left + left}"] = cutout.image
            del made  # or two bands' images would be held at once
            window.monitor.advance(1 / len(window.bands))
        if window.temperature is not None:
            density = window.bands[-1]
            window.emit(Picture("density", DENSITY, lambda: density().observed))
            window.emit(Picture("temperature", DENSITY, window.temperature))
    if setup.filaments is not None:
        with window.monitor.stage("filaments"):
            arrays["points"] = _crests(window, sources, setup.filaments)
    return arrays | {"profiles": np.array(profiles)}, None


def _emit_band(window: Window, number: int, made: BandProducts) -> None:
    setup, band, name = window.setup, window.bands[number], window.setup.frame.bands[number].name
    background, in_memory = made.background(), setup.field.is_in_memory(number)
    window.emit(Picture("background", name, background))
    window.emit(Picture("subtracted", name, lambda: band().observed - background))
    window.emit(Picture("footprints", name, made.footprints()))
    for kind in kinds_of("product", (*setup.settings.save, *["observed"] * in_memory)):
        window.emit(Picture(kind, name, (lambda: band().observed) if kind == "observed" else getattr(made, kind)()))
    if "detection" in setup.settings.save and setup.settings.steps.fitted:  # the paper preset hands over its own
        window.emit(Picture("detection", name, partial(_searched, band())))
    if in_memory and (own := band().detection) is not None:  # so that the run can be repeated
        is_image = "detection_image" in setup.field.maps[number].layers
        window.emit(Picture("searched", name, own if is_image else np.isfinite(own).astype(np.uint8)))


def _searched(band: Prepared) -> np.ndarray:
    return next(image for image in (band.corrected, band.detection, band.observed) if image is not None)


def _crests(window: Window, sources: Sources, band: int) -> np.ndarray:
    """The rows of `Points` in the tile's core. Tentative sources stay in the image, as many are bits of filaments."""
    backend, settings, plane = window.backend, window.setup.settings, window.channels[band].observed
    light = shapes_of(backend, plane, sources[sources.reliable], band, settings.steps.fitted)
    image, unit = without_sources(backend, plane, light), np.float32(plane.unit)
    host = np.where(backend.download(plane.valid), backend.download(image) * unit + plane.offset, np.float32(np.nan))
    window.emit(Picture(SOURCE_FREE, "", host))
    window.emit(Picture(SOURCE_LIGHT, "", backend.download(light) * unit))
    points = crest_points(backend, replace(plane, image=image), settings.tuning.filaments).moved(
        *window.tile.origin[::-1]
    )
    return np.array(list(points[window.tile.depth(points.x, points.y) >= 0].arrays().values()))
