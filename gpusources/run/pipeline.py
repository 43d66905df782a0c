"""The steps of an extraction, in order. They run over windows, and what needs the whole field is gathered here."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Column, Table

from gpusources.method.data import Sources
from gpusources.method.filaments.crests import Points
from gpusources.method.flags import Doubt
from gpusources.method.products import PROFILE_RADII, Cutout
from gpusources.method.stars import Stars
from gpusources.method.tiles import Tile, choose_copies, whole_field
from gpusources.outputs import tables
from gpusources.outputs.catalog import add_primary_beam, build_catalog, declared, ranking
from gpusources.outputs.extraction import Extraction, Tables
from gpusources.outputs.filaments import add_filaments
from gpusources.outputs.image_set import Images
from gpusources.outputs.images import ImageMaker, Picture
from gpusources.outputs.kinds import FILAMENT_IMAGES
from gpusources.run import filaments, findings, steps
from gpusources.run.bands import DeviceBands
from gpusources.run.canvas import Canvas
from gpusources.run.monitor import Monitor
from gpusources.run.products import Products, band_products, image_kinds
from gpusources.run.setup import Setup
from gpusources.run.windows import Outcome, Windows

#: Gives each band's `BandProducts.profiles`.
Profiles = Callable[[], list[np.ndarray]]


class Merged(NamedTuple):
    """The sources of all windows, in order of falling significance."""

    sources: Sources
    ids: np.ndarray
    device: str
    offsets: np.ndarray  # of the bands: see `alignment.offsets`
    stars: dict[int, Stars]  # by the number of each band whose beam is a guess
    setup: Setup  # with the beams that they were fitted under


def extract(setup: Setup, windows: Windows, monitor: Monitor) -> Extraction:
    """Return the catalog, images and tables of a field whose `windows` are open."""
    found = find_sources(setup, windows, monitor)
    setup = found.setup
    later = windows.bands_for_later() if setup.filaments is None else None
    if later:
        profiles, points = _put_off_products(setup, windows.canvas, found, later), list[Points]()
    else:
        profiles, points = _make_products(setup, windows, found)
    windows.release()
    of_filaments = {}
    if setup.filaments is not None:
        with monitor.stage("filaments"):
            of_filaments = _measure_filaments(setup, windows, setup.filaments, points)
    with monitor.stage("products"):
        return _assemble(setup, windows, found, profiles, of_filaments, monitor)


def find_sources(setup: Setup, windows: Windows, monitor: Monitor) -> Merged:
    """Return the field's sources. If they show another beam or an offset, they are found again with that put right."""
    found = _search(setup, windows, monitor)
    if setup.settings.steps.fitted and not setup.beams_known:
        shown = findings.corrections(setup.frame, found.sources, found.stars, found.offsets)
        found = found._replace(setup=found.setup.corrected(shown))
        if findings.changes_the_fit(setup.frame, shown):
            monitor.tables.clear()
            windows.use(found.setup)
            found = _search(found.setup, windows, monitor)
    windows.use(found.setup)
    for number, origin in found.setup.noise_origins.items():
        monitor.say(f"Band {setup.frame.bands[number].name}: detected against its uneven noise, from the {origin}.")
    findings.warn_of_maps(found.setup.frame, found.sources, found.offsets, setup.settings.steps.fitted, monitor)
    return found


def _search(setup: Setup, windows: Windows, monitor: Monitor) -> Merged:
    """Return the sources of all windows. Several windows first share what the preset needs of the whole field."""
    preset, known = setup.settings.steps, dict[str, np.ndarray]()
    for survey in preset.surveys(preset.parameters) if len(windows.tiles) > 1 else ():
        step = partial(steps.survey, survey, dict(known))
        parts = ((tile, arrays["part"]) for tile, (arrays, _) in windows.visit(survey.name, partial(_always, step)))
        known[survey.name] = survey.merge(setup.frame, preset.parameters, parts)
    outcomes = dict(windows.visit("sources", partial(_always, partial(steps.find, known))))
    return _merge(setup, {tile: outcomes[tile] for tile in windows.tiles}, monitor)


def _always(step: partial[Outcome], tile: Tile) -> partial[Outcome]:
    return step


def _merge(setup: Setup, found: dict[Tile, Outcome], monitor: Monitor) -> Merged:
    frame, positions = setup.frame, setup.field.positions
    parts = [Sources(**{item.name: arrays[item.name] for item in fields(Sources)}) for arrays, _ in found.values()]
    sources, owner = Sources.join(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    depth = np.concatenate([tile.depth(*frame.grid.nearest(p.x, p.y)) for tile, p in zip(found, parts, strict=True)])
    if positions is None:
        beam = min(band.fwhm for band in frame.bands) / frame.grid.pixel
        sources = sources[choose_copies(sources.x, sources.y, owner, depth, beam)]
        sources, ids = sources[ranking(sources, frame.detect)], np.arange(1, len(sources) + 1)
    else:
        rows = np.concatenate([arrays["rows"] for arrays, _ in found.values()])
        deepest_first = np.argsort(-depth, kind="stable")
        sources = sources[deepest_first[np.unique(rows[deepest_first], return_index=True)[1]]]
        order = ranking(sources, frame.detect)
        order = order[~np.isin(positions.ids[order], setup.unlisted)]
        sources, ids = sources[order], positions.ids[order]
        if setup.accepted is not None:
            sources.doubt[:] = np.where(np.isin(ids, list(setup.accepted)), 0, Doubt.FAINT)
    busiest = list(found.values())[int(np.argmax([len(part) for part in parts]))][1]
    monitor.tables.update(busiest["tables"])
    origins = {n: origin for _, notes in found.values() for n, origin in enumerate(notes["noise"]) if origin}
    setup = replace(setup, noise_origins=origins)
    return Merged(sources, ids, busiest["device"], np.array(busiest["offsets"]), _own_stars(found), setup)


def _own_stars(found: dict[Tile, Outcome]) -> dict[int, Stars]:
    """Return the stars in the cores of all windows, by the number of their band."""
    by_band = defaultdict(list)
    for tile, (arrays, _) in found.items():
        for name in (name for name in arrays if name.startswith(steps.STARS)):
            stars = Stars.of_table(arrays[name])
            by_band[int(name.removeprefix(steps.STARS))].append(arrays[name][tile.depth(stars.x, stars.y) >= 0])
    return {band: Stars.of_table(np.concatenate(parts)) for band, parts in by_band.items()}


def _put_off_products(setup: Setup, canvas: Canvas, found: Merged, bands: Callable[[], DeviceBands]) -> Profiles:
    """Give the canvas images that are made, a band at a time, when they are first asked for."""
    frame, sources = setup.frame, found.sources.copy()
    whole = whole_field(frame.grid.shape)

    @cache
    def made(number: int) -> Products:
        return band_products(bands(), sources, number)

    def image(number: int, kind: str) -> np.ndarray:
        return Picture(kind, "", made(number).images[kind]).pixels

    def cutouts(number: int) -> Any:
        return ImageMaker(frame).cutouts(frame.bands[number].name, made(number).cutouts, found.ids)

    for number, facts in enumerate(frame.bands):
        for kind in image_kinds(setup, number):
            canvas.put(whole, Picture(kind, facts.name, partial(image, number, kind)))
        if "cutouts" in setup.settings.save:
            canvas.add(f"cutouts-{facts.name}", partial(cutouts, number))
    return lambda: [made(number).profiles for number in range(len(frame.bands))]


def _make_products(setup: Setup, windows: Windows, found: Merged) -> tuple[Profiles, list[Points]]:
    """Return each band's profiles, and the points of crests. The images go to the canvas."""
    sources, bands = found.sources, setup.frame.bands
    x, y = setup.frame.grid.nearest(sources.x, sources.y)
    near = {tile: np.flatnonzero(tile.holds(x, y)) for tile in windows.tiles}
    profiles = np.full((len(bands), len(sources), 4, len(PROFILE_RADII)), np.nan)
    points, cutouts = {}, [list[Cutout]() for _ in bands]
    for tile, (arrays, _) in windows.visit("images", lambda tile: partial(steps.products, sources[near[tile]])):
        rows = near[tile]
        own = tile.depth(x[rows], y[rows]) >= 0
        profiles[:, rows[own]] = arrays["profiles"][:, own]
        if "points" in arrays:
            points[tile] = Points(*arrays["points"])
        for name in (name for name in arrays if name.startswith("cutout")):
            band, row, top, left = map(int, name.split()[1:])
            cutouts[band] += [Cutout(int(rows[row]), top, left, arrays[name])] * bool(own[row])
    for facts, parts in zip(bands, cutouts, strict=True) if "cutouts" in setup.settings.save else ():
        parts.sort(key=lambda cutout: cutout.row)
        windows.canvas.add(
            f"cutouts-{facts.name}", partial(ImageMaker(setup.frame).cutouts, facts.name, parts, found.ids)
        )
    return partial(list, profiles), [points[tile] for tile in windows.tiles if tile in points]


def _measure_filaments(setup: Setup, windows: Windows, band: int, points: list[Points]) -> dict[str, Table]:
    canvas, name = windows.canvas, setup.frame.bands[band].name
    skeleton, alone = (
        canvas.blank(Picture(kind, name, np.empty(0)), dtype)
        for kind, dtype in zip(FILAMENT_IMAGES, ("i4", "f4"), strict=True)
    )
    image, light = canvas.pixels(steps.SOURCE_FREE), canvas.pixels(steps.SOURCE_LIGHT)
    parameters = setup.settings.tuning.filaments
    return filaments.measure_field(setup.frame, band, Points.join(points), image, light, skeleton, alone, parameters)


def catalog_of(setup: Setup, found: Merged) -> Table:
    """Return the catalog. Given positions bring their names, and keep their places even if they lie far off the map."""
    sources, settings, positions = found.sources, setup.settings, setup.field.positions
    parameters = asdict(settings.tuning.preset) | (asdict(settings.tuning.filaments) if settings.filaments else {})
    meta = {"device": found.device, "settings": setup.stored_settings(), "parameters": parameters}
    if positions is not None:
        by_id = np.argsort(positions.ids)
        rows = by_id[np.searchsorted(positions.ids[by_id], found.ids)]
        sources.x, sources.y = positions.shapes.x[rows], positions.shapes.y[rows]
    catalog = build_catalog(setup.frame, sources, found.ids, settings.steps.fitted, meta)
    for band, beam in zip(catalog.meta["bands"], findings.measured_beams(setup.frame, sources), strict=True):
        band["measured_beam"] = beam
    for number, origin in setup.noise_origins.items():
        catalog.meta["bands"][number]["origins"]["noise"] = origin
    for item in (item for item in setup.field.maps if "primary_beam" in item.layers):
        add_primary_beam(catalog, item.name, setup.field.primary_beam_at(item, sources.x, sources.y))
    if positions is not None and positions.names is not None:
        catalog.add_column(declared("name", Column(positions.names[rows], dtype=str)), 1, "name")
    return catalog


def _assemble(
    setup: Setup, windows: Windows, found: Merged, profiles: Profiles, of_filaments: dict[str, Table], monitor: Monitor
) -> Extraction:
    frame, catalog, pixel = setup.frame, catalog_of(setup, found), setup.frame.grid.pixel
    diagnostics = {name: list(monitor.tables[name]) for name in tables.DIAGNOSTICS}
    as_found = catalog.copy()  # the user may change the result's catalog before its tables are made

    def all_tables() -> Tables:
        by_band = profiles()
        made = {
            "colours": tables.colours(as_found),
            "intensities": tables.intensities(as_found, found.sources, by_band),
            "profiles": tables.profile_table(as_found, by_band, pixel),
        }
        made |= {name: tables.diagnostics(name, rows, pixel) for name, rows in diagnostics.items()}
        return Tables(made | of_filaments)

    if of_filaments:
        add_filaments(catalog, of_filaments, pixel)
    log = {"title": frame.title, "warnings": monitor.warnings, "seconds": monitor.seconds}
    images = dict(sorted(windows.canvas.finish().items()))  # two bands are made at a time, in no fixed order
    return Extraction(catalog, Images(images, frame.grid), cache(all_tables), log)
