"""`extract --tile`: a field in overlapping tiles, merged into one catalog and full-size images.

Each tile is visited three times: to see that each band has something in it, for its sources, and, once those are
merged, for its images. The paper preset adds its surveys. Each visit leaves a checkpoint.
Workers only read: all writing is done here.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from gpusources import backends
from gpusources.backends.protocol import Backend
from gpusources.errors import InputError
from gpusources.inputs.field import Prepared, check_content, content
from gpusources.method import ellipses
from gpusources.method.data import Sources
from gpusources.method.filaments.crests import Points
from gpusources.method.products import PROFILE_RADII, BandProducts
from gpusources.method.tiles import Tile, lay_tiles
from gpusources.outputs.catalog import ranking
from gpusources.outputs.filaments import FILAMENT_IMAGES
from gpusources.outputs.images import ImageMaker, create_blank, mapped_pixels, write_window
from gpusources.run import extraction, filaments, findings, memory, steps
from gpusources.run.monitor import Monitor
from gpusources.run.result import BAND_PRODUCTS, ImageSource, Result, write_result
from gpusources.run.setup import Setup
from gpusources.run.stages import Stages
from gpusources.run.steps import Survey
from gpusources.run.storage import STATE, Folder, digest
from gpusources.sky.frame import DENSITY
from gpusources.survey.cluster import Cluster, task_device

Outcome = tuple[dict[str, np.ndarray], Any]  # as in a checkpoint
Outcomes = Iterator[tuple[Tile, Outcome]]
Task = Callable[[Tile], Callable[[], Outcome]]
SCRATCH = ("source-free", "source-light")  # the images that filaments are measured in
TILED_SAVES = ("observed", "shapes", "errors")


def extract_tiles(setup: Setup, monitor: Monitor, folder: Folder) -> Result | None:
    settings = setup.settings
    if lacking := [kind for kind in settings.save if kind not in TILED_SAVES]:
        raise InputError(
            f"--save {lacking[0]} does not work with --tile. Take a cut-out with --center and --size for it."
        )
    margin = setup.frame.halo
    tiles = lay_tiles(setup.frame.grid.shape, settings.tile or 0, margin)
    monitor.say(f"Tiles: {len(tiles)}, with halos of {margin} pixels")
    with Cluster(settings.workers, settings.scheduler, settings.device) as cluster:
        if not settings.scheduler:
            memory.require(
                setup, backends.select("cpu"), max((tile.shape for tile in tiles), key=np.prod), settings.workers or 1
            )
        with monitor.stage("reading"):
            stamps = [(str(path.resolve()), _file_digest(path)) for path in setup.files()]
        key = setup.key([digest(stamps)])
        if folder.begin(key, setup.own_files(), setup.files()):
            return None
        resolved = {
            k: v for k, v in setup.resolved().items() if k not in ("device", "threads", "save", "formats", "report")
        }
        visit = partial(_visit, tiles, cluster, monitor, folder)
        search_key = digest(stamps, resolved)
        _check_contents(setup, visit(search_key, "statistics", lambda tile: partial(_contents, setup, tile)))
        known: dict[str, np.ndarray] = {}
        for survey in settings.steps.surveys(settings.steps.parameters):
            outcomes = visit(search_key, survey.name, partial(partial, _survey, setup, survey, dict(known)))
            parts = ((tile, arrays["part"]) for tile, (arrays, _) in outcomes)
            known[survey.name] = survey.merge(setup.frame, settings.steps.parameters, parts)
        outcomes = visit(search_key, "sources", partial(partial, _search, setup, known))
        found = dict(sorted(outcomes, key=lambda item: item[0].name))
        sources, rows, device = _merge_sources(setup, found, monitor)
        order = ranking(sources, setup.frame.detect)
        sources, ids = sources[order], extraction.source_ids(setup.field.positions, rows[order])
        profiles, images, more = _paint_images(setup, tiles, sources, partial(visit, key, "images"), folder, monitor)
    with monitor.stage("writing"):
        catalog = extraction.catalog_of(setup, sources, ids, device)
        result = extraction.assemble(setup, catalog, sources, profiles, images, more, monitor)
        write_result(result, folder)
    for tile in tiles:  # they are as large as the images
        for stage in ("images", *known):
            folder.checkpoints.remove(f"{stage}-{tile.name}")
    return result


def _file_digest(path: Path) -> str:
    with open(path / "catalog.ecsv" if path.is_dir() else path, "rb") as file:
        return hashlib.file_digest(file, "sha1").hexdigest()


def _visit(
    tiles: list[Tile], cluster: Cluster, monitor: Monitor, folder: Folder, key: str, stage: str, task: Task
) -> Outcomes:
    """Each tile's outcome, from its checkpoint or from a new task."""
    with monitor.stage(stage):
        todo = {}
        for number, tile in enumerate(tiles):
            if (saved := folder.checkpoints.load(f"{stage}-{tile.name}", key)) is None:
                todo[number] = task(tile)
            else:
                monitor.advance(1 / len(tiles))
                yield tile, saved
        if len(todo) < len(tiles):
            monitor.say(f"Resumed: the {stage} of {len(tiles) - len(todo)} tile(s) were already done.")
        for number, outcome in cluster.run(todo):
            folder.checkpoints.save(f"{stage}-{tiles[number].name}", key, *outcome)
            monitor.advance(1 / len(tiles))
            yield tiles[number], outcome


@contextmanager
def _opened(setup: Setup, tile: Tile, monitor: Monitor) -> Iterator[tuple[Backend, list[Prepared], np.ndarray | None]]:
    """On a worker: its device, and the tile's window of each band and of the temperature map."""
    with task_device(setup, monitor, tile.shape) as backend:
        yield backend, *setup.derive(backend, setup.read(monitor, tile.window))


def _contents(setup: Setup, tile: Tile) -> Outcome:
    images = [
        [image for image in (band.observed, band.detection) if image is not None]
        for band in setup.read(Monitor(), tile.core)
    ]
    return {}, [[content(image) for image in band] for band in images]


def _check_contents(setup: Setup, outcomes: Outcomes) -> None:
    """Refuse a band that has nothing in any tile."""
    contents = [seen for _, (_, seen) in outcomes]
    for band, item in enumerate(setup.field.maps):
        for plane, (counts, lows, highs) in enumerate(np.array([seen[band] for seen in contents]).transpose(1, 2, 0)):
            if item.detect or not plane:
                check_content(item, int(counts.sum()), lows.min(), highs.max(), detection=bool(plane))


def _survey(setup: Setup, survey: Survey, known: dict[str, np.ndarray], tile: Tile) -> Outcome:
    with _opened(setup, tile, monitor := Monitor()) as (backend, bands, _):
        job = extraction.start_job(backend, setup.frame, bands, Stages(monitor), None, tile.origin)
        return {"part": survey.measure(replace(job, known=known), setup.settings.steps.parameters, tile)}, None


def _search(setup: Setup, known: dict[str, np.ndarray], tile: Tile) -> Outcome:
    monitor, (top, left) = Monitor(), tile.origin
    given, rows = None, np.empty(0, int)
    if setup.field.positions is not None:
        shapes = setup.field.positions.shapes
        x, y = _on_grid(setup, shapes.x, shapes.y)
        rows = np.flatnonzero(replace(tile, core=tile.window).depth(x, y) >= 0)
        given = replace(shapes[rows], x=shapes.x[rows] - left, y=shapes.y[rows] - top)
    with _opened(setup, tile, monitor) as (backend, bands, _):
        job = extraction.start_job(backend, setup.frame, bands, Stages(monitor), given, tile.origin)
        sources, offsets = setup.settings.steps.find(replace(job, known=known))
    sources.x, sources.y = sources.x + left, sources.y + top
    notes = {
        "device": backend.name,
        "warnings": monitor.warnings,
        "tables": monitor.tables,
        "offsets": offsets.tolist(),
    }
    return sources.arrays() | {"rows": rows}, notes


def _on_grid(setup: Setup, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.clip(x, 0, setup.frame.grid.shape[1] - 1), np.clip(y, 0, setup.frame.grid.shape[0] - 1)


def _merge_sources(setup: Setup, found: dict[Tile, Outcome], monitor: Monitor) -> tuple[Sources, np.ndarray, str]:
    """All sources, their rows in the given positions, and the device."""
    parts = [
        Sources(**{name: array for name, array in arrays.items() if name != "rows"}) for arrays, _ in found.values()
    ]
    sources, owner = Sources.join(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    depth = np.concatenate(
        [tile.depth(*_on_grid(setup, part.x, part.y)) for tile, part in zip(found, parts, strict=True)]
    )
    if setup.field.positions is None:
        rows = np.arange(len(sources))
        kept = choose_copies(
            sources.x, sources.y, owner, depth, min(item.fwhm for item in setup.frame.bands) / setup.frame.grid.pixel
        )
    else:
        rows = np.concatenate([arrays["rows"] for arrays, _ in found.values()])
        deepest_first = np.argsort(-depth, kind="stable")
        kept = deepest_first[np.unique(rows[deepest_first], return_index=True)[1]]
        sources.x, sources.y = setup.field.positions.shapes.x[rows], setup.field.positions.shapes.y[rows]
    notes = [outcome[1] for outcome in found.values()]
    for message in dict.fromkeys(message for note in notes for message in note["warnings"]):
        monitor.warn(message)
    busiest = notes[int(np.argmax([len(part) for part in parts]))]
    monitor.tables.update(busiest["tables"])
    findings.warn_of_maps(setup.frame, sources[kept], np.array(busiest["offsets"]), monitor)
    return sources[kept], rows[kept], busiest["device"]


def choose_copies(x: np.ndarray, y: np.ndarray, owner: np.ndarray, depth: np.ndarray, beam: float) -> np.ndarray:
    """The rows to keep, of sources that several tiles may have seen at slightly different places.

    A source belongs to the tile in whose core it lies. Within a beam of a seam, copies are matched and the deepest is
    kept: by cores alone, both or neither might claim it.
    """
    near = np.flatnonzero(depth > -beam)
    i, k = (near[part] for part in ellipses.neighbours(x[near], y[near], np.full(len(near), 0.7 * beam)))
    i, k = i[owner[i] != owner[k]], k[owner[i] != owner[k]]
    kept = depth >= 0
    kept[i] = True
    kept[i[(depth[i] < depth[k]) | ((depth[i] == depth[k]) & (i > k))]] = False
    return np.flatnonzero(kept)


def _products(setup: Setup, tile: Tile, sources: Sources, kinds: list[str]) -> Outcome:
    sources = replace(sources, x=sources.x - tile.origin[1], y=sources.y - tile.origin[0])
    images: dict[str, np.ndarray] = {}
    profiles, points = [], np.empty((4, 0))
    with _opened(setup, tile, Monitor()) as (backend, bands, temperature):
        for number, band in enumerate(bands):
            plane = steps.upload(backend, setup.frame, band, tile.origin).observed
            if number == setup.filaments:
                found, pair = filaments.search_window(backend, plane, sources, number, setup.settings.steps.fitted)
                images |= dict(zip(SCRATCH, pair, strict=True))
                found.x, found.y = found.x + tile.origin[1], found.y + tile.origin[0]
                points = np.array(list(found[tile.depth(found.x, found.y) >= 0].arrays().values()))
            products = BandProducts(backend, plane, sources, number, setup.settings.steps.fitted)
            made = {kind: getattr(products, kind)() for kind in kinds if kind not in ("observed", "subtracted")}
            made |= {"observed": band.observed, "subtracted": band.observed - made["background"]}
            images |= {f"{kind}-{band.name}": made[kind] for kind in kinds}
            profiles.append(products.profiles())
    if temperature is not None:
        images |= {"density": bands[-1].observed, "temperature": temperature}
    return {name: image[tile.own()].copy() for name, image in images.items()} | {
        "profiles": np.array(profiles),
        "points": points,
    }, None


def _paint_images(
    setup: Setup,
    tiles: list[Tile],
    sources: Sources,
    visit: Callable[[Task], Outcomes],
    folder: Folder,
    monitor: Monitor,
) -> tuple[list[np.ndarray], dict[str, ImageSource], dict[str, Table]]:
    """Write the full-size images a core at a time, and gather the profiles and the tables of the filaments."""
    maker, kinds = ImageMaker(setup.frame), [*BAND_PRODUCTS, *setup.settings.save]
    x, y = _on_grid(setup, sources.x, sources.y)
    near = {tile: np.flatnonzero(replace(tile, core=tile.window).depth(x, y) >= 0) for tile in tiles}
    profiles = np.full((len(setup.frame.bands), len(sources), 4, len(PROFILE_RADII)), np.nan)
    folder.withdraw("catalog.ecsv", "catalog.fits")
    with ExitStack() as stack:
        headers = {f"{kind}-{item.name}": maker.header(kind, item.name) for item in setup.frame.bands for kind in kinds}
        if setup.density:
            headers["density"] = maker.header("density", DENSITY)
            headers["temperature"] = maker.temperature_header(setup.density.temperature_beam)
        paths = {name: stack.enter_context(folder.file(f"{name}.fits")) for name in headers}
        for name, path in paths.items():
            create_blank(path, headers[name], setup.frame.grid.shape, "u1" if name.startswith("footprints") else "f4")
        filled, points, tables = dict(paths), [], {}
        for name in SCRATCH if setup.filaments is not None else ():
            filled[name] = folder.path / STATE / f"{name}.fits"
            stack.callback(filled[name].unlink, missing_ok=True)
            create_blank(filled[name], fits.Header(), setup.frame.grid.shape, "f4")
        for tile, (made, _) in visit(lambda tile: partial(_products, setup, tile, sources[near[tile]], kinds)):
            for name, path in filled.items():
                write_window(path, tile.core, made[name])
            points.append(Points(*made["points"]))
            rows = near[tile]
            own = tile.depth(x[rows], y[rows]) >= 0
            profiles[:, rows[own]] = made["profiles"][:, own]
        if setup.filaments is not None:
            for name, dtype in zip(FILAMENT_IMAGES, ("i4", "f4"), strict=True):
                paths[name] = stack.enter_context(folder.file(f"{name}.fits"))
                header = maker.header(name, setup.frame.bands[setup.filaments].name)
                create_blank(paths[name], header, setup.frame.grid.shape, dtype)
            with monitor.stage("filaments"):
                mapped = map(mapped_pixels, ((filled | paths)[name] for name in (*SCRATCH, *FILAMENT_IMAGES)))
                tables = filaments.measure_field(setup.frame, setup.filaments, Points.join(points), *mapped)
    return list(profiles), {name: folder.path / f"{name}.fits" for name in paths}, tables
