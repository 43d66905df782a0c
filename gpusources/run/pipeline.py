"""The steps of an extraction, in order. They run over windows, and what needs the whole field is gathered here."""

from dataclasses import asdict
from functools import partial
from typing import NamedTuple

import numpy as np
from astropy.table import Column, Table

from gpusources import backends
from gpusources.method.data import Sources
from gpusources.method.filaments.crests import Points
from gpusources.method.products import PROFILE_RADII, Cutout
from gpusources.method.tiles import Tile, choose_copies
from gpusources.outputs import tables
from gpusources.outputs.catalog import build_catalog, declared, ranking
from gpusources.outputs.filaments import add_filaments
from gpusources.outputs.images import ImageMaker, Picture
from gpusources.outputs.kinds import FILAMENT_IMAGES
from gpusources.run import filaments, findings, steps
from gpusources.run.cores import with_physics
from gpusources.run.monitor import Monitor
from gpusources.run.setup import Setup
from gpusources.run.windows import Outcome, WholeField, Windows
from gpusources.store.folder import Folder
from gpusources.store.result import Result, write_result


class Merged(NamedTuple):
    """The sources of all windows, in order of falling significance."""

    sources: Sources
    ids: np.ndarray
    device: str


def extract_field(setup: Setup, monitor: Monitor, folder: Folder | None = None) -> Result | None:
    """As one window."""
    with WholeField(setup, monitor, folder) as windows:
        return extract(setup, windows, monitor, folder)


def extract(setup: Setup, windows: Windows, monitor: Monitor, folder: Folder | None) -> Result | None:
    """Extract, and with a `folder` also checkpoint and write. Returns None if it already holds this run."""
    contents = windows.contents()
    if folder and folder.begin(setup.key(contents), setup.own_files(), setup.files()):
        return None
    found = find_sources(setup, windows, monitor)
    profiles, points = _make_products(setup, windows, found)
    windows.release()
    of_filaments = {}
    if setup.filaments is not None:
        with monitor.stage("filaments"):
            of_filaments = _measure_filaments(setup, windows, setup.filaments, points)
    with monitor.stage("products"):
        result = _assemble(setup, windows, found, profiles, of_filaments, monitor)
    if setup.settings.edits:
        from gpusources.run.editing import edited  # it runs this pipeline for the rows that it changes

        with monitor.stage("edits"):
            result = edited(result, setup.settings.edits, monitor)
    if folder:
        with monitor.stage("writing"):
            write_result(result, folder, setup.settings.threads or backends.available_threads())
    return result


def find_sources(setup: Setup, windows: Windows, monitor: Monitor) -> Merged:
    """Several windows first share what the preset needs of the whole field."""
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
    parts = [Sources(**{name: a for name, a in arrays.items() if name != "rows"}) for arrays, _ in found.values()]
    sources, owner = Sources.join(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    depth = np.concatenate([tile.depth(*frame.grid.nearest(p.x, p.y)) for tile, p in zip(found, parts, strict=True)])
    if positions is None:
        beam = min(band.fwhm for band in frame.bands) / frame.grid.pixel
        sources = sources[choose_copies(sources.x, sources.y, owner, depth, beam)]
        sources, ids = sources[ranking(sources, frame.detect)], np.arange(1, len(sources) + 1)
        findings.doubt_on_rims(setup, sources)
    else:
        rows = np.concatenate([arrays["rows"] for arrays, _ in found.values()])
        deepest_first = np.argsort(-depth, kind="stable")
        sources = sources[deepest_first[np.unique(rows[deepest_first], return_index=True)[1]]]
        order = ranking(sources, frame.detect)
        sources, ids = sources[order], positions.ids[order]
    busiest = list(found.values())[int(np.argmax([len(part) for part in parts]))][1]
    monitor.tables.update(busiest["tables"])
    findings.warn_of_maps(frame, sources, np.array(busiest["offsets"]), monitor)
    return Merged(sources, ids, busiest["device"])


def _make_products(setup: Setup, windows: Windows, found: Merged) -> tuple[list[np.ndarray], list[Points]]:
    """The images go to the canvas. Gives each band's profiles, and the points of crests."""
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
        windows.canvas.add(f"cutouts-{facts.name}", ImageMaker(setup.frame).cutouts(facts.name, parts, found.ids))
    return list(profiles), [points[tile] for tile in windows.tiles if tile in points]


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
    """Given positions bring their names, and keep their places even if they lie far off the map."""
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
    if positions is not None and positions.names is not None:
        catalog.add_column(declared("name", Column(positions.names[rows], dtype=str)), 1, "name")
    return catalog


def _assemble(
    setup: Setup,
    windows: Windows,
    found: Merged,
    profiles: list[np.ndarray],
    of_filaments: dict[str, Table],
    monitor: Monitor,
) -> Result:
    frame, catalog, pixel = setup.frame, catalog_of(setup, found), setup.frame.grid.pixel
    made = {
        "colours": tables.colours(catalog),
        "intensities": tables.intensities(catalog, found.sources, profiles),
        "profiles": tables.profile_table(catalog, profiles, pixel),
    }
    made |= {name: tables.diagnostics(name, monitor.tables[name], pixel) for name in tables.DIAGNOSTICS}
    if of_filaments:
        add_filaments(catalog, of_filaments, pixel)
    record = {"title": frame.title, "warnings": monitor.warnings, "seconds": monitor.seconds}
    result = Result(catalog, windows.canvas.finish(), made | of_filaments, record)
    return with_physics(result, setup.settings.physics) if setup.settings.physics else result
