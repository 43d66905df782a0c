"""`extract --tile`: a field in overlapping tiles, merged into one catalog and full-size images.

Each tile is visited three times: for the cell sums that give the wide sigmas, for its sources, and, once those are
merged, for its images. Each visit leaves a checkpoint. Workers only read: all writing is done here.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpusources import backends
from gpusources.backends.arrays import thinned
from gpusources.backends.protocol import QUIET_REACH, Backend, Cells
from gpusources.errors import InputError
from gpusources.inputs.field import Prepared, check_content, content
from gpusources.method import ellipses
from gpusources.method.data import Sources
from gpusources.method.products import PROFILE_RADII, BandProducts
from gpusources.method.tiles import Tile, lay_tiles
from gpusources.outputs.catalog import ranking
from gpusources.outputs.images import ImageMaker, create_blank, write_window
from gpusources.run import extraction, memory, steps
from gpusources.run.monitor import Monitor
from gpusources.run.result import BAND_PRODUCTS, ImageSource, Result, write_result
from gpusources.run.setup import Setup
from gpusources.run.stages import Stages
from gpusources.run.storage import Folder, digest
from gpusources.survey import tiling
from gpusources.survey.cluster import Cluster, task_device

Outcome = tuple[dict[str, np.ndarray], Any]  # as in a checkpoint
Outcomes = Iterator[tuple[Tile, Outcome]]
Task = Callable[[Tile], Callable[[], Outcome]]
TILED_SAVES = ("observed", "shapes", "errors")


def extract_tiles(setup: Setup, monitor: Monitor, folder: Folder) -> Result | None:
    settings = setup.settings
    if lacking := [kind for kind in settings.save if kind not in TILED_SAVES]:
        raise InputError(
            f"--save {lacking[0]} does not work with --tile. Take a cut-out with --center and --size for it."
        )
    margin = tiling.halo(setup)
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
        powers = _merge_powers(
            setup, visit(search_key, "statistics", lambda tile: partial(_statistics, setup, tile, margin))
        )

        def search(tile: Tile) -> Callable[[], Outcome]:
            near = {
                k: p[:, *tiling.cell_window(tile, tiling.rung_of(k, setup.frame), QUIET_REACH)]
                for k, p in powers.items()
            }
            return partial(_search, setup, tile, near)

        found = dict(sorted(visit(search_key, "sources", search), key=lambda item: item[0].name))
        sources, rows, device = _merge_sources(setup, found, monitor)
        order = ranking(sources, setup.frame.detect)
        sources, ids = sources[order], extraction.source_ids(setup.field.positions, rows[order])
        profiles, images = _paint_images(setup, tiles, sources, partial(visit, key, "images"), folder)
    with monitor.stage("writing"):
        catalog = extraction.catalog_of(setup, sources, ids, device)
        result = extraction.assemble(setup.frame, catalog, sources, profiles, images, monitor)
        write_result(result, folder)
    for tile in tiles:  # they are as large as the images
        folder.checkpoints.remove(f"images-{tile.name}")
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


def _open(setup: Setup, tile: Tile, monitor: Monitor) -> tuple[Backend, list[Prepared]]:
    """On a worker: its device, and the tile's window of each band."""
    return task_device(setup, monitor, tile.shape), setup.read(tile.window)


def _statistics(setup: Setup, tile: Tile, margin: int) -> Outcome:
    backend, bands = _open(setup, tile, Monitor())
    contents = [[content(image) for image in tiling.core_of(band, tile)] for band in bands]
    if not setup.settings.steps.fitted:
        return {}, contents
    return tiling.core_power(
        backend, [steps.upload(backend, setup.frame, band) for band in bands], tile, margin
    ), contents


def _merge_powers(setup: Setup, outcomes: Outcomes) -> dict[str, np.ndarray]:
    """The cell sums of the whole field. Also checks that each band has something in it."""
    powers: dict[str, np.ndarray] = {}
    contents = []
    for tile, (parts, seen) in outcomes:
        contents.append(seen)
        for key, part in parts.items():
            rung = tiling.rung_of(key, setup.frame)
            if key not in powers:
                powers[key] = np.zeros((2, *Cells(rung.cell).cover(thinned(setup.frame.grid.shape, rung.step))))
            powers[key][:, *tiling.cell_window(tile, rung)] += part
    for band, item in enumerate(setup.field.maps):
        for plane, (counts, lows, highs) in enumerate(np.array([seen[band] for seen in contents]).transpose(1, 2, 0)):
            if item.detect or not plane:
                check_content(item, int(counts.sum()), lows.min(), highs.max(), detection=bool(plane))
    return powers


def _search(setup: Setup, tile: Tile, powers: dict[str, np.ndarray]) -> Outcome:
    monitor, (top, left) = Monitor(), tile.origin
    backend, bands = _open(setup, tile, monitor)
    given, rows = None, np.empty(0, int)
    if setup.field.positions is not None:
        x, y = _on_grid(setup, *setup.field.positions[:, :2].T)
        rows = np.flatnonzero(replace(tile, core=tile.window).depth(x, y) >= 0)
        given = setup.field.positions[rows, 0] - left, setup.field.positions[rows, 1] - top
    job = extraction.start_job(backend, setup.frame, bands, Stages(monitor), given)
    sources, offsets = setup.settings.steps.find(
        replace(job, noise=tiling.TileNoise(backend, job.channels, tile, powers))
    )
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
        sources.x, sources.y = setup.field.positions[rows, :2].T
    notes = [outcome[1] for outcome in found.values()]
    for message in dict.fromkeys(message for note in notes for message in note["warnings"]):
        monitor.warn(message)
    busiest = notes[int(np.argmax([len(part) for part in parts]))]
    monitor.tables.update(busiest["tables"])
    extraction.warn_of_offsets(setup.frame, np.array(busiest["offsets"]), monitor)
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
    backend, bands = _open(setup, tile, Monitor())
    sources = replace(sources, x=sources.x - tile.origin[1], y=sources.y - tile.origin[0])
    images: dict[str, np.ndarray] = {}
    profiles = []
    for number, band in enumerate(bands):
        products = BandProducts(
            backend, steps.upload(backend, setup.frame, band).observed, sources, number, setup.settings.steps.fitted
        )
        made = {kind: getattr(products, kind)() for kind in kinds if kind not in ("observed", "subtracted")}
        made |= {"observed": band.observed, "subtracted": band.observed - made["background"]}
        images |= {f"{kind}-{band.name}": made[kind][tile.own()].copy() for kind in kinds}
        profiles.append(products.profiles())
    return images | {"profiles": np.array(profiles)}, None


def _paint_images(
    setup: Setup, tiles: list[Tile], sources: Sources, visit: Callable[[Task], Outcomes], folder: Folder
) -> tuple[list[np.ndarray], dict[str, ImageSource]]:
    """Write the full-size images a core at a time, and gather the profiles."""
    maker, kinds = ImageMaker(setup.frame), [*BAND_PRODUCTS, *setup.settings.save]
    x, y = _on_grid(setup, sources.x, sources.y)
    near = {tile: np.flatnonzero(replace(tile, core=tile.window).depth(x, y) >= 0) for tile in tiles}
    profiles = np.full((len(setup.frame.bands), len(sources), 4, len(PROFILE_RADII)), np.nan)
    folder.withdraw("catalog.ecsv", "catalog.fits")
    with ExitStack() as stack:
        paths = {}
        for item in setup.frame.bands:
            for kind in kinds:
                path = paths[f"{kind}-{item.name}"] = stack.enter_context(folder.file(f"{kind}-{item.name}.fits"))
                create_blank(
                    path, maker.header(kind, item.name), setup.frame.grid.shape, "u1" if kind == "footprints" else "f4"
                )
        for tile, (made, _) in visit(lambda tile: partial(_products, setup, tile, sources[near[tile]], kinds)):
            for name, path in paths.items():
                write_window(path, tile.core, made[name])
            rows = near[tile]
            own = tile.depth(x[rows], y[rows]) >= 0
            profiles[:, rows[own]] = made["profiles"][:, own]
    return list(profiles), {name: folder.path / f"{name}.fits" for name in paths}
